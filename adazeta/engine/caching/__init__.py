"""What validation keeps, since no adapter can change it."""

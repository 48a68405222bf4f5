"""A run's adapters in the formats that other tools serve."""

"""From files to token ids: sources, shapes, the built-in tasks and the splits."""

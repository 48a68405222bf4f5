"""The training loop, and what it keeps: checkpoints, progress, health and results."""

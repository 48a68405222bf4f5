"""Learning from forward passes alone, with no rate to tune."""

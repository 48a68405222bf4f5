"""Runs: loading, the loop, checkpoints, evaluation and reports."""

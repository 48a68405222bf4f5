"""Whole jobs, from settings to a finished folder: finetune and compare."""

"""Adapter layers; putting them into a model, taking them out, and storing them."""

"""The default recipe (docs/fast.md). Start at recipe.py."""

"""The default recipe (docs/recipes.md). Start at recipe.py."""

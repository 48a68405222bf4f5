"""GGUF files: reading one, and a transformers model on its weights."""

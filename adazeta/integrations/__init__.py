"""adazeta inside other libraries: transformers' Trainer, and peft's files."""

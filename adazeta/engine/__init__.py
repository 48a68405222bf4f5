"""From a model and a batch of examples to one loss per lane (docs/architecture.md)."""

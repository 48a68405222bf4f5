"""A transformers model under the engine: its trace, its block loop and a pass's state."""

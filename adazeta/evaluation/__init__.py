"""A model's answers to rows, their metrics, and the commands eval and predict."""

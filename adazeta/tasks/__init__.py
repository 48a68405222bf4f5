"""From files and datasets to tokenized examples, and from answers to metrics."""

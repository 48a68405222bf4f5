"""From a table's records to rows. A shape is a file here and a row in registry.py."""

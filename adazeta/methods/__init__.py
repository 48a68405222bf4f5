"""What is trained, and how. A method is a file or a folder here and a row in registry.py."""

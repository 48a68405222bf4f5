"""Loading a base model: its files, its type, quantizing, and the memory that it takes."""

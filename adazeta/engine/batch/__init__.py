"""Examples as tensors: packed or padded, and cut into passes."""

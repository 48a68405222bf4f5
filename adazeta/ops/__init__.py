"""One function per op: its checks, the choice of backend, and the PyTorch reference."""

"""Whether adazeta is right and fast on a device: `make gpu`, and `adazeta doctor --benchmark`."""

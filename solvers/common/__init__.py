"""What backends, bounds and schemes all use."""

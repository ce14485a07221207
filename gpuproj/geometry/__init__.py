"""What constraints and objectives share: linear maps, norms, and the part of a backend that they may use."""

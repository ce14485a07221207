"""The augmented Lagrangian method with semismooth Newton steps, for many nearest points at once."""

"""Small helpers that know nothing of solving: arrays, validation and optional imports."""

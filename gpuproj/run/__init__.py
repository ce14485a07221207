"""A solve, from its options to its result. `driver.py` has the loop, and docs/architecture.md walks through it."""

"""Proofs of infeasibility: how good one is, and how to polish one that is nearly there."""

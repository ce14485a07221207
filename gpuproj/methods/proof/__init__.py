"""Certificates of infeasibility and bounds on an objective: how good one is, and how to correct one that is near."""

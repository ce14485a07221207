"""Rows spread over MPI ranks, as a backend that wraps any other."""

import numpy as np

from cupy._array import compute

__all__ = ["solve"]
# array-api-compat imports it.
lstsq = None


def solve(a, b):
    return compute(np.linalg.solve, a, b)

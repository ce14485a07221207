import numpy as np

from cupy._array import compute, unwrap, wrap
from cupy._ledger import ledger

__all__ = ["eigh", "eigvalsh", "solve"]
# array-api-compat imports it.
lstsq = None


def solve(a, b):
    return compute(np.linalg.solve, a, b)


def eigh(a):
    """cuSOLVER makes the host wait."""
    ledger.launch()
    ledger.wait(0)
    return tuple(map(wrap, np.linalg.eigh(unwrap(a))))


def eigvalsh(a):
    return eigh(a)[0]

"""The checks that every solver's answer is held to, with SciPy alone."""

from typing import Any

import numpy as np
import scipy.sparse
from peers.linear import Data

from gpuproj import Problem


def row_sizes(A: Any) -> np.ndarray:
    """What a row's excess is measured against, unless its side is larger."""
    least, filled = np.full(A.shape[0], np.inf), np.diff(A.indptr) > 0
    least[filled] = np.minimum.reduceat(np.where(A.data == 0, np.inf, abs(A.data)), A.indptr[:-1][filled])
    return np.minimum(scipy.sparse.linalg.norm(A, axis=1), 100 * np.maximum(1, least))


def plain(problem: Problem) -> Data:
    return Data(problem.A, problem.lower, problem.upper, problem.bounds, row_sizes(problem.A))


def proves(problem: Any, y: np.ndarray) -> bool:
    """The manual's check of a certificate."""
    A = scipy.sparse.csr_array(problem.A, dtype=float)
    g = A.T @ y
    corner = np.where(g > 0, *problem.bounds)
    is_open = np.isinf(corner)
    sides = y @ np.where(y > 0, problem.upper, np.where(y < 0, problem.lower, 0))
    return bool((abs(g) <= 1e-12 * (abs(A).T @ abs(y)))[is_open].all() and g @ np.where(is_open, 0, corner) > sides)


def violation(problem: Any, x: np.ndarray) -> float:
    """gpuproj's measure, computed here with SciPy alone, so that every solver is held to the same check."""
    A = scipy.sparse.csr_array(problem.A, dtype=float)
    worst = [0.0]
    for values, low, high, norms in (
        (A @ x, problem.lower, problem.upper, row_sizes(A)),
        (x, *problem.bounds, 1.0),
    ):
        side = np.clip(values, low, high)
        worst.append(np.max(np.abs(values - side) / np.maximum(np.maximum(norms, np.abs(side)), 1e-300), initial=0))
    return float(np.max(worst))

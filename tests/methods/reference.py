"""The paper's methods for A x <= b with unit rows, one block at a time, to compare with."""

import numpy as np
import scipy.optimize


def deflected(d, v):
    return d - (d @ v) / (v @ v) * v if d @ v < 0 else d


def daccim(A, b, x, count):
    v, iterates = np.zeros_like(x), []
    for _ in range(count):
        r = np.minimum(b - A @ x, 0)
        v = deflected(A.T @ r, v)
        iterates.append(x := x + (r @ r) / (v @ v) * v)
    return np.array(iterates)


def approach(A, b, x):
    """A block's total move, and the sum of its squared steps."""
    y, v, squares, first_excess = x, np.zeros_like(x), [], (A @ x - b).max()
    while first_excess > 0 and len(squares) < 15 and (A @ y - b).max() >= 1e-2 * first_excess:
        r = np.minimum(b - A @ y, 0)
        v = deflected(A.T @ r, v)
        step = (r @ r) / (v @ v) * v
        y = y + step
        squares.append(step @ step)
        if squares[-1] < 1e-8 * squares[0]:
            break
    return y - x, sum(squares)


def nearest(A, b, x):
    """The exact move onto a block, as a least-distance problem (Lawson and Hanson)."""
    E = np.vstack([-A.T, A @ x - b])
    target = np.eye(len(E))[-1]
    r = E @ scipy.optimize.nnls(E, target)[0] - target
    return -r[:-1] / r[-1]


def block_iterates(method, A, b, x, count):
    v, iterates = np.zeros_like(x), []
    for _ in range(count):
        J = np.flatnonzero(A @ x - b >= -5e-5)
        q = min(4, len(J))
        d, rho = 0, 0
        for rows in np.split(J, len(J) // q * np.arange(1, q)):
            move, gamma = (nearest(A[rows], b[rows], x), 0) if method == "epa" else approach(A[rows], b[rows], x)
            d = d + move / q
            rho += {"epa": move @ move, "ipacim": move @ move / 2, "acipa": (move @ move + gamma) / 2}[method] / q
        v = deflected(d, v) if method == "acipa" else d
        x = x + rho / (v @ v) * v
        iterates.append(x)
    return np.array(iterates)

"""Predictive control: a run of quadratic programs that differ only in their vectors."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse


class Program(NamedTuple):
    """Minimise ½ xᵀPx + qᵀx with lower <= A x <= upper and low <= x <= high."""

    P: Any
    q: np.ndarray
    A: Any
    lower: np.ndarray
    upper: np.ndarray
    low: np.ndarray
    high: np.ndarray


def masses(count: int = 6, horizon: int = 20, steps: int = 200, noise: float = 0.2, seed: int = 0) -> list[Program]:
    """A chain of masses and springs, with a force between each pair, held at rest against random pushes.

    Each program starts from the state that the last one's first input led to.
    """
    return list(_closed_loop(count, horizon, steps, noise, np.random.default_rng(seed)))


def _closed_loop(count: int, horizon: int, steps: int, noise: float, random: Any) -> Iterator[Program]:
    states, inputs = 2 * count, count // 2
    rates = np.zeros((states + inputs,) * 2)
    rates[:count, count:states] = np.eye(count)
    rates[count:states, :count] = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    rates[count:states, states:] = np.kron(np.eye(inputs), [[1], [-1]])
    F, G = np.hsplit(scipy.linalg.expm(0.5 * rates)[:states], [states])
    eye, kron = scipy.sparse.eye_array, scipy.sparse.kron
    of_states = eye(states * (horizon + 1)) - kron(eye(horizon + 1, k=-1), F)
    A = scipy.sparse.hstack([of_states, -kron(eye(horizon + 1, horizon, k=-1), G)], format="csr")
    high = np.repeat([np.inf, 4.0, 0.5], [states, states * horizon, inputs * horizon])
    P = scipy.sparse.diags_array(np.where(high == 0.5, 0.2, 2.0), format="csc")
    state, q = random.uniform(-1, 1, states), np.zeros(high.size)
    for _ in range(steps):
        side = np.append(state, np.zeros(states * horizon))
        yield (program := Program(P, q, A, side, side, -high, high))
        x = by_clarabel(program)
        state = x[states : 2 * states] + np.append(np.zeros(count), random.uniform(-noise, noise, count))


def balancing(path: Any) -> list[Program]:
    """The thirty steps of a wheeled robot's balance, from `control/whlipbal.npz`."""
    data = np.load(path)
    P, G, free = data["P"], data["G"], np.full(data["P"].shape[0], np.inf)
    return [
        Program(P, q, G, np.full(h.size, -np.inf), h, -free, free) for q, h in zip(data["q"], data["h"], strict=True)
    ]


def by_clarabel(program: Program) -> np.ndarray:
    import clarabel

    M = scipy.sparse.vstack([scipy.sparse.csr_array(program.A), scipy.sparse.eye_array(program.q.size)], format="csr")
    lower, upper = np.append(program.lower, program.low), np.append(program.upper, program.high)
    equal = lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    rows = scipy.sparse.vstack([M[equal], M[above], -M[below]], format="csc")
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))]
    settings, sides = clarabel.DefaultSettings(), np.concatenate([upper[equal], upper[above], -lower[below]])
    settings.verbose, settings.tol_gap_abs = False, 1e-14
    P = scipy.sparse.triu(program.P, format="csc")
    return np.array(clarabel.DefaultSolver(P, program.q, rows, sides, cones, settings).solve().x)

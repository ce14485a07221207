"""Solvers that take one item at a time. Each is set up once, and returns a function from an item to its point."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse
from problems.batches import Items

import gpuproj

Solve = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
# As loose as the check allows.
_EPS, _GAP = 1e-6, 1e-5
_SECONDS = 1.0


def _with_bounds(items: Items) -> tuple[scipy.sparse.csr_matrix, Callable]:
    """The rows and then the bounded variables, and a function from the rows' sides to all sides."""
    low, high = items.problem.bounds
    kept = np.isfinite(low) | np.isfinite(high)
    rows = scipy.sparse.vstack(
        [scipy.sparse.csr_matrix(items.problem.A), scipy.sparse.eye(low.size, format="csr")[kept]]
    )
    return rows.tocsr(), lambda lower, upper: (np.append(lower, low[kept]), np.append(upper, high[kept]))


def by_piqp(items: Items) -> Solve:
    import piqp

    (problem, points, lower, upper, _), is_dense = items, not scipy.sparse.issparse(items.problem.A)
    form, equal = np.asfortranarray if is_dense else scipy.sparse.csc_matrix, lower[0] == upper[0]
    solver = piqp.DenseSolver() if is_dense else piqp.SparseSolver()
    solver.settings.eps_abs, solver.settings.eps_rel = _EPS, _EPS / 1000
    solver.settings.eps_duality_gap_abs, solver.settings.eps_duality_gap_rel = _EPS, _GAP
    eye = np.eye(points.shape[1]) if is_dense else scipy.sparse.eye(points.shape[1])
    sides = lower[0][~equal], upper[0][~equal]
    solver.setup(
        form(eye), -points[0], form(problem.A[equal]), upper[0][equal], form(problem.A[~equal]), *sides, *problem.bounds
    )

    def solve(point: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        solver.update(c=-point, b=upper[equal], h_l=lower[~equal], h_u=upper[~equal])
        solver.solve()
        return solver.result.x.copy()

    return solve


def by_osqp(items: Items) -> Solve:
    import osqp

    (rows, sides), solver = _with_bounds(items), osqp.OSQP()
    settings = {"eps_abs": _EPS, "eps_rel": _EPS / 10, "verbose": False, "time_limit": _SECONDS}
    eye = scipy.sparse.eye(rows.shape[1], format="csc")
    solver.setup(eye, -items.points[0], rows.tocsc(), *sides(items.lower[0], items.upper[0]), **settings)

    def solve(point: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        solver.update(q=-point, **dict(zip("lu", sides(lower, upper), strict=True)))
        return np.array(solver.solve(raise_error=False).x, float)

    return solve


def by_clarabel(items: Items) -> Solve:
    import clarabel

    (rows, sides), settings = _with_bounds(items), clarabel.DefaultSettings()
    lower, upper = sides(items.lower[0], items.upper[0])
    equal = lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    settings.verbose, settings.presolve_enable, settings.max_threads = False, False, 1
    settings.tol_gap_rel, settings.tol_feas = _GAP, _EPS / 10
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))]

    def right(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return np.concatenate([upper[equal], upper[above], -lower[below]])

    A, eye = (
        scipy.sparse.vstack([rows[equal], rows[above], -rows[below]], "csc"),
        scipy.sparse.eye(rows.shape[1], format="csc"),
    )
    solver = clarabel.DefaultSolver(eye, -items.points[0], A, right(lower, upper), cones, settings)

    def solve(point: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        solver.update(q=-point, b=right(*sides(lower, upper)))
        return np.array(solver.solve().x)

    return solve


def by_solve(items: Items) -> Solve:
    solve = partial(gpuproj.solve, threads=1)
    return lambda point, lower, upper: (
        solve(items.problem.replace(lower=lower, upper=upper), minimize=gpuproj.Distance(point)).x
    )


PEERS = {
    "PIQP": ("piqp", by_piqp),
    "OSQP": ("osqp", by_osqp),
    "Clarabel": ("clarabel", by_clarabel),
    "solve": ("gpuproj", by_solve),
}


def one_thread() -> None:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)


def timed(name: str, items: Items) -> tuple[np.ndarray, float, float]:
    """The points, and the seconds of the set-up and of an item. The first set-up only loads the library."""
    PEERS[name][1](items)
    started = time.perf_counter()
    solve = PEERS[name][1](items)
    ready = time.perf_counter()
    x = np.array([solve(*item) for item in zip(*items[1:4], strict=True)])
    return x, ready - started, (time.perf_counter() - ready) / len(x)

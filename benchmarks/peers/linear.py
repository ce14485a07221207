"""Each solver, as `solve(data, seconds, **setting) -> x`, with the settings worth trying. One with more to
say returns a dict.

Run with `python -m`, it times one of them in this process, after a warm-up that loads its libraries and compiled code.
"""

import functools
import json
import os
import pickle
import sys
import time
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

TOL = 1e-6
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


class Data(NamedTuple):
    A: Any
    lower: np.ndarray
    upper: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    sizes: np.ndarray
    """What each row's excess is measured against. The peers get it for nothing, and gpuproj works it out itself."""
    least: float | None = None
    """For an infeasible problem, the least ½‖r‖² on unit rows."""


def _divided(data: Data, divisors: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """The rows that have entries, each over its divisor."""
    A, lengths = data.A, np.diff(data.A.indptr)
    index, kept = np.int32 if A.nnz < 2**31 else np.int64, lengths > 0
    values, indptr = A.data / np.repeat(divisors, lengths[kept]), np.append(A.indptr[:-1][kept], A.nnz).astype(index)
    rows = scipy.sparse.csr_array((values, A.indices.astype(index, copy=False), indptr), shape=(kept.sum(), A.shape[1]))
    return rows, data.lower[kept] / divisors, data.upper[kept] / divisors


def unit_rows(data: Data) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
    """The rows of length 1, their sides, and their sizes."""
    kept = np.diff(data.A.indptr) > 0
    norms = np.sqrt(np.add.reduceat(np.square(data.A.data, dtype=float), data.A.indptr[:-1][kept]))
    return *_divided(data, norms), data.sizes[kept] / norms


def rows_of_size_one(data: Data) -> tuple[Any, np.ndarray, np.ndarray]:
    """The rows of size 1, on which a solver's own tolerance is the one that it is judged by."""
    return _divided(data, data.sizes[np.diff(data.A.indptr) > 0])


def residual(A: Any, lower: Any, upper: Any, sizes: Any, x: Any) -> tuple[Any, float]:
    z = A @ x
    side = z.clip(lower, upper)
    r = z - side
    return r, float((abs(r) / abs(side).clip(sizes, None)).max())


def gpuproj(data: Data, seconds: float, **setting: Any) -> dict:
    import gpuproj

    result = gpuproj.solve(data.A, data.upper, lower=data.lower, bounds=data.bounds, time_limit=seconds, **setting)
    proof = {} if result.certificate is None else {"certificate": result.certificate}
    return {"x": result.x, "status": str(result.status), "method": result.method, **proof}


@functools.cache
def blas() -> Any:
    """Finding the libraries takes milliseconds, so it is left to the warm-up."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _Reached(Exception):
    pass


def lbfgsb(data: Data, seconds: float, memory: int, blas_threads: int) -> np.ndarray:
    deadline, (A, *sides) = time.perf_counter() + seconds, unit_rows(data)
    transpose = A.T

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        r, violation = residual(A, *sides, x)
        f = r @ r / 2
        if violation <= TOL or f <= (data.least or 0) * (1 + TOL) or time.perf_counter() > deadline:
            raise _Reached(x.copy())
        return f, transpose @ r

    bounds = scipy.optimize.Bounds(*data.bounds) if np.isfinite(data.bounds).any() else None
    options = {"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9}
    try:
        with blas().limit(limits=blas_threads):
            start = np.zeros(A.shape[1]).clip(*data.bounds)
            return scipy.optimize.minimize(
                objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            ).x
    except _Reached as reached:
        return reached.args[0]


def pdlp(data: Data, seconds: float, eps: float, threads: int = CORES, gap: float | None = None) -> dict:
    """With a `gap`, it finds the nearest point to zero."""
    from ortools.pdlp import solve_log_pb2, solvers_pb2
    from ortools.pdlp.python import pdlp

    A, lower, upper = rows_of_size_one(data)
    program = pdlp.QuadraticProgram()
    program.objective_vector = np.zeros(A.shape[1])
    program.constraint_matrix = scipy.sparse.csc_matrix(A)
    program.constraint_lower_bounds, program.constraint_upper_bounds = lower, upper
    program.variable_lower_bounds, program.variable_upper_bounds = data.bounds
    settings = solvers_pb2.PrimalDualHybridGradientParams(num_threads=threads)
    stop = settings.termination_criteria
    stop.time_sec_limit, stop.optimality_norm = seconds, solvers_pb2.OPTIMALITY_NORM_L_INF_COMPONENTWISE
    # Any feasible point will do, so the dual side is not waited for.
    criteria = stop.detailed_optimality_criteria
    criteria.eps_optimal_primal_residual_absolute = criteria.eps_optimal_primal_residual_relative = eps
    criteria.eps_optimal_dual_residual_absolute = criteria.eps_optimal_objective_gap_absolute = np.inf
    if gap is not None:
        program.set_objective_matrix_diagonal(np.ones(A.shape[1]))
        criteria.eps_optimal_dual_residual_absolute = criteria.eps_optimal_dual_residual_relative = gap
        criteria.eps_optimal_objective_gap_absolute, criteria.eps_optimal_objective_gap_relative = 0, gap
    result = pdlp.primal_dual_hybrid_gradient(program, settings)
    infeasible = result.solve_log.termination_reason == solve_log_pb2.TERMINATION_REASON_PRIMAL_INFEASIBLE
    return {"x": result.primal_solution, "status": "infeasible" if infeasible else ""}


def suppy(data: Data, seconds: float, method: str) -> np.ndarray:
    deadline = time.perf_counter() + seconds
    return suppy_on(np, *unit_rows(data), *data.bounds, deadline, method)


def suppy_on(
    xp: Any, A: Any, lower: Any, upper: Any, sizes: Any, low: Any, high: Any, deadline: float, method: str
) -> Any:
    from suppy import feasibility

    algorithm, x = getattr(feasibility, method)(A, lower, upper), xp.zeros(A.shape[1]).clip(low, high)
    # Its own `solve` spends a product on a measure in every iteration, and knows nothing of the bounds.
    while residual(A, lower, upper, sizes, x)[1] > TOL and time.perf_counter() < deadline:
        for _ in range(1 if method.startswith("Sequential") else 10):
            x = algorithm.project(x).clip(low, high)
    return x


def highs(data: Data, seconds: float, as_given: bool = False, **setting: str) -> dict:
    import highspy

    A, lower, upper = data[:3] if as_given else rows_of_size_one(data)
    model = highspy.Highs()
    options = {"output_flag": False, "time_limit": float(seconds), "run_crossover": "off", **setting}
    for name, value in (options | {"primal_feasibility_tolerance": TOL, "threads": CORES}).items():
        model.setOptionValue(name, value)
    model.addVars(A.shape[1], *data.bounds)
    model.addRows(A.shape[0], lower, upper, A.nnz, A.indptr[:-1], A.indices, A.data)
    model.run()
    infeasible = model.getModelStatus() == highspy.HighsModelStatus.kInfeasible
    return {"x": np.array(model.getSolution().col_value), "status": "infeasible" if infeasible else ""}


def scs(data: Data, seconds: float, linear_solver: str, eps: float) -> np.ndarray:
    import scs

    A, lower, upper = rows_of_size_one(data)
    limited = np.flatnonzero(np.isfinite(data.bounds).any(axis=0))
    rows = scipy.sparse.vstack(
        [scipy.sparse.csr_array((1, A.shape[1])), -A, -scipy.sparse.eye_array(A.shape[1], format="csr")[limited]]
    )
    cone = {"bl": np.append(lower, data.bounds[0][limited]), "bu": np.append(upper, data.bounds[1][limited])}
    problem = {"A": scipy.sparse.csc_matrix(rows), "b": np.eye(1, rows.shape[0])[0], "c": np.zeros(A.shape[1])}
    settings = {"eps_abs": eps, "eps_rel": 0, "time_limit_secs": seconds, "linear_solver": linear_solver}
    return scs.SCS(problem, cone, verbose=False, **settings).solve()["x"]


SETTINGS = {
    "gpuproj": [{}],
    "lbfgsb": [{"memory": memory, "blas_threads": threads} for memory in (3, 5, 10, 20) for threads in (1, CORES)],
    "pdlp": [{"eps": eps} for eps in (TOL, TOL / 2)],
    "suppy": [
        {"method": f"{name}Hyperslab"} for name in ("ExtrapolatedLandweber", "AdaptiveStepLandweber", "SequentialAMS")
    ],
    "highs": [{"solver": "simplex"}, {"solver": "simplex", "presolve": "off"}, {"solver": "ipm"}, {"solver": "pdlp"}],
    "scs": [{"linear_solver": solver, "eps": TOL} for solver in ("auto", "cpu_indirect")],
}


def main(name: str, setting: str, seconds: str, source: str, target: str) -> None:
    solve, options = globals()[name], json.loads(setting)
    with open(source, "rb") as file:
        data = Data(*pickle.load(file))
    # The two that are timed in milliseconds warm up on the problem itself. The others' set-up cannot be cut short.
    if name in ("gpuproj", "lbfgsb"):
        solve(data, min(float(seconds), 2) if name == "gpuproj" else 0.1, **options)
    else:
        one = np.ones(1)
        tiny = Data(scipy.sparse.csr_array([[1.0, 1.0]]), one, 2 * one, (np.zeros(2), np.ones(2)), one)
        solve(tiny, 1, **options)
    started = time.perf_counter()
    answer = solve(data, float(seconds), **options)
    np.savez(target, seconds=time.perf_counter() - started, **answer if isinstance(answer, dict) else {"x": answer})


if __name__ == "__main__":
    main(*sys.argv[1:])

"""gpuproj as a solver for CVXPY: `problem.solve(solver=GPUPROJ())`."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

import gpuproj
from gpuproj.helpers.arrays import Array
from gpuproj.helpers.extras import require
from gpuproj.objectives import Objective
from gpuproj.result import Result, Status

cvxpy = require("cvxpy", "cvxpy", "The solver for CVXPY")
_keys, _solvers = cvxpy.settings, cvxpy.reductions.solvers
_ConicSolver: Any = _solvers.conic_solvers.conic_solver.ConicSolver

_STATUSES = {
    Status.OPTIMAL: _keys.OPTIMAL,
    Status.INFEASIBLE: _keys.INFEASIBLE,
    Status.UNBOUNDED: _keys.UNBOUNDED,
    Status.STALLED: _keys.SOLVER_ERROR,
}
# CVXPY's users expect many digits of a small model, where they cost next to nothing.
_SMALL = 500
_POLISH: dict[str, Any] = {"tol": 1e-10, "gap": 1e-11, "max_iter": 500}


class GPUPROJ(_ConicSolver):  # type: ignore[misc]
    """For linear, quadratic and second-order cone problems. Keywords, here or in `solve`, go to `gpuproj.solve`."""

    SUPPORTED_CONSTRAINTS = [*_ConicSolver.SUPPORTED_CONSTRAINTS, cvxpy.SOC]  # noqa: RUF012
    BOUNDED_VARIABLES = True

    def __init__(self, **keywords: Any) -> None:
        super().__init__()
        self._keywords = keywords

    def name(self) -> str:
        return "GPUPROJ"

    def import_solver(self) -> None:
        """It is here already."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return f"@misc{{gpuproj, title = {{gpuproj {gpuproj.__version__}}}}}"

    def apply(self, problem: Any) -> tuple[dict[str, Any], Any]:
        data, inverse = super().apply(problem)
        return data | {_keys.OFFSET: float(inverse[_keys.OFFSET])}, inverse

    def solve_via_data(
        self, data: dict[str, Any], warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> tuple[Result, float, Array]:
        """CVXPY's form is A x + s = b, with s zero, then nonnegative, then in second-order cones."""
        A, b, dims = scipy.sparse.csr_array(data[_keys.A]), data[_keys.B], data[self.DIMS]
        m, cache = dims.zero + dims.nonneg, {} if solver_cache is None else solver_cache
        lower = np.where(np.arange(m) < dims.zero, b[:m], -np.inf)
        first, second = _opposite_pairs(A[:m], b[:m], dims.zero)
        lower[first], kept = -b[second], np.setdiff1d(np.arange(m), second)
        problem = gpuproj.Problem(
            A[kept], b[kept], lower=lower[kept], bounds=(data[_keys.LOWER_BOUNDS], data[_keys.UPPER_BOUNDS]),
            constraints=[gpuproj.Cone(-A[m:], b[m:], dims.soc)] if dims.soc else [], minimize=_objective(data),
        )  # fmt: skip
        given: dict[str, Any] = (
            {"progress": verbose} | self._keywords | {k: v for k, v in solver_opts.items() if k != "use_quad_obj"}
        )
        last = cache.get(self.name()) if warm_start else None
        result = gpuproj.solve(problem, **({"x0": last} if last and last.x.size == A.shape[1] else {}) | given)
        if result.success and sum(A.shape) <= _SMALL and not {*_POLISH, "time_limit", "dtype", "callback"} & set(given):
            given |= _POLISH | {"x0": result, "progress": False}
            polished = gpuproj.solve(problem, **given)
            totals = {name: getattr(result, name) + getattr(polished, name) for name in ("iterations", "seconds")}
            is_better = polished.violation <= _POLISH["tol"] and (polished.gap or 0) <= max(result.gap or 0, 1e-9)
            result = replace(polished if is_better else result, status=result.status, message=result.message, **totals)
        if verbose:
            print(result.message)
        cache[self.name()] = None if result.certificate is not None else result

        y = result.certificate if result.status is Status.INFEASIBLE else result.multipliers
        duals = np.zeros(A.shape[0])
        if y is not None:
            duals[kept], duals[m:] = y[: kept.size], -y[kept.size :]
            duals[first], duals[second] = np.maximum(duals[first], 0), np.maximum(-duals[first], 0)
        return result, data[_keys.OFFSET] if result.objective is None else result.objective, duals

    def invert(self, solution: tuple[Result, float, Array], inverse_data: Any) -> Any:
        (result, value, duals), zero = solution, inverse_data[self.DIMS].zero
        status = _keys.OPTIMAL if result.success else _STATUSES.get(result.status, _keys.USER_LIMIT)
        stats = {_keys.SOLVE_TIME: result.seconds, _keys.NUM_ITERS: result.iterations, _keys.EXTRA_STATS: result}
        dual_values, utilities = dict[int, Any](), _solvers.utilities
        for part, kind in ((duals[:zero], self.EQ_CONSTR), (duals[zero:], self.NEQ_CONSTR)):
            dual_values |= utilities.get_dual_values(part, utilities.extract_dual_value, inverse_data[kind])
        if status not in _keys.SOLUTION_PRESENT:
            return cvxpy.reductions.solution.failure_solution(
                status, stats, dual_values if status == _keys.INFEASIBLE else {}
            )
        return cvxpy.reductions.solution.Solution(
            status, value, {inverse_data[self.VAR_ID]: result.x}, dual_values, stats
        )


def _objective(data: dict[str, Any]) -> Objective | None:
    c, P = data[_keys.C], scipy.sparse.csr_array(data.get(_keys.P, (data[_keys.C].size,) * 2))
    terms: list[Any] = [gpuproj.Linear(c)] if c.any() else []
    if P.count_nonzero() > np.count_nonzero(P.diagonal()):
        terms = [gpuproj.Quadratic((P + P.T) / 2, c)]
    elif P.count_nonzero():
        terms.append(gpuproj.Distance(0, P.diagonal()))
    return Objective(tuple((1.0, term) for term in terms), data[_keys.OFFSET]) if terms else None


def _opposite_pairs(A: Array, b: Array, equations: int) -> tuple[Array, Array]:
    """A row with two sides arrives as a row and its negative. Their products with any vector are exact opposites."""
    keys = A @ np.random.default_rng(0).uniform(1, 2, A.shape[1])
    keys[:equations] = 0
    positive, negative = np.flatnonzero(keys > 0), np.flatnonzero(keys < 0)
    _, i, j = np.intersect1d(keys[positive], -keys[negative], return_indices=True)
    first, second = positive[i], negative[j]
    # Sides that cross stay apart, and give a proof.
    is_pair = (abs(A[first] + A[second]).sum(axis=1) == 0) & (-b[second] <= b[first])
    return first[is_pair], second[is_pair]

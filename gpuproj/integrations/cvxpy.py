"""gpuproj as a solver for CVXPY: `problem.solve(solver=GPUPROJ())`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import gpuproj
from gpuproj.helpers.arrays import NativeArray
from gpuproj.helpers.extras import require
from gpuproj.integrations.conic.form import ConicForm, kinds_of_cone
from gpuproj.problem import cache_of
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


class _Answer(NamedTuple):
    result: Result
    x: NativeArray
    """With all of CVXPY's helper variables."""
    value: float
    duals: NativeArray


class _Last(NamedTuple):
    """What a warm start takes from the solve before."""

    result: Result
    shape: tuple[int, int]
    prepared: dict[Any, Any]


class GPUPROJ(_ConicSolver):  # type: ignore[misc]
    """A solver for CVXPY's continuous convex problems.

    Parameters
    ----------
    **keywords
        Those of `gpuproj.solve`. They may also be given to CVXPY's `solve`.

    Examples
    --------
    >>> import cvxpy
    >>> x = cvxpy.Variable(2)
    >>> model = cvxpy.Problem(cvxpy.Maximize(3 * x[0] + 4 * x[1]), [cvxpy.norm(x) <= 1])
    >>> print(round(model.solve(solver=GPUPROJ()), 3))
    5.0
    """

    SUPPORTED_CONSTRAINTS = [*_ConicSolver.SUPPORTED_CONSTRAINTS, *map(vars(cvxpy.constraints).get, kinds_of_cone())]  # noqa: RUF012
    EXP_CONE_ORDER = (0, 1, 2)
    # By columns, which is the lower triangle by rows.
    PSD_TRIANGLE_KIND = cvxpy.utilities.psd_utils.TriangleKind.UPPER
    PSD_SQRT2_SCALING = True
    # With True, CVXPY 1.9.4 infers bounds for its own variables, and wrongly where zero multiplies an infinite one.
    BOUNDED_VARIABLES = False

    def __init__(self, **keywords: Any) -> None:
        super().__init__()
        self._keywords = keywords

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps what it compiled, and the warm start, only for a solver that equals the last one."""
        if not isinstance(other, GPUPROJ) or type(other) is not type(self):
            return NotImplemented
        own, theirs = self._keywords, other._keywords
        return own.keys() == theirs.keys() and all(_is_same(own[name], theirs[name]) for name in own)

    def __hash__(self) -> int:
        return hash((self.name(), frozenset(self._keywords)))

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
    ) -> _Answer:
        c, dims, cache = data[_keys.C], data[self.DIMS], {} if solver_cache is None else solver_cache
        P = scipy.sparse.csr_array(data.get(_keys.P, (c.size, c.size)))
        form = ConicForm(data[_keys.A], data[_keys.B], c, P, dims)
        problem, columns = form.problem(data[_keys.OFFSET]), form.rewriting.columns
        given: dict[str, Any] = (
            {"verbose": verbose, "compromise": False}
            | self._keywords
            | {k: v for k, v in solver_opts.items() if k != "use_quad_obj"}
        )
        if np.shape(start := given.get("x0", 0)) == c.shape:
            given["x0"] = np.asarray(start)[columns]
        last: _Last | None = cache.get(self.name()) if warm_start else None
        if last is not None and last.shape == problem.shape:
            # A solve checks what it finds there against the new data.
            cache_of(problem).update(last.prepared)
        start = {"x0": last.result} if last and last.shape[1] == columns.size else {}
        result = gpuproj.solve(problem, **start | given)
        is_small = sum(problem.shape) + data[_keys.B].size - dims.zero - dims.nonneg <= _SMALL
        if result.success and is_small and not {*_POLISH, "time_limit", "dtype", "callback"} & set(given):
            given |= _POLISH | {"x0": result, "progress": False, "verbose": False}
            polished = gpuproj.solve(problem, **given)
            totals = {name: getattr(result, name) + getattr(polished, name) for name in ("iterations", "seconds")}
            is_better = polished.violation <= _POLISH["tol"] and (polished.gap or 0) <= max(result.gap or 0, 1e-9)
            result = replace(polished if is_better else result, status=result.status, message=result.message, **totals)
        cache[self.name()] = None if result.certificate is not None else _Last(result, problem.shape, cache_of(problem))
        value = data[_keys.OFFSET] if result.objective is None else result.objective
        return _Answer(result, form.rewriting.point(result.x), value, form.duals(result))

    def invert(self, solution: _Answer, inverse_data: Any) -> Any:
        (result, x, value, duals), zero = solution, inverse_data[self.DIMS].zero
        status = _keys.OPTIMAL if result.success else _STATUSES.get(result.status, _keys.USER_LIMIT)
        stats = {_keys.SOLVE_TIME: result.seconds, _keys.NUM_ITERS: result.iterations, _keys.EXTRA_STATS: result}
        dual_values, utilities = dict[int, Any](), _solvers.utilities
        for part, kind in ((duals[:zero], self.EQ_CONSTR), (duals[zero:], self.NEQ_CONSTR)):
            dual_values |= utilities.get_dual_values(part, utilities.extract_dual_value, inverse_data[kind])
        if status not in _keys.SOLUTION_PRESENT:
            return cvxpy.reductions.solution.failure_solution(
                status, stats, dual_values if status == _keys.INFEASIBLE else {}
            )
        return cvxpy.reductions.solution.Solution(status, value, {inverse_data[self.VAR_ID]: x}, dual_values, stats)


def _is_same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and bool(np.array_equal(a, b)))

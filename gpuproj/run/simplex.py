"""Turns of HiGHS's simplex method, for a small model on which LIMAP has stopped gaining. It only proposes.

Turns are measured in modelled work, and not by the clock, so that a solve repeats.
"""

import importlib.util
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gpuproj.helpers.arrays import Array, to_host
from gpuproj.methods.limap.survey import DescentState
from gpuproj.run.loop import Run
from gpuproj.run.prepare import Prepared

# Beyond this, a simplex iteration is too slow to be worth a turn.
_MOST_ENTRIES, _MOST_ROWS = 2_500_000, 100_000
# In nanoseconds: LIMAP's first stretch, unless that would be fewer steps than these. Each is longer than the last.
_FIRST_STRETCH, _LEAST_STEPS, _GROWTH = 3e7, 100, 1.5
# LIMAP is gaining while a stretch takes f down to this part.
_GAINING = 0.3
# A run that has stalled leaves nothing else to try, so the simplex gets about this long.
_LAST_TURN = 2e10
# HiGHS allows no tolerance below this.
_LEAST_TOLERANCE = 1e-10
# Tighter than its default, since what is left of a reduced cost is charged against the bound.
_DUAL_TOLERANCE = 1e-9
# A simplex usually ends within so many iterations, and two more for each row. It does best in one go, so it gets them
# all at once if they take less than this time.
_USUAL_ITERATIONS, _QUICK = 2000, 3e9
# Tried in this order, until an answer passes the judge. HiGHS's presolve is not first, since it starts again at every
# turn and solves again for a ray. Other pricing takes another path through a degenerate model.
_ATTEMPTS: list[dict[str, Any]] = [{"presolve": "off"}, {}, {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}]


class Proposal(NamedTuple):
    x: Array | None = None
    proof: Array | None = None
    duals: Array | None = None
    """Like the proof, on the unit rows."""
    ray: Array | None = None


class Simplex:
    name = "highs"

    def __init__(self, prepared: Prepared) -> None:
        self._prepared, matrix = prepared, prepared.system.matrix
        fits = (
            matrix.has_rows
            and not prepared.system.convex
            and matrix.entries <= _MOST_ENTRIES
            and matrix.shape[0] <= _MOST_ROWS
        )
        self._is_wanted = fits and prepared.options.may_delegate and prepared.site.team.size == 1
        self.was_missed = False
        """Whether a turn was due, but highspy is not installed."""
        self.cost: Array | None = None
        """Of a linear objective."""
        self._highs: Any = None
        self._attempts, self._cost_unit = list(_ATTEMPTS), 1.0
        self._stretch, self._f, self._judged_from, self._until = _FIRST_STRETCH, math.inf, 0.0, 0.0

    def start_stretch(self, run: Run[DescentState]) -> None:
        self._stretch, work = (
            max(self._stretch, _LEAST_STEPS * run.system.step_time),
            run.state.work if run.state else 0,
        )
        steps = self._stretch / run.system.step_time if self._is_wanted else math.inf
        # Any run gains at first, so its first stretch is judged by the second half.
        self._f, self._judged_from, self._until = math.inf, work or steps / 2, work + steps

    def ends_stretch(self, state: DescentState) -> bool:
        if self._f == math.inf and state.work >= self._judged_from:
            self._f = state.f
        return state.work >= self._until

    def is_due(self, run: Run[DescentState], stalled: bool) -> bool:
        is_gaining = not stalled and run.state and not run.system.terms and run.state.f <= _GAINING * self._f
        if not self._is_wanted or is_gaining:
            return False
        if importlib.util.find_spec("highspy") is None:
            self.was_missed, self._is_wanted = True, False
        return self._is_wanted

    def turn(self, run: Run[DescentState], last: bool) -> Proposal:
        import highspy

        highs, (m, n) = self._highs or self._load(highspy), self._prepared.problem.shape
        iteration, usual = 20_000 + 4 * (m + n) + self._prepared.system.matrix.entries / 2, _USUAL_ITERATIONS + 2 * m
        allowed = max((_LAST_TURN if last else self._stretch) / iteration, usual if usual * iteration <= _QUICK else 1)
        highs.setOptionValue("simplex_iteration_limit", int(allowed))
        # Its clock runs on from turn to turn.
        highs.setOptionValue("time_limit", highs.getRunTime() + max(0, run.system.goal.deadline - time.perf_counter()))
        ray = _run_interruptibly(highs, lambda: _solve(highspy, highs))
        self._stretch *= _GROWTH
        status = highs.getModelStatus()
        if status != highspy.HighsModelStatus.kIterationLimit:
            self._highs, self._is_wanted = None, bool(self._attempts)
        if ray is not None:
            return Proposal(proof=self._on_unit_rows(ray))
        solution = highs.getSolution()
        if self._highs is not None or not solution.value_valid:
            return Proposal()
        x, duals = np.array(solution.col_value), self._on_unit_rows(-np.array(solution.row_dual) * self._cost_unit)
        is_unbounded = status == highspy.HighsModelStatus.kUnbounded and highs.getPrimalRayExist()[1]
        return Proposal(
            x, None, duals if solution.dual_valid else None, highs.getPrimalRay()[2] if is_unbounded else None
        )

    def _on_unit_rows(self, y: Array) -> Array:
        original = self._prepared.original
        # Rounding may leave a trace on a side that a row does not have.
        has_side = np.isfinite(np.where(y > 0, to_host(original.upper), to_host(original.lower)))
        return np.where(has_side, y, 0) / to_host(original.loaded.scale)

    @property
    def starts_afresh(self) -> bool:
        """Whether the last turn ended an attempt, and there is another."""
        return self._is_wanted and self._highs is None

    def _load(self, highspy: Any) -> Any:
        original, tol = self._prepared.original, self._prepared.options.tol
        A = scipy.sparse.csr_array(to_host(original.loaded.A), dtype=float)
        highs = self._highs = highspy.Highs()
        settings = {"output_flag": False, "solver": "simplex", "parallel": "off", **self._attempts.pop(0)}
        settings |= {"small_matrix_value": 1e-12, "large_matrix_value": math.inf}
        settings |= {"primal_feasibility_tolerance": min(1e-7, max(_LEAST_TOLERANCE, tol / 10))}
        for name, value in settings.items():
            highs.setOptionValue(name, value)
        highs.addVars(A.shape[1], to_host(original.system.low), to_host(original.system.high))
        highs.addRows(
            A.shape[0], to_host(original.lower), to_host(original.upper), A.nnz, A.indptr[:-1], A.indices, A.data
        )
        if self.cost is not None:
            # HiGHS's tolerances are absolute, so it gets costs whose typical size is 1.
            sizes = np.abs(cost := to_host(self.cost))
            self._cost_unit = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
            highs.changeColsCost(cost.size, np.arange(cost.size, dtype=np.int32), cost / self._cost_unit)
            highs.setOptionValue("dual_feasibility_tolerance", _DUAL_TOLERANCE)
        # With every entry loaded, this goes back to its default: HiGHS also uses it to clean a ray.
        highs.setOptionValue("small_matrix_value", 1e-9)
        highs.HandleUserInterrupt = True
        return highs


def _solve(highspy: Any, highs: Any) -> Array | None:
    """The ray, if there is one. HiGHS often has one even where it is unsure of its verdict."""
    highs.run()
    status, kinds = highs.getModelStatus(), highspy.HighsModelStatus
    if status == kinds.kInfeasible or (status == kinds.kUnknown and highs.getDualRayExist()[1]):
        _, found, ray = highs.getDualRay()
        return -ray if found else None
    return None


def _run_interruptibly(highs: Any, work: Callable[[], Array]) -> Array:
    """In a thread, since Python sees Ctrl-C only between its own instructions."""
    with ThreadPoolExecutor(1, "gpuproj simplex") as pool:
        try:
            return pool.submit(work).result()
        except BaseException:
            highs.cancelSolve()
            raise

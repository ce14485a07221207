"""One attempt by HiGHS's simplex method, which can be put aside and taken up again."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuproj.helpers.arrays import NativeArray, to_host
from gpuproj.helpers.matrices import host_csr
from gpuproj.methods.base import Duals
from gpuproj.run.prepare import Prepared
from gpuproj.run.solvers.base import Candidate

# HiGHS allows no tolerance below this.
_LEAST_TOLERANCE = 1e-10
# What it takes for zero by default, and the least that it allows for that.
_SMALL, _LEAST_SMALL = 1e-9, 1e-12
# Tighter than its default, since what is left of a reduced cost is charged against the bound.
_DUAL_TOLERANCE = 1e-9


class Attempt:
    """HiGHS's presolve loses rays, but not duals. So with it, a model with no cost gets one more column, which makes up
    what the rows miss by at the origin. Its least value is positive only if there is no solution, as the duals prove.
    """

    def __init__(self, prepared: Prepared, cost: NativeArray | None, presolve: bool, *, may_cancel: bool) -> None:
        import highspy

        self._highspy, self._original, self._deadline = highspy, prepared.original, prepared.options.deadline
        self._has_cost, self._cost_unit, self._presolve, self._may_cancel = cost is not None, 1.0, presolve, may_cancel
        self._A = host_csr(prepared.original.loaded.A)
        # HiGHS drops entries below this, and also cleans a ray by it, for which its default does best.
        is_fine = presolve or bool((abs(self._A.data[self._A.data != 0]) <= _SMALL).any())
        self._settings = {
            "output_flag": False, "solver": "simplex", "parallel": "off", "presolve": "on" if presolve else "off",
            "threads": prepared.options.threads or 1,
            "small_matrix_value": _LEAST_SMALL if is_fine else _SMALL, "large_matrix_value": math.inf,
            "primal_feasibility_tolerance": min(1e-7, max(_LEAST_TOLERANCE, prepared.options.tol / 10)),
        } | ({"dual_feasibility_tolerance": _DUAL_TOLERANCE} if self._has_cost else {})  # fmt: skip
        self._whole = self._working = self._new(lambda highs: self._load(highs, cost))

    def cancel(self) -> None:
        self._whole.cancelSolve()
        self._working.cancelSolve()

    def basis(self) -> NativeArray | None:
        """Return HiGHS's number for the status of each column, and then of each row."""
        basis = self._whole.getBasis()
        return np.fromiter(map(int, basis.col_status + basis.row_status), np.int8) if basis.valid else None

    def start_from(self, statuses: NativeArray) -> None:
        """Take a basis of a model with as many rows and columns. HiGHS mends it if it is singular here."""
        basis, n = self._highspy.HighsBasis(), self._A.shape[1]
        kinds = np.array([*map(self._highspy.HighsBasisStatus, range(int(statuses.max()) + 1))], object)
        basis.col_status, basis.row_status = kinds[statuses[:n]].tolist(), kinds[statuses[n:]].tolist()
        self._whole.setBasis(basis)

    def advance(self, iterations: int) -> Candidate | None:
        """Run the simplex method further, and return `None` if there is more to do."""
        whole, kinds = self._whole, self._highspy.HighsModelStatus
        if self._presolve:
            # Apart from the run, which would otherwise start it again at every call.
            self._presolve, outcomes = False, self._highspy.HighsPresolveStatus
            self._limited(whole, iterations).presolve()
            if whole.getModelPresolveStatus() == outcomes.kReduced:
                self._working = self._new(lambda highs: highs.passModel(whole.getPresolvedLp()))
            if whole.getModelPresolveStatus() != outcomes.kReducedToEmpty:
                self._working.setOptionValue("presolve", "off")
        self._limited(self._working, iterations).run()
        if self._working.getModelStatus() in (kinds.kIterationLimit, kinds.kTimeLimit):
            return None
        if self._working is not whole:
            if self._working.getModelStatus() != kinds.kOptimal:
                return Candidate()
            self._limited(whole, iterations).postsolve(self._working.getSolution(), self._working.getBasis())
        return self._candidate()

    def _candidate(self) -> Candidate:
        highs, kinds, n = self._whole, self._highspy.HighsModelStatus, self._original.system.matrix.shape[1]
        status = highs.getModelStatus()
        # HiGHS often has a ray even where it is unsure of its verdict.
        if status == kinds.kInfeasible or (status == kinds.kUnknown and highs.getDualRayExist()[1]):
            _, exists, ray = highs.getDualRay()
            return Candidate(None, self._on_unit_rows(-ray)) if exists else Candidate()
        solution = highs.getSolution()
        if not solution.value_valid:
            return Candidate()
        x, missing = np.split(np.array(solution.col_value), [n])
        duals = self._on_unit_rows(-np.array(solution.row_dual) * self._cost_unit) if solution.dual_valid else None
        if not self._has_cost:
            return Candidate(x, duals if missing.any() else None)
        is_unbounded = status == kinds.kUnbounded and highs.getPrimalRayExist()[1]
        found = None if duals is None else Duals(x, duals, [], 0.0, 0.0, 0.0)
        return Candidate(x, None, found, highs.getPrimalRay()[2] if is_unbounded else None, is_final=True)

    def _limited(self, highs: Any, iterations: int) -> Any:
        highs.setOptionValue("simplex_iteration_limit", iterations)
        # Its clock runs on from call to call.
        highs.setOptionValue("time_limit", highs.getRunTime() + max(0, self._deadline - time.perf_counter()))
        return highs

    def _new(self, load: Callable[[Any], object]) -> Any:
        highs = self._highspy.Highs()
        for name, value in self._settings.items():
            highs.setOptionValue(name, value)
        load(highs)
        highs.HandleUserInterrupt = self._may_cancel
        return highs

    def _load(self, highs: Any, cost: NativeArray | None) -> None:
        original, system, A = self._original, self._original.system, self._A
        low, high, lower, upper = map(to_host, (system.low, system.high, original.lower, original.upper))
        highs.addVars(A.shape[1], low, high)
        highs.addRows(A.shape[0], lower, upper, A.nnz, A.indptr[:-1], A.indices, A.data)
        if cost is not None:
            # HiGHS's tolerances are absolute, so it gets costs whose typical size is 1.
            sizes = np.abs(cost := to_host(cost))
            self._cost_unit = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
            highs.changeColsCost(cost.size, np.arange(cost.size, dtype=np.int32), cost / self._cost_unit)
        elif self._presolve:
            z = A @ np.clip(0.0, low, high)
            rows = np.flatnonzero(misses := np.clip(z, lower, upper) - z).astype(np.int32)
            highs.addCol(1.0, 0.0, math.inf, rows.size, rows, misses[rows] / np.abs(misses).max(initial=0))

    def _on_unit_rows(self, y: NativeArray) -> NativeArray:
        original = self._original
        # Rounding may leave a trace on a side that a row does not have.
        has_side = np.isfinite(np.where(y > 0, to_host(original.upper), to_host(original.lower)))
        return np.where(has_side, y, 0) / to_host(original.loaded.scale)

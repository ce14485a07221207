"""Clarabel's interior-point method, as a solver for problems whose factor is affordable."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from gpuproj.helpers.arrays import HOST
from gpuproj.methods.base import Duals
from gpuproj.methods.stack import Stack
from gpuproj.problem import entries_of
from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import INTERIOR
from gpuproj.run.solvers.base import Candidate, DirectSolver
from gpuproj.run.solvers.conic_model import ConicModel, has_conic_form
from gpuproj.run.solvers.fill import Fill, estimated_fill


class Clarabel(DirectSolver):
    """Each of its three stages predicts the time of the next: the conic form, the ordering, and the solve."""

    name = module = "clarabel"
    takes_objective = True

    def __init__(self, prepared: Prepared) -> None:
        super().__init__(prepared)
        system = self._system = prepared.original.system
        rows = sum(each.matrix.shape[0] for each in (system, *Stack(system, with_terms=True).blocks))
        size = entries_of(prepared.problem) + INTERIOR.look_entries_a_row * (rows + system.matrix.shape[1])
        most = INTERIOR.most_entries if prepared.system.backend.place is HOST else INTERIOR.most_from_device
        self.is_finished = not (size <= most and has_conic_form(system))
        self.wait = INTERIOR.look_wait * INTERIOR.look_time * size
        self._model: ConicModel | None = None
        self._solver: Any = None

    def advance(self, budget: float) -> Candidate:
        if self._model is None:
            self._model = ConicModel(self._system)
            self._predict(estimated_fill(self._model.P, self._model.A))
            return Candidate()
        if self._solver is None:
            self._order(self._model)
            return Candidate()
        return self._candidate(self._model, self._solve())

    def _predict(self, fill: Fill) -> None:
        assert self._model is not None
        self._fill, (rows, columns) = fill, self._model.A.shape
        linear = fill.entries + self._model.A.nnz + self._model.P.nnz + INTERIOR.entries_a_row * (rows + columns)
        iteration = INTERIOR.entry_time * linear + INTERIOR.multiplication_time * fill.multiplications
        wait = INTERIOR.share * INTERIOR.iterations * iteration
        is_futile = self._system.terms and wait < INTERIOR.least_steps * self.prepared.system.step_time
        self.wait = min(wait, self.wait) if is_futile else wait
        # An iteration cannot be cut short.
        is_late = time.perf_counter() + INTERIOR.least_iterations * iteration / 1e9 > self.prepared.options.deadline
        self.is_finished = is_late or fill.entries > INTERIOR.most_fill

    def _order(self, model: ConicModel) -> None:
        import clarabel

        settings, options = clarabel.DefaultSettings(), self.prepared.options
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = min(INTERIOR.tolerance, max(options.gap / 10, 1e-13))
        settings.tol_feas = min(INTERIOR.tolerance, max(options.tol / 10, 1e-13))
        cones, plain = [], {"zero": clarabel.ZeroConeT, "nonnegative": clarabel.NonnegativeConeT}
        for rows in model.rows:
            if isinstance(rows.cones, str):
                cones.append(plain[rows.cones](rows.sides.size))
            else:
                cones += map(clarabel.SecondOrderConeT, rows.cones.tolist())
        self._solver = clarabel.DefaultSolver(model.P, model.q, model.A, model.b, cones, settings)
        entries = self._solver.get_info().linsolver.nnzL
        part = entries / max(1, self._fill.entries)
        self._predict(Fill(entries, self._fill.multiplications * min(1.0, part**1.5)))

    def _solve(self) -> Any:
        """In a thread, since Python sees Ctrl-C only between its own steps."""
        solver, self._solver, self.is_finished, cancelled = self._solver, None, True, threading.Event()
        solver.set_termination_callback(lambda _: cancelled.is_set() or self._system.goal.is_overdue())
        with ThreadPoolExecutor(1, "gpuproj clarabel") as pool:
            try:
                return pool.submit(solver.solve).result()
            finally:
                cancelled.set()

    def _candidate(self, model: ConicModel, found: Any) -> Candidate:
        system, working = self._system, self.prepared.system
        status, x, duals = str(found.status), np.array(found.x[: system.matrix.shape[1]]), np.array(found.z)
        if not (np.isfinite(x).all() and np.isfinite(duals).all()):
            return Candidate()
        if status.endswith("DualInfeasible"):
            self.ray = system.adopt(x)
            return Candidate(ray=self.ray)
        of_rows, of_sets, of_terms = model.multipliers(duals)
        y = Stack(system).join(system.adopt(of_rows), [*map(system.adopt, of_sets)])
        if status.endswith("PrimalInfeasible"):
            return Candidate(None, y)
        tangents = [None if u is None else system.adopt(u) for u in of_terms]
        # The user gets x in the working precision, so that is what has to be verified.
        point = working.within_bounds(working.adopt(x))
        return Candidate(point, None, Duals(x, y, tangents, 0.0, 0.0, 0.0) if system.terms else None, is_final=True)

"""Clarabel's interior-point method, as a solver for problems whose factor is affordable."""

import math
import threading
from typing import Any

import numpy as np

from gpuproj.backends.cpu.fill import Fill, estimated_fill
from gpuproj.display import notices
from gpuproj.geometry.maps import entries_as_sparse
from gpuproj.helpers.arrays import HOST
from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import ACTIVE_SET, DIRECT, INTERIOR
from gpuproj.run.solvers.active_set import ActiveSet, restart_from
from gpuproj.run.solvers.base import Candidate, DirectSolver, in_a_thread
from gpuproj.run.solvers.conic_model import ConicModel, conic_blocks, has_conic_form


class Clarabel(DirectSolver):
    """Its time is predicted three times, ever better and at more cost: from the entries alone, from an estimate of
    the factor, and from its own ordering.
    """

    name = module = "clarabel"
    takes_objective = True
    stands_in_for = (ActiveSet.name,)

    def __init__(self, prepared: Prepared) -> None:
        super().__init__(prepared)
        system = self._system = prepared.original.system
        blocks = conic_blocks(system)
        maps = [system.matrix, *(each.matrix for each in blocks)]
        curved = sum(each.matrix.shape[0] for each in blocks if each.has_many_cones)
        self._nodes = system.matrix.shape[1] + sum(each.shape[0] for each in maps) + INTERIOR.nodes_a_cone * curved
        self._iterations = INTERIOR.iterations * (INTERIOR.with_many_cones if curved else 1)
        # The model has a copy of a shared matrix for each use of it.
        self._entries = sum(map(entries_as_sparse, maps))
        most = INTERIOR.most_entries if prepared.system.backend.place is HOST else INTERIOR.most_from_device
        self.is_finished = not (self._entries + self._nodes <= most and has_conic_form(system))
        self._squares = np.concatenate([[], *(each.dense_blocks for each in blocks)])
        """The orders of the dense blocks that the cones of matrices put into the factor."""
        self._model: ConicModel | None = None
        self._solver: Any = None
        self._is_second = False
        self._predict(self._with_squares(Fill(self._entries, 0)), next_step=INTERIOR.model_time * self._entries)

    def advance(self, budget: float) -> Candidate:
        if self._model is None:
            self._model = self._estimate(ConicModel(self.prepared))
        elif self._solver is None:
            self._order(self._model)
        else:
            return self._solve(self._model)
        return Candidate()

    def _predict(self, fill: Fill, most: float = math.inf, next_step: float = 0.0) -> None:
        """Set the wait from the predicted time, and give up if the next step could not end within the time limit."""
        linear = fill.entries + self._entries + INTERIOR.entries_a_row * self._nodes
        each = INTERIOR.supernodal_time if _is_supernodal(fill) else INTERIOR.multiplication_time
        iteration = INTERIOR.entry_time * linear + each * fill.multiplications
        self._fill, self._time = fill, min(most, self._iterations * iteration)
        self.expect(self._time)
        # An iteration cannot be cut short.
        least = INTERIOR.least_iterations * self._time / self._iterations
        stored = fill.entries + INTERIOR.copies_of_a_square * self._with_squares(Fill(0, 0)).entries
        is_late = not self._system.goal.has_time_for(max(least, next_step))
        self.is_finished = self.is_finished or is_late or stored > INTERIOR.most_fill

    def _with_squares(self, fill: Fill) -> Fill:
        entries, multiplications = np.sum(self._squares**2) / 2, np.sum(self._squares**3) / 3
        return Fill(fill.entries + float(entries), fill.multiplications + float(multiplications))

    def _estimate(self, model: ConicModel) -> ConicModel:
        self._entries, nodes = model.A.nnz + model.P.nnz, sum(model.A.shape)
        # A row with one entry fills nothing in.
        self._nodes, filled = nodes, nodes - model.bounds_rows
        if filled <= INTERIOR.ordered_at_once:
            self._fill = Fill(filled**2 / 2 + model.bounds_rows, filled**3 / 3)
            self._order(model)
            return model
        fill = model.kept["fill"] = model.kept.get("fill") or self._with_squares(estimated_fill(model.triangle()))
        ordering = INTERIOR.ordering_time * self._entries + INTERIOR.fill_time * fill.entries
        wait = 0.0 if ordering <= INTERIOR.quick_ordering else INTERIOR.ordering_wait * ordering
        self._predict(fill, max(self._time, wait), next_step=ordering)
        return model

    def _order(self, model: ConicModel) -> None:
        import clarabel

        settings, options = clarabel.DefaultSettings(), self.prepared.options
        settings.verbose, settings.max_threads = False, 1
        settings.chordal_decomposition_enable = False
        tolerance = INTERIOR.second_order_tolerance if model.is_second_order else INTERIOR.tolerance
        settings.tol_gap_abs = settings.tol_gap_rel = min(tolerance, max(options.gap / 10, 1e-13))
        settings.tol_feas = min(tolerance, max(options.tol / 10, 1e-13))
        settings.direct_solve_method = "faer" if _is_supernodal(self._fill) else "qdldl"
        if self._is_second:
            settings.static_regularization_constant = settings.tol_infeas_rel = INTERIOR.strict
        # Its scaling comes from the first data, so only a warm start may depend on an earlier set-up.
        self._solver = model.kept.pop(self.name, None) if options.warm is not None and not self._is_second else None
        if self._solver is not None:
            self._solver.update(P=model.P.data, q=model.q, b=model.b, settings=settings)
        else:
            cones = [
                getattr(clarabel, f"{rows.cones.name}ConeT")(*arguments)
                for rows in model.rows
                for arguments in rows.cones.arguments or [(rows.sides.size,)]
            ]
            self._solver = clarabel.DefaultSolver(model.P, model.q, model.A, model.b, cones, settings)
        entries = self._solver.get_info().linsolver.nnzL
        part = entries / max(1, self._fill.entries)
        self._predict(Fill(entries, self._fill.multiplications * min(1.0, part**1.5)))

    def _solve(self, model: ConicModel) -> Candidate:
        solver, self._solver = self._solver, None
        self.is_finished, self._is_second = self._is_second, True
        found = solver.solve() if self._time < DIRECT.instant else self._in_a_thread(solver)
        model.keep()
        is_repeated = self.prepared.options.warm is not None and not self.is_finished
        if is_repeated and self._fill.entries <= INTERIOR.most_kept and solver.is_data_update_allowed():
            model.kept[self.name] = solver
        return self._candidate(model, found)

    def _in_a_thread(self, solver: Any) -> Any:
        goal, cancelled = self._system.goal, threading.Event()
        solver.set_termination_callback(lambda _: cancelled.is_set() or goal.is_overdue() or not notices.may_go_on())
        found = in_a_thread(solver.solve, cancelled.set)
        solver.unset_termination_callback()
        return found

    def _candidate(self, model: ConicModel, found: Any) -> Candidate:
        status, v, duals = str(found.status), np.array(found.x), np.array(found.z)
        if not (np.isfinite(v).all() and np.isfinite(duals).all()):
            return Candidate()
        if status.endswith("DualInfeasible"):
            self.ray = self._system.adopt(v[: self._system.matrix.shape[1]])
            return Candidate(ray=self.ray)
        if status.endswith("PrimalInfeasible"):
            return model.certificate(duals)
        candidate = model.solution(v, duals)
        if not model.is_polyhedral or _is_supernodal(self._fill) or self._time > ACTIVE_SET.most_time:
            return candidate
        is_active = model.is_equation | (duals > model.b - model.A @ v)
        return candidate._replace(restart=restart_from(model, v, np.where(is_active, duals, 0.0)))


def _is_supernodal(fill: Fill) -> bool:
    return fill.multiplications > INTERIOR.supernodal_from * fill.entries

"""Clarabel's interior-point method, as a solver for problems whose factor is affordable."""

import math
import threading
from typing import Any

import numpy as np

from gpuproj.backends.cpu.fill import Fill, estimated_fill
from gpuproj.display import notices
from gpuproj.geometry.maps import entries_as_sparse
from gpuproj.helpers.arrays import HOST
from gpuproj.methods.base import Duals
from gpuproj.methods.stack import Stack
from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import DIRECT, INTERIOR
from gpuproj.run.solvers.base import Candidate, DirectSolver, in_a_thread
from gpuproj.run.solvers.conic_model import ConicModel, conic_blocks, has_conic_form


class Clarabel(DirectSolver):
    """Its time is predicted three times, ever better and at more cost: from the entries alone, from an estimate of
    the factor, and from its own ordering.
    """

    name = module = "clarabel"
    takes_objective = True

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
            self._model = self._estimate(ConicModel(self._system))
        elif self._solver is None:
            self._order(self._model)
        else:
            return self._candidate(self._model, self._solve())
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
        self._nodes, fill = nodes, Fill(nodes**2 / 2, nodes**3 / 3)
        # If even a dense factor is ordered in an instant, the estimate would take longer.
        is_small = INTERIOR.ordering_wait * INTERIOR.fill_time * fill.entries < DIRECT.instant
        fill = fill if is_small else self._with_squares(estimated_fill(model.triangle()))
        ordering = INTERIOR.ordering_time * self._entries + INTERIOR.fill_time * fill.entries
        self._predict(fill, max(self._time, INTERIOR.ordering_wait * ordering), next_step=ordering)
        return model

    def _order(self, model: ConicModel) -> None:
        import clarabel

        settings, options = clarabel.DefaultSettings(), self.prepared.options
        settings.verbose, settings.max_threads = False, 1
        settings.chordal_decomposition_enable = False
        settings.tol_gap_abs = settings.tol_gap_rel = min(INTERIOR.tolerance, max(options.gap / 10, 1e-13))
        settings.tol_feas = min(INTERIOR.tolerance, max(options.tol / 10, 1e-13))
        settings.direct_solve_method = "faer" if _is_supernodal(self._fill) else "qdldl"
        if self._is_second:
            settings.static_regularization_constant = settings.tol_infeas_rel = INTERIOR.strict
        cones = [
            getattr(clarabel, f"{rows.cones.name}ConeT")(*arguments)
            for rows in model.rows
            for arguments in rows.cones.arguments or [(rows.sides.size,)]
        ]
        self._solver = clarabel.DefaultSolver(model.P, model.q, model.A, model.b, cones, settings)
        entries = self._solver.get_info().linsolver.nnzL
        part = entries / max(1, self._fill.entries)
        self._predict(Fill(entries, self._fill.multiplications * min(1.0, part**1.5)))

    def _solve(self) -> Any:
        solver, self._solver, cancelled = self._solver, None, threading.Event()
        self.is_finished, self._is_second = self._is_second, True
        if self._time < DIRECT.instant:
            return solver.solve()
        goal = self._system.goal
        solver.set_termination_callback(lambda _: cancelled.is_set() or goal.is_overdue() or not notices.may_go_on())
        return in_a_thread(solver.solve, cancelled.set)

    def _candidate(self, model: ConicModel, found: Any) -> Candidate:
        system, working = self._system, self.prepared.system
        status, x, duals = str(found.status), np.array(found.x[: system.matrix.shape[1]]), np.array(found.z)
        if not (np.isfinite(x).all() and np.isfinite(duals).all()):
            return Candidate()
        if status.endswith("DualInfeasible"):
            self.ray = system.adopt(x)
            return Candidate(ray=self.ray)
        of_rows, of_sets, of_terms = model.multipliers(duals, is_infeasible := status.endswith("PrimalInfeasible"))
        if is_infeasible:
            # The cones of a loss keep to its domain as well.
            pairs = zip(system.sets, of_sets, strict=True)
            of_sets = [own if each.of_term is None else own + of_terms[each.of_term] for each, own in pairs]
        y = Stack(system).join(system.adopt(of_rows), [*map(system.adopt, of_sets)])
        if is_infeasible:
            return Candidate(None, y)
        tangents = [
            None if u is None or not term.has_map else system.adopt(u)
            for term, u in zip(system.terms, of_terms, strict=True)
        ]
        # The user gets x in the working precision, so that is what has to be verified.
        point = working.within_bounds(working.adopt(x))
        return Candidate(point, None, Duals(x, y, tangents) if system.terms else None, is_final=True)


def _is_supernodal(fill: Fill) -> bool:
    return fill.multiplications > INTERIOR.supernodal_from * fill.entries

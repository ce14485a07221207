"""A primal-dual active-set method, which goes on from the answer to a quadratic program with other vectors."""

from typing import Any

import numpy as np

from gpuproj.backends.cpu.sparse_solver import upper_pattern
from gpuproj.helpers.arrays import NativeArray
from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import ACTIVE_SET
from gpuproj.run.solvers.base import Candidate, DirectSolver, restart_for
from gpuproj.run.solvers.conic_model import ConicModel, has_conic_form


class ActiveSet(DirectSolver):
    """Each round solves the optimality conditions with the active rows as equations. It then takes in all the rows that
    are violated, and lets go of all whose multipliers are negative (Hintermüller, Ito and Kunisch).

    That can cycle, so it gets a few rounds. Each costs less than an iteration of an interior-point method.
    """

    name, module = "active-set", "qdldl"
    takes_objective = True

    def __init__(self, prepared: Prepared) -> None:
        super().__init__(prepared)
        system, self._start = prepared.original.system, restart_for(prepared, self.name)
        is_wanted = self._start is not None and bool(system.terms) and prepared.options.callback is None
        self.is_finished = not (is_wanted and has_conic_form(system))

    def is_missing(self) -> bool:
        """Never, since it decides nothing that the others cannot."""
        return False

    def advance(self, budget: float) -> Candidate:
        assert self._start is not None
        self.is_finished, (pattern, start) = True, self._start
        model = ConicModel(self.prepared)
        if model.pattern != pattern or not model.is_polyhedral:
            return Candidate()
        # Taken out while in use, since another thread may solve the same problem.
        conditions = model.kept.pop(self.name, None) or _Conditions(model)
        found = self._search(model, conditions, start)
        model.kept[self.name] = conditions
        model.keep()
        if found is None:
            return Candidate()
        v, duals = np.split(found, [model.q.size])
        return model.solution(v, duals)._replace(restart=restart_from(model, v, duals))

    def _search(self, model: ConicModel, conditions: "_Conditions", start: NativeArray) -> NativeArray | None:
        """Return the variables and then the duals, if the active set settles."""
        n, is_equation = model.q.size, model.is_equation
        start = np.concatenate([start[:n], start[n:] / model.unit])
        is_active, right = is_equation | (start[n:] > 0), np.concatenate([-model.q, model.b])
        allowed = ACTIVE_SET.tolerance * min(self.prepared.options.tol, self.prepared.options.gap)
        for _ in range(ACTIVE_SET.rounds):
            if self.prepared.system.goal.is_overdue() or not conditions.factorise(model, is_active):
                return None
            found = conditions.solve(right, start)
            slacks, duals = model.b - model.A @ found[:n], found[n:]
            is_kept = duals >= -ACTIVE_SET.noise * np.abs(duals).max(initial=0)
            chosen = is_equation | np.where(is_active, is_kept, slacks < -allowed)
            if np.array_equal(chosen, is_active):
                found[n:] = np.where(is_equation, duals, np.maximum(duals, 0))
                is_solved = np.abs(slacks[is_active]).max(initial=0) <= self.prepared.options.tol * _size(model.b)
                return found if is_solved and np.isfinite(found).all() else None
            is_active = chosen
        return None


def restart_from(model: ConicModel, v: NativeArray, duals: NativeArray) -> tuple[Any, ...]:
    """Return what a later solve starts from. An inequality is active there if its dual is positive."""
    return ActiveSet.name, model.pattern, np.concatenate([v, model.unit * duals])


def _size(vector: NativeArray) -> float:
    return float(np.abs(vector).max(initial=1))


class _Conditions:
    """The matrix [[P, Aᵀ], [A, 0]] and its regularised factor. A row that is not active has zeros for its entries, so
    one ordering serves every active set.
    """

    def __init__(self, model: ConicModel) -> None:
        n, size = model.q.size, sum(model.A.shape)
        P, A, nodes = model.P.tocoo(), model.A.tocoo(), np.arange(size)
        rows, columns = np.concatenate([P.row, A.col, nodes]), np.concatenate([P.col, n + A.row, nodes])
        self._upper, self._slots, _, self._columns, self._diagonal = upper_pattern(rows, columns)
        # Its transpose shares the values.
        self._lower = self._upper.T
        self._shift = ACTIVE_SET.regularisation * np.where(nodes < n, 1.0, -1.0)
        self._factor: Any = None
        self._is_used, self._unit = np.zeros(size, bool), 0.0

    def factorise(self, model: ConicModel, is_active: NativeArray) -> bool:
        """Make the factor for these rows, unless it is the last one. Return whether that worked."""
        import qdldl

        is_used = np.concatenate([np.ones(model.q.size, bool), is_active])
        if model.unit == self._unit and np.array_equal(is_used, self._is_used):
            return True
        if model.unit != self._unit:
            self._values = np.bincount(self._slots, np.concatenate([model.P.data, model.A.data, self._shift]))
        np.multiply(self._values, is_used[self._columns], out=self._upper.data)
        self._upper.data[self._diagonal[~is_used]] = -1
        self._is_used, self._unit = is_used, model.unit
        try:
            if self._factor is None:
                self._factor = qdldl.Solver(self._upper, upper=True)
            else:
                self._factor.update(self._upper, upper=True)
        except RuntimeError:
            self._unit = 0.0
            return False
        return True

    def solve(self, right: NativeArray, start: NativeArray) -> NativeArray:
        """Solve by iterative refinement. Where there are many solutions, it finds one near the start."""
        right, found, before = right * self._is_used, start * self._is_used, np.inf
        counted_twice = self._upper.data[self._diagonal] + self._shift
        for _ in range(ACTIVE_SET.refinements):
            change = self._factor.solve(right - (self._upper @ found + self._lower @ found - counted_twice * found))
            found += change
            size = np.abs(change).max()
            if not ACTIVE_SET.settled * np.abs(found).max() < size < before / 2:
                break
            before = size
        return found

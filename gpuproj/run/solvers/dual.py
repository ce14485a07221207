"""The dual method as a solver, for the nearest point of rows and bounds, or of rows and a set on x itself."""

import math
from typing import Any

import numpy as np

from gpuproj.geometry.maps import Identity
from gpuproj.helpers.arrays import Array, NativeArray, Operand, clip
from gpuproj.methods.base import Duals
from gpuproj.methods.batched_lbfgs import MEMORY
from gpuproj.methods.dual import DualAscent, Items, Measures
from gpuproj.methods.dual_in_set import AscentInSet, RowsAndBounds
from gpuproj.methods.iterative_scaling import start_for_entropy
from gpuproj.methods.stack import Stack
from gpuproj.run.monitor import Monitor
from gpuproj.run.prepare import Prepared
from gpuproj.run.settings import DUAL, SCHEDULE
from gpuproj.run.solvers.base import Candidate, Solver
from gpuproj.run.warm import duals_from


def _can_take(prepared: Prepared) -> bool:
    system, options, xp = prepared.original.system, prepared.options, prepared.original.system.xp
    is_plain = options.may_delegate and options.callback is None and system.backend.is_alone
    if not is_plain or system.goal.by_distance or (divergence := system.divergence) is None:
        return False
    if not system.convex:
        return system.matrix.shape[0] > 0
    (first, *others), weights = system.all_sets, system.separable.weights
    is_on_x = not others and first.is_convex and isinstance(first.matrix, Identity)
    return is_on_x and divergence.link.is_linear and bool(xp.min(weights) == xp.max(weights) > 0)


def needs_the_dual(prepared: Prepared) -> bool:
    """Say whether it goes before any other solver.

    An entropy's curvature varies so widely that LIMAP takes far more steps. And the dual method takes the
    fewest projections, which counts where those are costly.
    """
    system = prepared.original.system
    return _can_take(prepared) and (bool(system.separable.entropy) or system.has_costly_sets)


def suits_the_dual(prepared: Prepared) -> bool:
    """Its steps are cheaper than LIMAP's, but only LIMAP has a working set, and few launches on a device."""
    system, options, xp = prepared.original.system, prepared.options, prepared.original.system.xp
    if not _can_take(prepared):
        return False
    if needs_the_dual(prepared):
        return True
    divergence = system.divergence
    assert divergence is not None
    is_cheap = system is prepared.system and system.backend.reads_are_free and options.warm is None
    if system.convex:
        return is_cheap and not system.bounded
    if not (is_cheap and system.size >= DUAL.least_size and bool(xp.all(system.separable.weights > 0))):
        return False
    z = system.matrix.product(system.within_bounds(divergence.origin))
    entries = xp.sum(xp.where(z != clip(xp, z, system.lower, system.upper), system.matrix.lengths, 0))
    return bool(entries >= DUAL.violated_share * xp.sum(system.matrix.lengths))


class StoppingRule:
    """Says of each item whether the dual method is done with it, and whether it lags."""

    def __init__(self, count: int) -> None:
        self._least, self._reviewed = np.full((2, count), np.inf)
        """Each item's least stationarity: so far, and at the last review."""
        self._is_lagging, self._review = np.zeros(count, bool), 0.0

    def look(
        self, steps: int, live: NativeArray, found: Any, tol: NativeArray, allowed: NativeArray
    ) -> tuple[NativeArray, NativeArray]:
        """Judge the `Measures` of the `live` items, on the host. `allowed` is the gap in the objective's units."""
        self._least[live] = np.minimum(self._least[live], found.stationarity)
        if steps >= self._review:
            # The stationarity is a square, and the residual is not.
            fall = (self._least[live] / self._reviewed[live]) ** (DUAL.horizon / 2)
            self._is_lagging[live] = ~((np.minimum(found.residual, 1.0) * fall <= tol) & (fall < 1))
            # Periods grow, since a long run gains unevenly.
            self._review = max(steps + SCHEDULE.review_steps, SCHEDULE.growth * steps)
            self._reviewed[live] = self._least[live]
        return (found.residual <= tol) & (found.slackness <= allowed), self._is_lagging[live]


class Dual(Solver):
    """It gives up when its progress is slow, as it is for ill-conditioned rows, or if there is no solution."""

    name = "dual"

    def __init__(self, prepared: Prepared, monitor: Monitor) -> None:
        self._system, self._monitor, self._options = prepared.original.system, monitor, prepared.options
        self._scale: Operand = 1.0
        """Of the rows that the method sees."""
        self._offset = 0.0
        """What its measure of the objective leaves out."""
        self._ascent = self._start_in_set() if self._system.convex else self._start()
        self._scale_of = prepared.original.scale_of
        self._rule, self._strictness = StoppingRule(1), 1.0
        self._look()

    def _start(self) -> DualAscent:
        system, xp, divergence = self._system, self._system.xp, self._system.divergence
        assert divergence is not None
        y, matrix, is_bounded = xp.zeros_like(system.lower), system.matrix, system.bounded
        pairs = MEMORY
        if not divergence.link.is_linear:
            warm = duals_from(self._options.warm, system)
            y, self._scale = start_for_entropy(system, divergence, None if warm is None else warm.y)
            matrix = matrix.view(system.backend, matrix.scale * self._scale)
            pairs = max(MEMORY, min(DUAL.most_pairs, system.size // (DUAL.entries_a_pair * y.shape[0])))
            # An exponential is above zero by itself.
            is_bounded = bool(xp.any((system.low > 0) | (system.high < math.inf)))
        scale, (below, above), (low, high) = self._scale, system.units, system.box if is_bounded else (None, None)
        rows = scale * system.lower, scale * system.upper, below / scale, above / scale
        items = Items(divergence.origin[None, :], *rows, low, high, divergence.weights)
        ascent = DualAscent(system.backend, matrix, items, (y / scale)[None, :], link=divergence.link, pairs=pairs)
        if not divergence.link.is_linear:
            value = sum(float(term.value(ascent.x[0, :], None)) for term in system.terms)
            self._offset = value - float(ascent.measures.objective[0, 0])
        return ascent

    def _start_in_set(self) -> AscentInSet:
        system, xp, backend = self._system, self._system.xp, self._system.backend
        rows = RowsAndBounds(backend, system.matrix, xp.isfinite(system.low) | xp.isfinite(system.high))
        below, above = system.units
        low, high = xp.take(system.low, rows.marked), xp.take(system.high, rows.marked)
        ones = backend.place.full(rows.marked.shape[0], 1, below.dtype)
        pairs = (system.lower, low), (system.upper, high), (below, ones), (above, ones)
        lower, upper, below, above = (xp.concat(pair) for pair in pairs)
        items = Items(
            system.separable.centre[None, :], lower, upper, below, above, weights=float(system.separable.weights[0])
        )
        warm = duals_from(self._options.warm, system)
        y = xp.concat([xp.zeros_like(system.lower) if warm is None else Stack(system).cut(warm.y)[0], 0 * ones])
        return AscentInSet(backend, rows, items, y[None, :], system.sets[0])

    def _multipliers(self) -> Array:
        ascent = self._ascent
        of_rows = self._scale * ascent.y[0, : self._system.matrix.shape[0]]
        return Stack(self._system).join(of_rows, ascent.of_sets())

    def advance(self, budget: float) -> Candidate:
        ascent, monitor = self._ascent, self._monitor
        while not (self.is_finished or monitor.limit_reached() or monitor.alarm_is_due()):
            if ascent.y.shape[1]:
                ascent.step()
            self.work, (is_done, self.is_finished) = ascent.steps, self._look()
            if is_done:
                # If it is called again, that was not enough.
                self._strictness, self.is_finished = DUAL.stricter * self._strictness, self._strictness < 1
                x, y = self._system.xp.asarray(ascent.x[0, :], copy=True), self._multipliers()
                return Candidate(x, duals=Duals(x, y))
        self.is_finished = True
        if not monitor.alarm_is_due():
            return Candidate()
        # Beside a divergence any multipliers prove a bound as they are.
        return Candidate(bound=(ascent.x[0, :], self._multipliers()))

    def best_so_far(self) -> list[Candidate]:
        return [Candidate(self._ascent.x[0, :])]

    def _look(self) -> tuple[bool, bool]:
        """Note the latest step, and say whether it is done and whether it lags."""
        ascent, backend, options = self._ascent, self._system.backend, self._options
        found: Any = Measures._make(backend.read(*(each[0, 0] for each in ascent.measures)))
        if ascent.steps or not self._monitor.history:
            self._monitor.history.append((backend.entries_read, found.violation))
            self._monitor.show(self.name, found.violation)
        allowed = (
            self._strictness * max(options.gap * self._scale_of(found.objective + self._offset), options.abs_gap) / 2
        )
        is_done, lags = self._rule.look(ascent.steps, 0, found, self._strictness * self._system.goal.tol, allowed)
        return bool(is_done), bool(lags)

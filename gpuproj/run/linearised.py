"""Bounds and stationary points for a problem with a user's functions of x, each of which stands as its tangent."""

import math

from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Duals
from gpuproj.run.bounding import Bounding
from gpuproj.run.prepare import Prepared
from gpuproj.run.verify import Assessment, EntryErrors, Measurement
from gpuproj.run.verify.stationary import Slack, first_order_errors

# A variable may move by this part of `tol` of itself, or by so many roundings of the working precision.
_MOVE, _ROUNDINGS = 1e-3, 10


class LinearisedBounding(Bounding):
    """The tangents are taken afresh with each new set of multipliers. If all functions are convex, they lie below."""

    def __init__(self, prepared: Prepared) -> None:
        super().__init__(prepared)
        system = prepared.original.system
        self._first, self._options, self._eps = prepared.original, prepared.options, prepared.system.eps
        self._start = system.xp.abs(system.within_bounds(system.adopt(prepared.options.x0)))
        self._is_convex = system.has_convex_terms
        self._stationary: tuple[Measurement, Array] | None = None
        """The point that has passed, with its multipliers."""

    def note(self, duals: Duals) -> None:
        system = self._first.system
        self._use(self._first._replace(system=system.linearised(system.within_bounds(system.adopt(duals.x)))))
        super().note(duals)

    def prove(self, guess: Assessment, work: float, *, is_last: bool = False) -> None:
        if self._is_convex:
            super().prove(guess, work, is_last=is_last)

    def assess(self, point: Measurement, *, stalled: bool = False) -> tuple[Assessment, Array | None]:
        found, y = super().assess(point, stalled=stalled)
        if not self._is_convex:
            found, y = found._replace(bound=-math.inf, gap=math.inf, is_within_gap=False), None
        if not found.is_best and self._stationary is not None and self._stationary[0] is point:
            return found, self._stationary[1]
        return found, y

    def is_stationary(self, point: Measurement, *, stalled: bool = False) -> bool:
        errors, y = self._errors(point, stalled)
        if errors.are_allowed and y is not None:
            self._stationary = point, y
        return errors.are_allowed

    def is_local_optimum(self, point: Measurement) -> bool:
        return False

    def shares_of_gap(self, outside: Assessment, is_near: bool, latest: Assessment) -> tuple[float, float]:
        """The first-order conditions ask for more than the gap does, so they steer."""
        errors, tol = self._errors(outside.point, stalled=False)[0], self._options.tol
        return errors.stationarity, max(errors.slack, outside.point.violation / tol if tol else 0.0)

    def _errors(self, point: Measurement, stalled: bool) -> tuple[EntryErrors, Array | None]:
        if self.duals is None:
            return EntryErrors(math.inf, math.inf), None
        system, tol, x = self._first.system, self._options.tol, point.x
        xp, sizes = system.xp, system.xp.abs(x) + tol * self._start
        if stalled:
            slack = Slack(max(tol, self._options.gap), tol * sizes + _ROUNDINGS * system.eps * xp.max(xp.abs(x)))
        else:
            slack = Slack(tol, max(_MOVE * tol, _ROUNDINGS * self._eps) * sizes)
        return first_order_errors(system.linearised(x).restricted, self.duals._replace(x=x), slack)

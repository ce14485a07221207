"""The best proved bound of a solve, and when to spend work on a better one."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Duals
from gpuproj.methods.proof.duality import Estimate, estimate, rounding_by_norms, stacked
from gpuproj.methods.proof.repair import Repair
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.methods.work import WORK
from gpuproj.run.prepare import Original, Prepared
from gpuproj.run.verify import (
    Assessment,
    Bound,
    EntryErrors,
    Measurement,
    Tolerances,
    assess,
    check_bound,
    entry_errors,
    without_slack_rows,
)

# Once a solve can get no further, a target may move by this part, or by so many roundings of the working precision.
_STALLED_TARGETS, _STALLED_ROUNDINGS = 1e-10, 1000
# Rounding then counts up to this part of the data.
_STALLED_ROUNDING = 1e-3
# An estimate is of what could be proved. What is really left to gain nearby is under this part of its shortfall.
_UNPROVED = 0.2


class Bounding:
    def __init__(self, prepared: Prepared) -> None:
        options, eps = prepared.options, prepared.system.eps
        self._use(prepared.original)
        self._tolerances = Tolerances(options.gap, options.abs_gap)
        targets = max(_STALLED_TARGETS, _STALLED_ROUNDINGS * eps)
        self._when_stalled = Tolerances(options.gap, options.abs_gap, options.tol, targets, _STALLED_ROUNDING)
        self._accepted: tuple[Assessment, Array] | None = None
        """The nearest point that has passed, with its multipliers."""
        self.duals: Duals | None = None
        """The latest, which prove nothing yet."""
        self.estimate: Estimate | None = None
        """Beside a `Quota`, it holds only while the same entries are exempt."""
        self._is_tried, self._repair_failed, self._due = True, False, 0.0
        self._overdue = WORK.proof_wait * WORK.proof_steps
        """An estimate can be far too low, so at this work a repair is tried even if the gap looks open."""

    def _use(self, original: Original) -> None:
        """Start with no bound, for that statement of the problem."""
        self._original, self._stack = original, Stack(original.system, with_terms=True)
        self._nearby, self._repair = Stack(original.system.restricted, with_terms=True), Repair(original.system)
        self.bound: Bound | None = None
        vars(self).pop("_plain_bound", None)

    @property
    def system(self) -> System:
        """The problem that the bound is for."""
        return self._original.system

    @property
    def level(self) -> float:
        """The value of the best bound, with the objective's constant."""
        return _level(self.bound) + self._original.offset

    def note(self, duals: Duals) -> None:
        system, stack = self._original.system, self._nearby
        x = system.within_bounds(system.adopt(duals.x))
        found = estimate(stack, x, stack.admissible(stacked(stack, duals._replace(x=x))))
        if not system.is_convex:
            found = found._replace(value=found.at_x - _UNPROVED * (found.at_x - found.value))
        self.duals, self.estimate, self._is_tried = duals, found, False

    def allow(self, difference: float) -> None:
        """Accept this difference from now on, beside the user's own tolerances."""
        self._tolerances = self._tolerances._replace(abs_gap=max(difference, self._when_stalled.abs_gap))

    def guess(self, point: Measurement, found: Estimate | None = None) -> Assessment:
        """Assess a point as if the latest multipliers could be repaired. It is no verdict."""
        if (found := found or self.estimate) is None:
            return assess(self._original, point, None, self._tolerances)
        rounding = rounding_by_norms(self._stack, found.y, found.x, found.size)
        return assess(self._original, point, Bound(found.y, found.value, found.size, rounding), self._tolerances)

    def prove(self, guess: Assessment, work: float, *, is_last: bool = False) -> None:
        """Check the latest multipliers, and repair them, if that is due."""
        found = self.estimate
        is_due = is_last or work >= (self._due if guess.is_within_gap else self._overdue)
        if found is None or not is_due or (self._is_tried and not (is_last and self._repair_failed)):
            return
        if not self._original.system.is_convex:
            found = estimate(self._stack, found.x, self._stack.admissible(found.y))
            if not ((guess := self.guess(guess.point, found)).is_within_gap or is_last):
                return
        if not (work or is_last or found.nearly_cancels(self._stack)):
            # A start at zero looks optimal with any multipliers, and a repair there can take as long as the solve.
            self.check(found.x, found.y)
            return
        most_loss = max(guess.allowed, guess.objective - guess.bound) / 2
        above = guess.objective - self._original.offset - found.at_x if guess.point.solves else guess.allowed / 2
        small_loss, steps = max(guess.allowed - above, guess.allowed / 4), WORK.for_proof(work, is_last)
        self._is_tried, self._repair_failed = True, True
        repaired = self._repair.candidates(found.x, found.y, most_loss, small_loss, steps, is_last)
        # A direct solver's multipliers mostly prove their bound as they are.
        candidates = itertools.chain([found.y], repaired) if is_last else repaired
        for y in [found.y] if found.is_closed else candidates:
            self.check(found.x, y)
            self._repair_failed = not _level(self.bound) >= found.value - 2 * most_loss
            if assess(self._original, guess.point, self.bound, self._tolerances).is_within_gap:
                break
        # A failure at the start should not delay the next try.
        self._due = WORK.next_proof(work, 0.0 if found.is_closed else self._repair.spent) if work else 0.0
        self._overdue = max(self._overdue, WORK.proof_wait * work)
        # With no repair, a column whose bound is merely far still gives a bound.
        if is_last and self.bound is None:
            self.check(found.x, found.y)

    def assess(self, point: Measurement, *, stalled: bool = False) -> tuple[Assessment, Array | None]:
        """Assess a point by the best bound. Also return its multipliers, or `None` if the latest say more."""
        if self._accepted is not None and self._accepted[0].point is point:
            return self._accepted
        tolerances = self._when_stalled if stalled else self._tolerances
        found, y = self._by_gap(point, tolerances)
        if not (self._original.system.is_nearest_point and found.is_within_gap and point.solves):
            return found, y
        errors, relaxed = [], self._original._replace(system=self._original.system.relaxed)
        for bound in self._bounds_on_tight_rows(point, y):
            own = assess(self._original, point, bound, tolerances)
            if own.is_within_gap:
                errors.append(entry_errors(relaxed, point, bound.y, tolerances.gap))
                if errors[-1].are_allowed:
                    self._accepted = own._replace(entries=errors[-1]), bound.y
                    return self._accepted
        return found._replace(entries=min(errors, key=max, default=EntryErrors(math.inf, math.inf))), None

    def entry_errors(self, point: Measurement) -> EntryErrors:
        """Measure a point, which need not be feasible, against the latest multipliers. It is no verdict."""
        if not self._original.system.is_nearest_point or self.estimate is None:
            return EntryErrors()
        return entry_errors(self._original, point, self.estimate.y, self._tolerances.gap)

    def _bounds_on_tight_rows(self, point: Measurement, proving: Array | None) -> Iterator[Bound]:
        """Yield the bounds of the multipliers that closed the gap and of the latest, less those of slack rows."""
        system, latest = self._original.system, None if self.estimate is None else self.estimate.y
        for y in (each for each in (latest, proving) if each is not None):
            y = without_slack_rows(self._original, point, y, self._tolerances.gap)
            is_checked = self.bound is not None and not system.backend.anywhere(bool(system.xp.any(y != self.bound.y)))
            if (bound := self.bound if is_checked else self._checked(point.x, y)) is not None:
                yield bound

    def _by_gap(self, point: Measurement, tolerances: Tolerances) -> tuple[Assessment, Array | None]:
        found = assess(self._original, point, self.bound, tolerances)
        if not found.is_within_gap and (plain := self._plain_bound) is not None:
            other = assess(self._original, point, plain, tolerances)
            if other.is_within_gap or other.bound > found.bound:
                return other, plain.y if other.is_within_gap else None
        return found, self.bound.y if self.bound and (found.is_within_gap or self._original.system.is_convex) else None

    def is_local_optimum(self, point: Measurement) -> bool:
        """Say whether a point is the best for as long as the same entries of each `Quota` are exempt."""
        if self._original.system.is_convex or self.estimate is None:
            return False
        is_near = self.guess(point).is_within_gap and self.estimate.nearly_cancels(self._nearby)
        return is_near and self.entry_errors(point).are_allowed

    def is_stationary(self, point: Measurement, *, stalled: bool = False) -> bool:
        """Say whether the first-order conditions hold. That is asked only of a user's functions."""
        return False

    def needs_bounds(self, point: Measurement) -> bool:
        """Say whether only the repair of unbounded columns has kept a solution from being optimal."""
        system, xp = self._original.system, self._original.system.xp
        if not (self._repair_failed and system.is_convex and self.guess(point).is_within_gap):
            return False
        return bool(xp.any(system.may_run_off))

    def shares_of_gap(self, outside: Assessment, is_near: bool, latest: Assessment) -> tuple[float, float]:
        """Split the gap, as parts of what is allowed: that of an unbalanced gradient, and that of the constraints.

        `outside` is of the iterate, and `latest` is of that or of the feasible point that was made from it.
        """
        if (found := self.estimate) is None:
            return 0.0, 0.0
        allowed = outside.allowed or self._original.system.eps * found.size or 1.0
        inner = max((found.at_x - found.value) / allowed, float(is_near and self._repair_failed))
        inner = min(inner, (found.at_x - _level(self.bound)) / allowed)
        outer = max(abs(outside.objective - self._original.offset - found.at_x), outside.gain) / allowed
        inner, outer = max(inner, outside.entries.stationarity), max(outer, outside.entries.slack)
        # If the iterate looks optimal and no feasible point near it does, the rows lag after all.
        is_lagging = is_near and not outside.point.solves and not (latest.point.solves and latest.is_best)
        is_lagging = is_lagging and outside.entries.are_allowed
        return inner, max(outer, 2.0) if is_lagging else outer

    def _checked(self, x: Array, y: Array) -> Bound | None:
        return check_bound(self._original, x, y, self._tolerances.gap)

    def check(self, x: Array, y: Array) -> None:
        """Keep what these multipliers prove, if it is the best so far."""
        bound = self._checked(x, y)
        if bound is not None and not _level(self.bound) > _level(bound):
            self.bound = bound

    @cached_property
    def _plain_bound(self) -> Bound | None:
        """The bound with no multipliers at all. It is the best one where the terms can all be zero."""
        system, zeros = self._original.system, self._stack.full(0)
        return check_bound(self._original, system.within_bounds(system.xp.zeros_like(system.low)), zeros)


def _level(bound: Bound | None) -> float:
    return -math.inf if bound is None else bound.value - bound.rounding

"""The course of a solve with an objective.

LIMAP with multipliers nears the best point from outside. So between its stretches, plain LIMAP looks for a feasible
point nearby, or for a proof that there is none, and a run that heads for infinity is searched for a ray.
"""

import itertools
import math
import time
from dataclasses import replace
from typing import Any

from gpuproj.constraints import PlacedSet
from gpuproj.display.progress import Display
from gpuproj.helpers.arrays import Array
from gpuproj.methods import LIMAP
from gpuproj.methods.base import Duals
from gpuproj.methods.limap.survey import DescentState
from gpuproj.methods.proof.duality import reduced_costs, stacked
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.objectives import PlacedQuadratic
from gpuproj.result import Status
from gpuproj.run.bounding import Bounding
from gpuproj.run.course import Course
from gpuproj.run.loop import Run
from gpuproj.run.prepare import Prepared
from gpuproj.run.presolve import Reduction, has_singletons, tighten
from gpuproj.run.scaling import scaled, units_for
from gpuproj.run.verify import Assessment, Measurement, is_ray, measure, recession_cone, unmet_empty_row
from gpuproj.run.warm import duals_from

# The steps of the first stretch. Each later one is this share of the work so far.
_FIRST_STRETCH, _STRETCH = 30, 0.1
# With no feasible point after so many steps, the search for one gets this share of the work.
_PATIENCE, _SEARCH_SHARE = 200, 0.3
# With none after so many, the simplex may look for one.
_STUBBORN = 1000
# A try to make a nearly best point feasible may take this share. After one that fails, the work has to grow by this.
_REPAIR_SHARE, _REPAIR_WAIT = 0.25, 1.5
# With this share of a limit left, the run makes for a feasible point. With this share left, its point is repaired.
_RESERVES = (0.25, 0.1)
# A ray is sought when x is so many typical lengths away, and again whenever it is so many times further.
_FAR, _FURTHER = 1e3, 30
# Its entries below one of these parts of the largest may be noise.
_NOISE_LEVELS = (0.0, 1e-12, 1e-8, 1e-4)
_RAY_STEPS = 300
# A variable that has come this near to zero, in typical lengths, may belong there.
_NEARLY_ZERO = 1e-9


class Optimisation(Course):
    def __init__(self, prepared: Prepared, show: Display | None) -> None:
        super().__init__(prepared, show)
        assert prepared.problem.minimize is not None
        self.bounding = Bounding(self._original, self._options, self._system.eps)
        self._sense, self._work = prepared.problem.minimize.sense, 0.0
        self.ended_by_tolerance = self._is_lagging = False
        self._limits = replace(
            self._limits, settles=self._settles, show=show and (lambda k, violation: show(k, violation, self._note()))
        )
        self.standing: Assessment | None = None
        """Of the best feasible point so far."""
        self.marks: list[tuple[int, float, float]] = []
        """The iteration, the objective and the gap, whenever they were measured."""
        self.ray: Array | None = None
        self._latest: list[Measurement] = []
        self._reduction = Reduction(self._system, self._system.adopt(self._options.x0), [], None)
        self._search: Run[DescentState] | None = None
        self._repair_due, self._far, self._reserves = 0.0, _FAR, list(_RESERVES)
        terms = self._original.system.terms
        if all(isinstance(term, PlacedQuadratic) and term.is_linear for term in terms):
            self.simplex.cost = self._original.system.cost

    def best(self) -> Measurement:
        return super().best() if self.standing is None else self.standing.point

    def final(self, point: Measurement) -> tuple[Assessment, Array | None]:
        """Of the point that is returned, with the multipliers of its bound."""
        return self.bounding.assess(point, stalled=self.ended_by_tolerance)

    def follow(self) -> Status:
        if self._options.presolve and self._system.matrix.has_rows and has_singletons(self._system):
            self._reduction = tighten(self._system, self._system.within_bounds(self._reduction.x))
        assert self._reduction.system is not None and isinstance(self._options.method, LIMAP)
        self._units, terms = units_for(self._original.system), self._prepared.system.terms
        self._scaling = scaled(self._prepared.problem, replace(self._reduction.system, terms=terms), self._units)
        self._plain, system = replace(self._scaling.system, terms=()), replace(self._scaling.system, weights=None)
        x = self._origin = self._scaling.enter(self._reduction.x)
        main = self._scaled_run(system, x)
        first = self._options.method.init(system, x, warm=duals_from(self._options.warm, system))
        status, until = self._advance(main, lambda _: True, first), float(_FIRST_STRETCH)
        self.simplex.start_stretch(main)
        if unmet_empty_row(self._original)[0]:
            return Status.STALLED
        while status is None:
            status = self._advance(main, lambda state: self._is_pause(state, until))  # noqa: B023
            if status in (None, Status.STALLED):
                status = self._between_stretches(main, stalled=status is not None) or status
            assert main.state is not None
            until = (1 + _STRETCH) * main.state.work
        if status in (Status.OPTIMAL, Status.UNBOUNDED) or self.claim is not None:
            return status
        if self.bounding.duals is None and main.state and main.state.duals:
            self._note_bound(main.state.duals)
        return self._last_word(status)

    def _scaled_run(self, system: System, x: Array) -> Run[DescentState]:
        return self._start(system, x, None if self._scaling.units is None else self._scaling.restore)

    def _measure(self, x: Array) -> Measurement:
        return measure(self._original, self._scaling.restore(x))

    def _last_word(self, status: Status) -> Status:
        """All that a repair of the multipliers can still do."""
        best = self.best()
        self.bounding.prove(self.bounding.guess(best), self._work, is_last=status is not Status.STOPPED)
        # The lowest objective may have been bought with the tolerance, and a later point be the one to fit the bound.
        points = [point for point in (best, *self._latest) if point.solves]
        for stalled, point in itertools.product((False, True)[: 1 + (status is Status.STALLED)], points):
            if (found := self.bounding.assess(point, stalled=stalled)[0]).is_within_gap:
                self.standing, self.ended_by_tolerance = found, stalled
                return Status.OPTIMAL
        return status

    def _is_pause(self, state: DescentState, until: float) -> bool:
        return state.duals is not None and state.work > self._work and (state.work >= until or self._limit_is_near())

    def _limit_is_near(self) -> bool:
        options = self._options
        if not self._reserves:
            return False
        late = time.perf_counter() - options.started >= (1 - self._reserves[0]) * (options.deadline - options.started)
        return self._system.backend.anywhere(late or len(self.history) >= (1 - self._reserves[0]) * options.max_iter)

    def _between_stretches(self, main: Run[DescentState], stalled: bool) -> Status | None:
        state = main.state
        assert state is not None and state.round.lagrangian is not None
        is_last, work, x = stalled, state.work, self._system.xp.asarray(main.last_x, copy=True)
        self._work, reserves = work, len(self._reserves)
        while self._limit_is_near():
            state.round.lagrangian.hurry()
            del self._reserves[0]
            is_last = is_last or not self._reserves
        distance = math.sqrt(float(self._system.backend.dot(x, x))) / state.round.lagrangian.scales.length
        if self.ray is None and (stalled or distance >= self._far):
            self._far = _FURTHER * distance
            self.ray = self._ray_near(self._scaling.restore(x - self._origin), max(_RAY_STEPS, work))
        if self.ray is not None:
            return self._point_for_ray()
        if state.duals is not None:
            self._note_bound(state.duals)
        outside = self.bounding.guess(self._measure(x))
        self._mark(outside)
        if reserves == len(_RESERVES) > len(self._reserves):
            # The multipliers get no better from here on, and the limit itself leaves no time to repair them.
            self.bounding.prove(outside, work, is_last=True)
        is_near = outside.is_within_gap or self.bounding.is_local_optimum(outside.point)
        status = self._offer(outside.point, outside) if outside.point.solves else None
        status = status or self._offer_zeros(x, state.round.lagrangian.scales.length)
        if status is not None:
            return status
        self._is_lagging = not outside.point.solves
        if not outside.point.solves and (is_last or (is_near and work >= self._repair_due)):
            self._repair_due = _REPAIR_WAIT * work
            status = self._repair(
                x, math.inf if is_last and self.standing is None else max(_FIRST_STRETCH, _REPAIR_SHARE * work)
            )
        if (found := self.bounding.estimate) is not None:
            allowed = outside.allowed or self._system.eps * found.size or 1.0
            inner = max((found.at_x - found.value) / allowed, float(is_near and self.bounding.repair_failed))
            outer = max(abs(outside.objective - self._original.offset - found.at_x), outside.bought) / allowed
            # If all that was wrong could not be repaired, the rows lag after all.
            state.round.lagrangian.advise(inner, max(outer, 2.0) if is_near and self._is_lagging else outer)
        if status is None and self.standing is None and (work >= _PATIENCE or stalled):
            status = self._find_point(x if distance < _FAR else self._origin, _SEARCH_SHARE * work)
        if status is None and (stalled or self.simplex.ends_stretch(state)):
            status = self._turns(main, stalled)
            self.simplex.start_stretch(main)
        return status

    def _point_for_ray(self) -> Status:
        """One near the start if possible, since the run itself is far out by now."""
        far, self.standing, self._search = self.standing, None, None
        status = self._find_point(self._origin, math.inf)
        self.standing = self.standing or far
        return Status.UNBOUNDED if self.standing else status or Status.STALLED

    def _repair(self, x: Array, steps: float) -> Status | None:
        return self._pursue(self._scaled_run(self._plain, x), steps)

    def _find_point(self, x: Array, steps: float) -> Status | None:
        """One run, which goes on from call to call."""
        self._search = self._search or self._scaled_run(self._plain, x)
        status = self._pursue(self._search, steps)
        if status is None and self.standing is None and steps == math.inf:
            status = self._turns(self._search, stalled=True)
        return status

    def _pursue(self, run: Run[DescentState], steps: float) -> Status | None:
        """Advance a run with no objective. Returns a status only if the solve ends."""
        if run.state is not None and (run.state.finished or run.solution):
            return None
        status = self._advance(run, lambda state: state.work >= steps or state.multipliers is not None)
        self.solution = None
        if run.solution is not None:
            return self._offer(run.solution)
        if run.claim is not None:
            x, y = self._scaling.restore(run.claim[0]), self._lift(self._scaling.lift(run.claim[1]), 0.0)
            if self._consider(x, y):
                return self._compromise(run.restored())
        if status is Status.STALLED and self.standing is None and self._system.eps > 1e-10:
            self._seek_proof_in_float64(run)
        elif status is Status.STALLED and self.standing is None and not self._system.is_convex:
            self._seek_proof(run, self._system)
        return status if status is not Status.STALLED or self.claim else None

    def _compromise(self, x: Array) -> Status:
        status = self._finish(self._start(self._system, x))
        if self.solution is None:
            return status
        # It misses by less than the tolerance.
        point, self.solution, self.claim, self._first_claim = self.solution, None, None, None
        return self._offer(point) or Status.STALLED

    def _turns(self, run: Run[DescentState], stalled: bool) -> Status | None:
        """The simplex can finish a linear objective. With any other it can only find a point, or a proof."""
        simplex, exact = self.simplex, self._original.system
        is_lost = self.standing is None and (stalled or (run.state is not None and run.state.work >= _STUBBORN))
        while (simplex.cost is not None or is_lost) and simplex.is_due(run, stalled):
            x, proof, y, ray = simplex.turn(stalled)
            status = None
            if proof is not None and self._consider(run.restored(), proof):
                self.decided_by = simplex.name
                return self._compromise(run.restored())
            if ray is not None and self.ray is None:
                self.ray = self._ray_near(self._system.adopt(ray), _RAY_STEPS)
            if x is not None and (point := measure(self._original, self._system.adopt(x))).solves:
                if y is not None and simplex.cost is not None:
                    self.bounding.note(Duals(point.x, exact.adopt(y), [], 0.0, 0.0, 0.0))
                status = self._offer(point, is_last=y is not None)
            if status is not None:
                self.decided_by = simplex.name
                return status
            if not simplex.starts_afresh:
                break
        return None

    def _settles(self, point: Measurement, duals: Duals) -> Status | None:
        self._note_bound(duals)
        return self._offer(point)

    def _note_bound(self, duals: Duals) -> None:
        """The latest multipliers count, unless they come from a run in a hurry and are worse."""
        self.bounding.note(
            self._lifted(self._scaling.lifted(duals)), only_if_better=len(self._reserves) < len(_RESERVES)
        )

    def _offer(self, point: Measurement, guess: Assessment | None = None, is_last: bool = False) -> Status | None:
        """A feasible point."""
        guess = guess or self.bounding.guess(point)
        self._mark(guess)
        self._latest = [point, *self._latest[:1]]
        if self.ray is None:
            self.bounding.prove(guess, max(self._work, len(self.history)), is_last=is_last)
        found = self.bounding.assess(point)[0]
        self._is_lagging = self._is_lagging and not guess.is_within_gap
        if self.standing is None or found.is_within_gap or found.objective < self.standing.objective:
            self.standing = found
        if self.ray is not None:
            return Status.UNBOUNDED
        if found.is_within_gap:
            return Status.OPTIMAL
        return Status.FEASIBLE if self.bounding.is_local_optimum(point) else None

    def _offer_zeros(self, x: Array, length: float) -> Status | None:
        """An iteration only nears a least value of zero, and where the sides are zero too nothing else will do."""
        xp = self._system.xp
        is_tiny = (x != 0) & (xp.abs(x) <= max(_NEARLY_ZERO, self._system.eps) * length)
        if not bool(xp.any(is_tiny)):
            return None
        point = self._measure(xp.where(is_tiny, 0.0, x))
        return self._offer(point) if point.solves else None

    def _lift(self, y: Array, gradient: Array) -> Array:
        """Multipliers on the rows that presolve turned into bounds."""
        if not self._reduction.undos:
            return y
        stack, m = Stack(self._system), self._system.matrix.shape[0]
        of_sets = self._system.xp.concat([0 * y[:m], y[m:]])
        rest = gradient + (stack.transposed(of_sets) if self._system.convex else 0.0)
        return self._system.xp.concat([self._reduction.lift(y[:m], rest), y[m:]])

    def _lifted(self, duals: Duals) -> Duals:
        if not self._reduction.undos:
            return duals
        stack = Stack(self._prepared.system, with_terms=True)
        of_terms = stacked(stack, duals._replace(y=0 * duals.y))
        return duals._replace(y=self._lift(duals.y, reduced_costs(stack, duals.x, of_terms).g))

    def _ray_near(self, direction: Array, steps: float) -> Array | None:
        scaling = scaled(self._prepared.problem, self._original.system, self._units)
        exact = scaling.system
        xp, cone, ray = exact.xp, recession_cone(exact), scaling.enter(exact.adopt(direction))
        for level in _NOISE_LEVELS:
            top = float(xp.max(xp.abs(ray)))
            if not (0 < top < math.inf and sum(float(term.far_slope(ray / top)[0]) for term in exact.terms) < 0):
                break
            # What counts as noise stays at zero, and the rest is moved onto the cone.
            noise = xp.abs(ray) < level * top
            held = replace(cone, low=xp.where(noise, 0.0, cone.low), high=xp.where(noise, 0.0, cone.high), bounded=True)
            ray = held.within_bounds(ray / top)
            narrowed = replace(
                held, convex=tuple(each.narrowed() for each in held.convex if isinstance(each, PlacedSet))
            )
            for system in (held, narrowed)[
                : 1 + any(a is not b for a, b in zip(held.convex, narrowed.convex, strict=True))
            ]:
                if not is_ray(self._original, scaling.restore(ray)):
                    run: Run[Any] = self._aside(system, ray, steps // len(_NOISE_LEVELS))
                    run.advance()
                    ray = run.last_x
            if is_ray(self._original, found := scaling.restore(ray)):
                # A power of two rounds nothing.
                return found * math.ldexp(1.0, 1 - math.frexp(float(xp.max(xp.abs(found))))[1])
        return None

    def _mark(self, found: Assessment) -> None:
        self.marks.append((len(self.history) - 1, self._sense * found.objective, found.gap))
        if self._limits.show is not None:
            self._limits.show(len(self.history) - 1, found.point.violation)

    def _note(self) -> str:
        return ", objective {1:.7g}, gap {2:.1e}".format(*self.marks[-1]) if self.marks else ""

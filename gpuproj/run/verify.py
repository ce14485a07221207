"""The checks behind a verdict, in float64 and on the user's own data. They measure, and the loop decides."""

import math
from functools import cached_property
from typing import NamedTuple

from gpuproj.helpers.arrays import Array, clip, first_true, largest
from gpuproj.methods.proof.farkas import Evidence, weigh_evidence
from gpuproj.methods.stack import Stack, magnitudes
from gpuproj.problem import Problem
from gpuproj.run.prepare import Original

# Rounding in A @ x is looked into once it could reach this, or the tolerance if that is larger.
_NOTICEABLE_ROUNDING = 1e-6
# An excess of no more roundings than this is put down to the precision.
_FEW_ROUNDINGS = 16


class Measurement(NamedTuple):
    x: Array
    """The point that was measured: in float64, and within the bounds."""
    distance: float
    violation: float
    max_residual: float
    solves: bool
    """Whether x meets the stopping rule on all rows that have entries."""
    excess: Array
    violated: Array
    violations: Array
    """Each row's, by the stopping rule. Where rounding kept x from being accepted, with what that could hide."""
    convex: list[tuple[str, int, int, float]]


class Proof(NamedTuple):
    point: Measurement
    y: Array
    """As a `Stack` has them, with length 1."""
    gap: float


class Judge:
    def __init__(self, problem: Problem, original: Original) -> None:
        self._problem, self.original, self._system = problem, original, original.system
        self._backend, self._xp = original.system.backend, original.system.xp

    def measure(self, x: Array) -> Measurement:
        xp, backend, original, goal = self._xp, self._backend, self.original, self._system.goal
        x = backend.same(self._system.within_bounds(xp.astype(backend.place.put(x), xp.float64, copy=True)))
        Ax = original.matrix.product(x)
        side = clip(xp, Ax, original.lower, original.upper)
        excess = xp.abs(Ax - side)
        # An empty row is either met or hopeless, whatever x is. `solve` accounts for those.
        filled = original.loaded.norms > 0
        norms = xp.where(filled, original.loaded.norms, math.inf)
        size = xp.where(filled, xp.maximum(original.loaded.sizes, xp.abs(side)), math.inf)
        distances, violations = excess / norms, excess / size
        maxima = backend.total(maxima=[largest(xp, values) for values in (distances, violations, excess)])[2]
        *worst, length = backend.read(*maxima, xp.sqrt(backend.dot(x, x)))
        convex = self._measure_convex(x)
        # A NaN is no better than an infinity.
        distance, violation, max_residual = (
            max(math.inf if math.isnan(value) else value for value in column)
            for column in zip(worst, *(entry[1:] for entry in convex), strict=True)
        )
        solves = goal.pick(distance, violation) <= goal.tol
        errors = goal.pick(distances, violations)
        violated = (errors > goal.tol) | (original.unmet != 0)
        if solves:
            solves, errors = self._despite_rounding(x, length, Ax, norms if goal.by_distance else None)
        found = [entry[0] for entry in convex]
        return Measurement(x, distance, violation, max_residual, solves, excess, violated, errors, found)

    def _measure_convex(self, x: Array) -> list[tuple[tuple[str, int, int, float], float, float, float]]:
        xp, goal, found = self._xp, self._system.goal, []
        for constraint in self._system.convex:
            at_x = constraint.linearise(x)
            values = at_x.values if at_x.judged is None else at_x.judged[0]
            norms = at_x.norms(xp)
            violations, distances = at_x.violations(xp, norms), at_x.distances(xp, norms)
            count, distance, violation, excess = self._backend.read(
                xp.count_nonzero(~(goal.pick(distances, violations) <= goal.tol)),
                *(largest(xp, values) for values in (distances, violations, xp.maximum(values, 0.0))),
            )
            # An infinite gradient would make any excess look like none.
            if excess > 0 and not bool(xp.all(xp.isfinite(norms))):
                distance = violation = math.inf
            found.append(((constraint.name, values.shape[0], int(count), excess), distance, violation, excess))
        return found

    def _despite_rounding(self, x: Array, length: float, Ax: Array, norms: Array | None) -> tuple[bool, Array]:
        """Whether x solves however its products were rounded, and each row's worst case.

        A diverging x can cancel its way to a false zero. The bound by norms is cheap, and nearly always enough.
        """
        xp, backend, original = self._xp, self._backend, self.original

        def worst_case(terms: Array) -> tuple[bool, Array]:
            error, sizes = self._system.eps * terms, original.loaded.sizes
            above, below = (Ax - original.upper) + error, (original.lower - Ax) + error
            side = xp.where(above > below, original.upper, original.lower)
            unit = xp.maximum(sizes, xp.abs(side)) if norms is None else norms
            hidden = xp.maximum(above, below)
            hidden = xp.where((sizes == 0) | (hidden <= 0), 0.0, hidden / unit)
            worst = backend.read(*backend.total(maxima=[largest(xp, hidden)])[2])[0]
            return worst <= max(self._system.goal.tol, _NOTICEABLE_ROUNDING), hidden

        solves, hidden = worst_case(original.loaded.norms * length)
        if solves or not original.matrix.has_rows:
            return solves, hidden
        return worst_case(original.matrix.mapped(magnitudes).product(xp.abs(x)))

    def check_proof(self, x: Array, multipliers: Array) -> Proof | None:
        """The multipliers are on unit rows, and each product scales them to the very vector that the user gets."""
        xp, backend, system = self._xp, self._backend, self._system
        stack, point = self.stack, self.measure(x)
        y = stack.admissible(system.adopt(multipliers))
        y = y / xp.sqrt(backend.total(sums=[backend.dot(y, y)])[1][0])
        distances = xp.where(self.original.loaded.norms > 0, point.excess * system.matrix.scale, 0.0)
        f = backend.dot(distances if system.weights is None else system.weights * distances, distances)
        for each in system.sets:
            f = f + xp.sum(each.weights * each.residual(each.matrix.product(point.x)) ** 2)
        evidence = weigh_evidence(stack, point.x, y, stack.transposed(y), stack.reach(y))
        f, *weighed = backend.read(*backend.total(sums=[f])[1], *evidence)
        evidence = Evidence(*weighed)
        return Proof(point, y, evidence.gap(f)) if evidence.proves(stack) else None

    @cached_property
    def stack(self) -> Stack:
        return Stack(self._system)

    def worst_row(self, point: Measurement) -> tuple[int, float, bool] | None:
        """The row of this process that is furthest from its tolerance, its excess, and whether rounding explains it."""
        xp, original = self._xp, self.original
        if not point.violations.shape[0] or not float(xp.max(point.violations)) > self._system.goal.tol:
            return None
        row = int(xp.argmax(point.violations))
        if original.matrix.has_rows:
            terms = float(original.matrix.mapped(magnitudes).product(xp.abs(point.x))[row])
        else:
            terms = float(original.loaded.norms[row]) * math.sqrt(float(self._backend.dot(point.x, point.x)))
        excess = float(point.excess[row])
        return row, excess, excess <= _FEW_ROUNDINGS * self._system.eps * terms

    def unmet_empty_row(self) -> tuple[bool, int | None]:
        """Whether any process has an empty row whose sides exclude zero, and this process's first."""
        xp, unmet = self._xp, self.original.unmet
        anywhere = self._backend.total(maxima=[largest(xp, xp.astype(unmet != 0, xp.float64))])[2]
        return (True, first_true(unmet != 0)) if self._backend.read(*anywhere)[0] else (False, None)

"""The checks behind a verdict, in float64 and on the user's own data. They measure, and the loop decides."""

import math
from typing import NamedTuple

from gpuproj.arrays import Array, clip, first_true, is_operator, is_sparse, largest, place_of
from gpuproj.matrices import csr
from gpuproj.methods.farkas import Evidence, weigh_evidence
from gpuproj.prepare import Original
from gpuproj.problem import Problem

# Rounding in A @ x is looked into once it could reach this, or the tolerance if that is larger.
_NOTICEABLE_ROUNDING = 1e-6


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
    convex: list[tuple[str, int, int, float]]


class Proof(NamedTuple):
    point: Measurement
    multipliers: Array
    """On unit rows, and of length 1."""
    gap: float


class Judge:
    def __init__(self, problem: Problem, original: Original) -> None:
        self._problem, self.original, self._system = problem, original, original.system
        self._backend, self._xp = original.system.backend, original.system.xp

    def measure(self, x: Array) -> Measurement:
        xp, backend, original, goal = self._xp, self._backend, self.original, self._system.goal
        x = backend.same(self._system.within_bounds(xp.astype(backend.place.put(x), xp.float64, copy=False)))
        Ax = original.matrix.product(x)
        side = clip(xp, Ax, original.lower, original.upper)
        excess = xp.abs(Ax - side)
        # An empty row is either met or hopeless, whatever x is. `solve` accounts for those.
        norms = xp.where(original.norms > 0, original.norms, math.inf)
        size = xp.maximum(norms, xp.abs(side))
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
        noticeable = max(goal.tol, _NOTICEABLE_ROUNDING)
        if solves and self._system.eps * length > noticeable:
            solves = self._rounding(x, length, Ax, goal.pick(norms, size)) <= 2 * noticeable
        violated = (goal.pick(distances, violations) > goal.tol) | (original.unmet != 0)
        return Measurement(
            x, distance, violation, max_residual, solves, excess, violated, [entry[0] for entry in convex]
        )

    def _measure_convex(self, x: Array) -> list[tuple[tuple[str, int, int, float], float, float, float]]:
        xp, goal, found = self._xp, self._system.goal, []
        for constraint, linearise in zip(self._problem.constraints, self._system.convex, strict=True):
            at_x = linearise(x)
            norms = at_x.norms(xp)
            violations, distances = at_x.violations(xp, norms), at_x._replace(side=0.0).violations(xp, norms)
            count, distance, violation, excess = self._backend.read(
                xp.count_nonzero(~(goal.pick(distances, violations) <= goal.tol)),
                *(largest(xp, values) for values in (distances, violations, xp.maximum(at_x.values, 0.0))),
            )
            # An infinite gradient would make any excess look like none.
            if excess > 0 and not bool(xp.all(xp.isfinite(norms))):
                distance = violation = math.inf
            found.append(((constraint.name, at_x.values.shape[0], int(count), excess), distance, violation, excess))
        return found

    def _rounding(self, x: Array, length: float, Ax: Array, size: Array) -> float:
        """The worst violation that rounding could hide. A diverging x can cancel its way to a false zero."""
        xp, backend, A, original = self._xp, self._backend, self._problem.A, self.original
        if is_operator(A):
            terms = original.norms * length
        else:
            home = place_of(A)
            absolute = csr(home, abs(A.data), A.indices, A.indptr, A.shape) if is_sparse(A) else abs(A)
            terms = backend.matrix(absolute, xp.float64).product(xp.abs(x))
        error = self._system.eps * terms
        hidden = xp.maximum(xp.maximum(Ax + error - original.upper, original.lower - (Ax - error)), 0.0)
        return backend.read(*backend.total(maxima=[largest(xp, hidden / size)])[2])[0]

    def check_proof(self, x: Array, multipliers: Array) -> Proof | None:
        xp, backend, system = self._xp, self._backend, self._system
        point, y = self.measure(x), xp.astype(backend.place.put(multipliers), xp.float64)
        g = backend.total(system.matrix.transposed(y))[0]
        distances = xp.where(self.original.norms > 0, point.excess * system.matrix.scale, 0.0)
        weighted = distances if system.weights is None else system.weights * distances
        (f,) = backend.total(sums=[backend.dot(weighted, distances)])[1]
        f, *weighed = backend.read(f, *weigh_evidence(system, point.x, y, g))
        evidence = Evidence(*weighed)
        return Proof(point, y / evidence.length, evidence.gap(f)) if evidence.proves else None

    def unmet_empty_row(self) -> tuple[bool, int | None]:
        """Whether any process has an empty row whose sides exclude zero, and this process's first."""
        xp, unmet = self._xp, self.original.unmet
        anywhere = self._backend.total(maxima=[largest(xp, xp.astype(unmet != 0, xp.float64))])[2]
        return (True, first_true(unmet != 0)) if self._backend.read(*anywhere)[0] else (False, None)

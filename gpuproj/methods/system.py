"""A problem as the methods see it: unit rows, on one backend, in one precision."""

import itertools
import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeVar

from gpuproj.backends.protocol import Backend, Matrix
from gpuproj.constraints import Placed, PlacedSet
from gpuproj.geometry.block import Block
from gpuproj.geometry.maps import base_of
from gpuproj.geometry.separable import Divergence, Separable
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, clip, largest, ratio
from gpuproj.objectives import PlacedTerm

# With fewer, the vectors stay in the cache, and another variant of each kernel is not worth compiling.
_MANY_VARIABLES = 100_000
_PROJECTION_COST = 10
Measure = TypeVar("Measure")


class Cut(NamedTuple):
    """At some point x: every solution x* has dᵀ(x* − x) >= rho. The rest says how far x is from being one."""

    d: Array
    rho: Array
    distance: Array
    violation: Array


@dataclass(frozen=True)
class Goal:
    """The stopping rule: the violation, or with `by_distance` the largest distance to a row, is at most `tol`."""

    tol: float
    by_distance: bool = False
    deadline: float = math.inf
    """On the clock of `time.perf_counter`."""

    def is_overdue(self) -> bool:
        return time.perf_counter() >= self.deadline

    def has_time_for(self, nanoseconds: float) -> bool:
        """Say whether a step that nothing can cut short is predicted to end before the deadline."""
        return time.perf_counter() + nanoseconds / 1e9 <= self.deadline

    def pick(self, distance: Measure, violation: Measure) -> Measure:
        return distance if self.by_distance else violation


@dataclass(frozen=True)
class System:
    """lower <= matrix @ x <= upper, low <= x <= high, and the convex constraints."""

    backend: Backend
    matrix: Matrix
    lower: Array
    upper: Array
    floor: Array | None
    """What a row's distance is measured against, unless its side is larger. `None` if that is 1 for every row."""
    low: Array
    high: Array
    bounded: bool
    """False if `low` and `high` are all infinite."""
    weights: Array | None
    convex: tuple[Placed, ...]
    goal: Goal
    terms: tuple[PlacedTerm, ...] = ()
    """Of the objective."""
    given_units: tuple[Array, Array] | None = None
    """In place of `units`, where the sides are no longer the user's."""
    column_scale: Array | None = None
    """The scaling of the columns that the rows were made unit for, if there is one."""

    @property
    def xp(self) -> Namespace:
        return self.backend.xp

    @cached_property
    def eps(self) -> float:
        return float(self.xp.finfo(self.matrix.dtype).eps)

    @cached_property
    def sets(self) -> tuple[PlacedSet, ...]:
        """Those that this process works on. They follow the rows, so the process with the last rows has them all."""
        return self.all_sets if self.backend.holds_last_rows else ()

    @cached_property
    def all_sets(self) -> tuple[PlacedSet, ...]:
        """The constraints that have a projection."""
        return tuple(itertools.chain.from_iterable(each.as_sets() for each in self.convex))

    @property
    def own_terms(self) -> tuple[PlacedTerm, ...]:
        return self.terms if self.backend.holds_last_rows else ()

    def over_terms(self, shares: Iterable[Operand]) -> Array:
        """The sum of a vector for each of `own_terms`, on every process."""
        return self.backend.total(sum(shares, self.xp.zeros_like(self.low)))[0]

    @cached_property
    def cost(self) -> Array:
        """The linear part of the objective."""
        if len(self.terms) == 1 and self.backend.is_alone and not isinstance(cost := self.terms[0].cost, float):
            return cost
        return self.over_terms(term.cost for term in self.own_terms)

    @cached_property
    def separable(self) -> Separable:
        """The sum of the distances and of the entropies of x."""
        found = [each for term in self.terms if (each := term.separable())]
        return Separable.sum_of(self.xp, found, self.xp.zeros_like(self.low))

    @cached_property
    def is_uncurved(self) -> Array:
        """Marks the variables that the separable part does not hold back."""
        return ~self.separable.is_curved()

    @cached_property
    def may_run_off(self) -> Array:
        """Marks those of them that lack a bound."""
        return (self.xp.isinf(self.low) | self.xp.isinf(self.high)) & self.is_uncurved

    @cached_property
    def divergence(self) -> Divergence | None:
        """The objective, if it is one distance or one entropy that holds back every variable that can move."""
        if not self.terms or self.has_functions or any(term.has_map for term in self.terms):
            return None
        return self.separable.as_divergence(self.xp, self.cost, self.low == self.high)

    @cached_property
    def is_nearest_point(self) -> bool:
        """Whether the objective is such a divergence, with no linear part."""
        return self.divergence is not None and bool(self.xp.all((self.cost == 0) | (self.low == self.high)))

    @cached_property
    def has_functions(self) -> bool:
        return any(each.is_function for each in (*self.all_sets, *self.terms))

    @cached_property
    def has_convex_terms(self) -> bool:
        return all(term.is_convex for term in self.terms)

    @cached_property
    def is_steep(self) -> bool:
        """Whether the slope along a line may grow much faster than linearly."""
        return self.has_functions or any(term.is_steep for term in self.terms)

    @cached_property
    def has_costly_sets(self) -> bool:
        """Whether a projection is most of a step."""
        return any(not each.is_function and each.projection.is_costly for each in self.all_sets)

    @cached_property
    def has_only_bounds(self) -> bool:
        """Whether every iterate is feasible, since there is no row and no set."""
        return not (self.totals[1] or self.convex)

    @cached_property
    def may_soften(self) -> bool:
        """Whether the best point so far can be kept while a softer envelope of some term finds the bound."""
        has_envelope = any(term.has_map and not term.is_smooth for term in self.terms)
        return has_envelope and self.has_only_bounds and not self.has_functions

    def linearised(self, x: Array) -> "System":
        """The same system with the tangent at x of each of the user's functions."""
        sets, terms = (each.linearised(x) for each in self.all_sets), (term.linearised(x) for term in self.terms)
        return replace(self, convex=tuple(sets), terms=tuple(terms))

    @cached_property
    def fixed_value(self) -> float:
        """The part of the terms that no choice of x changes."""
        x, is_fixed = self.within_bounds(self.xp.zeros_like(self.low)), self.low == self.high
        return sum(float(term.fixed_value(x, is_fixed)) for term in self.terms)

    @cached_property
    def is_convex(self) -> bool:
        return all(each.is_convex for each in self.all_sets)

    @cached_property
    def relaxed(self) -> "System":
        """The same system with a convex set around each one that is not convex."""
        return self if self.is_convex else replace(self, convex=tuple(each.relaxed() for each in self.all_sets))

    @cached_property
    def restricted(self) -> "System":
        """Its multipliers hold only while the same entries of each `Quota` are exempt, so they prove nothing."""
        return self if self.is_convex else replace(self, convex=tuple(each.restricted() for each in self.all_sets))

    @cached_property
    def units(self) -> tuple[Array, Array]:
        """The violation of each row for a distance of 1 below its lower side, and above its upper one."""
        floor = 1.0 if self.floor is None else self.floor
        return self.given_units or tuple(self.backend.elementwise(_units, self.lower, self.upper, floor))

    @cached_property
    def box(self) -> tuple[Operand, Operand] | tuple[None, None]:
        """The bounds for a pass, if there are any. One that many variables all share is a number, to save its load."""
        if not self.bounded:
            return None, None
        if self.matrix.shape[1] < _MANY_VARIABLES:
            return self.low, self.high
        xp, sides = self.xp, (self.low, self.high)
        ends = self.backend.read(*(end(side) for side in sides for end in (xp.min, xp.max)))
        return ends[0] if ends[0] == ends[1] else self.low, ends[2] if ends[2] == ends[3] else self.high

    @cached_property
    def totals(self) -> Sequence[int]:
        """The entries of the rows, and their number, over all processes."""
        return self.backend.tally([self.matrix.entries, self.matrix.shape[0]])

    @cached_property
    def step_time(self) -> float:
        """The nanoseconds of an ordinary step. It is a model, so that no iterate depends on the machine."""
        entries, rows = self.totals
        fixed = 1e5 * (1 + len(self.convex) + len(self.terms) / 2)
        projections = sum(each.projection_time for each in self.all_sets)
        return fixed + entries + self.other_entries + projections + 10 * rows + 15 * self.matrix.shape[1]

    @cached_property
    def size(self) -> int:
        """The entries, rows and variables, with those of the sets and terms."""
        return sum(self.totals) + self.other_entries + self.matrix.shape[1]

    @cached_property
    def other_entries(self) -> int:
        """Those of the further matrices of the sets and terms, with a projection counted as so many for each row."""
        further = sum(entries for identity, entries in self._matrices.items() if identity is not self.matrix.identity)
        return further + _PROJECTION_COST * sum(each.matrix.shape[0] for each in self.blocks)

    @property
    def shares_rows(self) -> bool:
        """Whether a set or a term is on the matrix of the rows."""
        return self.matrix.identity in self._matrices

    @cached_property
    def blocks(self) -> list[Block]:
        """All the sets, and the terms that have a map."""
        return [*self.all_sets, *(term for term in self.terms if term.has_map)]

    @cached_property
    def _matrices(self) -> dict[object, int]:
        bases = (base_of(each.matrix) for each in self.blocks)
        return {base.identity: base.entries for base in bases if isinstance(base, Matrix)}

    def if_there_is_time(self, nanoseconds: float) -> float:
        """Return the time of a step that nothing can cut short, or infinity if it would end late on any process."""
        return math.inf if self.backend.anywhere(not self.goal.has_time_for(nanoseconds)) else nanoseconds

    def empty(self, *shape: int, dtype: Any = None) -> Array:
        return self.xp.empty(
            shape, dtype=self.matrix.dtype if dtype is None else dtype, device=self.backend.place.device
        )

    def adopt(self, vector: NativeArray) -> Array:
        """Bring a vector to this system's device and precision."""
        return self.xp.astype(self.backend.place.put(vector), self.matrix.dtype, copy=False)

    def within_bounds(self, x: Array) -> Array:
        if self.bounded and self.matrix.shape[1] >= _MANY_VARIABLES and x.dtype == self.low.dtype:
            # One pass, since a temporary of this size costs more than its arithmetic.
            clipped: Array = self.backend.elementwise(clip, x, self.low, self.high)
            return clipped
        return clip(self.xp, x, self.low, self.high) if self.bounded else x

    @cached_property
    def column_norms(self) -> Array:
        return self.xp.sqrt(self.column_squares(1.0))

    def column_squares(self, weights: Operand) -> Array:
        """The weighted sum of squares in each column, over the sets and the unit rows that have a finite side."""
        xp = self.xp
        limits = xp.astype(xp.isfinite(self.lower) | xp.isfinite(self.upper), self.matrix.dtype)
        squares = self.matrix.column_squares(limits * weights)
        return self.backend.total(sum((each.column_squares for each in self.sets), squares))[0]

    def cut(self, x: Array) -> Cut:
        """The sum of the exact projections onto every violated row, bound and linearised constraint."""
        d, rows = self.matrix.sweep(x, self.lower, self.upper, self.floor)
        d, (rho,), maxima = self.backend.total(d, [rows.squares], [rows.distance, rows.violation])
        cut = Cut(d, rho, *maxima)
        if self.bounded:
            cut = self._add(cut, self.bounds_cut(x))
        return self._add(cut, self.convex_cut(x)) if self.convex else cut

    def bounds_cut(self, x: Array) -> Cut:
        return Cut(*self.backend.residual(x, self.low, self.high))

    def convex_cut(self, x: Array) -> Cut:
        """A violated g(x) <= 0 counts as the unit row of its linearisation, at distance g / ‖∇g‖."""
        xp, cuts = self.xp, []
        for constraint in self.convex:
            at_x = constraint.linearise(x)
            excess, norms = xp.maximum(at_x.values, 0.0), at_x.norms(xp)
            distances = ratio(xp, excess, norms)
            d = -(at_x.gradients.T @ ratio(xp, distances, norms))
            violation = largest(xp, at_x.violations(xp, norms))
            distance = largest(xp, at_x.distances(xp, norms))
            cuts.append(Cut(d, xp.sum(distances * distances), distance, violation))
        return reduce(self._add, cuts)

    def _add(self, a: Cut, b: Cut) -> Cut:
        return Cut(a.d + b.d, *self.backend.elementwise(_add_measures, *a[1:], *b[1:]))


def _units(xp: Namespace, lower: Array, upper: Array, floor: Array) -> tuple[Array, Array]:
    return 1 / xp.maximum(xp.abs(lower), floor), 1 / xp.maximum(xp.abs(upper), floor)


def _add_measures(xp: Namespace, rho: Array, distance: Array, violation: Array, *others: Array) -> tuple[Array, ...]:
    # The product keeps a NaN that a maximum might pass over.
    poison = 0 * others[1]
    return rho + others[0], xp.maximum(distance + poison, others[1]), xp.maximum(violation + poison, others[2])

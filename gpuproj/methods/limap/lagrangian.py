"""With an objective, f is an augmented Lagrangian: the objective times a weight, plus the squared distances with each
row and set shifted by its multipliers. LIMAP's step minimises it, and the multipliers are updated along the way.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Duals
from gpuproj.methods.limap.elements import Element
from gpuproj.methods.limap.set_element import set_element
from gpuproj.methods.limap.settings import MULTIPLIERS
from gpuproj.methods.limap.term_elements import TermElements
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System

# A squared length this small is rounding in the data.
_NOTHING = 1e-20


class Scales(NamedTuple):
    length: float
    """Of a typical move of x."""
    gradient: float
    """Of the objective, over such a move."""


class Progress(NamedTuple):
    """What a step found, as squared lengths."""

    stationarity: float
    change: float
    shifts: float
    xx: float
    is_stuck: bool


def scales_of(system: System, x: Array, length: float | None = None) -> Scales:
    """Estimate the scales from the data alone, so that a factor on the objective changes no iterate."""
    xp, backend = system.xp, system.backend
    if length is None:
        sides = [xp.where(xp.isfinite(side), side, 0.0) for side in (system.lower, system.upper)]
        z = system.matrix.product(x)
        r = xp.minimum(xp.maximum(z, system.lower), system.upper) - z
        distances = [each.squared_distance(xp, x) for each in system.sets]
        moves = [term.squared_move(x) for term in system.own_terms]
        box = xp.where(xp.isfinite(system.high - system.low), system.high - system.low, 0.0)
        squares = sum([*distances, *moves], backend.dot(r, r))
        sums = backend.total(sums=[squares, sum(backend.dot(side, side) for side in sides)])
        away, *others = backend.read(*sums[1], backend.dot(box, box))
        away, typical = away + float(backend.dot(x, x)), min((size for size in others if size > _NOTHING), default=1.0)
        length = math.sqrt(away if away > _NOTHING * typical else typical)
    slopes = xp.astype(system.over_terms(term.slopes() for term in system.own_terms), xp.float64)
    curvatures = system.over_terms(term.curvatures() for term in system.own_terms)
    slope, curvature, count = backend.read(xp.sum(slopes**2), xp.sum(curvatures), xp.count_nonzero(curvatures))
    return Scales(length, math.sqrt(slope) + length * curvature / max(1, count) or 1.0)


class Lagrangian:
    def __init__(self, system: System, x: Array, warm: Duals | None) -> None:
        """`elements` are the sets and the terms. `shift` is the first one of the rows."""
        self._system, self._stack, self._steps, self._change = system, Stack(system), 0, math.inf
        self._least_shift, self._response, self._is_final = MULTIPLIERS.least_shift, 1.0, False
        self._may_soften = system.may_soften
        self.scales = scales_of(system, x, warm.length if warm and warm.length else None)
        distance = MULTIPLIERS.costly_distance if system.has_costly_sets else MULTIPLIERS.first_distance
        self.weight = self._first_weight = distance * self.scales.length / self.scales.gradient
        y = self._stack.full(0)
        duals: list[Array | None] = [None] * len(system.own_terms)
        if warm is not None:
            # Multipliers from the simplex come with no scales.
            growth = self.scales.gradient / warm.gradient if warm.gradient else 1.0
            eased = min(MULTIPLIERS.warm_easing * warm.weight / growth, max(warm.weight / growth, self.weight))
            self.weight, y = eased or self.weight, growth * warm.y
            duals = [None if dual is None else growth * dual for dual in warm.of_terms] or duals
        self.shift, of_sets = self._stack.split(self.weight * y)
        sets, terms = zip(system.sets, of_sets, strict=True), zip(system.own_terms, duals, strict=True)
        # A term's proximal map keeps to its domain, so that needs no element of its own. The domains come last.
        self._sets = [set_element(system, each, own) for each, own in sets if each.of_term is None]
        self._of_domains = [0 * own for own in of_sets[len(self._sets) :]]
        self._terms = [term.as_element(TermElements(system, self.weight, u)) for term, u in terms]
        self.elements: list[Element] = [*self._sets, *self._terms]

    @property
    def growth(self) -> float:
        """The factor by which the penalty has grown, beside the objective, from that of a cold start."""
        return self._first_weight / self.weight

    def column_squares(self) -> Array:
        """The objective's share of the Hessian's diagonal."""
        return self._system.over_terms(
            self.weight * term.curvatures() if term.is_smooth else term.column_squares
            for term in self._system.own_terms
        )

    def duals(self, x: Array, rows: Element) -> Duals:
        """Return the multipliers of the elements' last evaluation, which has to have been at x and on all rows."""
        y = self._stack.join(rows.y, [*(element.residuals for element in self._sets), *self._of_domains]) / -self.weight
        of_terms = [None if element.shift is None else element.y / -self.weight for element in self._terms]
        return Duals(x, y, of_terms, self.weight, *self.scales)

    def balance(self, dual: float, primal: float) -> None:
        """Given the two parts of the gap, over what is allowed: from the gradient, and from the constraints."""
        self._is_final = primal <= 1 / 2 < dual
        if primal > max(dual, 1 / 2):
            self._least_shift /= 2

    def factor_due(self, progress: Progress, is_newton: bool) -> float | None:
        """Return the factor on the objective's weight if the multipliers are due an update, and else `None`."""
        self._steps += 1
        if self._is_final and self._may_soften and not is_newton:
            self._may_soften = False
            return MULTIPLIERS.softening
        tolerance = MULTIPLIERS.final_tolerance if self._is_final else MULTIPLIERS.inner_tolerance
        change, is_solved = progress.change, progress.stationarity <= tolerance**2 * self._response * progress.change
        is_early = self._steps < MULTIPLIERS.least_steps and not is_newton
        if is_early or not (change > 0 and (is_solved or progress.is_stuck)):
            return None
        before, self._change = self._change, change
        is_slow = change > MULTIPLIERS.factor**2 * before
        least = self._least_shift * (MULTIPLIERS.newton_shift if is_newton else 1)
        may_fall = is_solved and progress.shifts > least**2 * progress.xx and not self._is_final
        may_fall = may_fall or self.only_multipliers_lag(progress)
        if not self.weight * MULTIPLIERS.weight_range > self._first_weight:
            return 1.0
        is_easy = is_newton and is_solved and self._steps <= MULTIPLIERS.easy_steps and not self._is_final
        if is_easy and self._system.has_costly_sets and change > MULTIPLIERS.easy_rate**2 * before:
            return MULTIPLIERS.factor
        return MULTIPLIERS.factor if is_slow and may_fall else 1.0

    def only_multipliers_lag(self, progress: Progress) -> bool:
        """Whether the steps have nothing left to do while the multipliers do. The length of x then misleads."""
        floor = max(progress.stationarity, self._system.eps**2 * progress.xx)
        return progress.is_stuck and MULTIPLIERS.exact_tolerance**2 * progress.change > floor

    def note_response(self, before: Progress, stationarity: float) -> None:
        """How much of a change in the shifts showed in the gradient. On an ill-conditioned problem, little does."""
        if not before.is_stuck and before.change > 0 and stationarity > 0:
            self._response = min(1.0, stationarity / before.change)

    def update_multipliers(self, elements: Sequence[Element], factor: float) -> None:
        self.weight, self._steps = factor * self.weight, 0
        with self._system.backend.one_launch():
            for element in elements:
                element.update_multipliers(factor)

"""With an objective, f is an augmented Lagrangian: the objective times a weight, plus the squared distances with each
row and set shifted by its multipliers. LIMAP's step minimises it, and the shifts are renewed along the way.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Duals
from gpuproj.methods.limap.parts import Part
from gpuproj.methods.limap.set_part import SetPart
from gpuproj.methods.limap.term_parts import NormPart, term_part
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.objectives import PlacedNorm

# At first the objective pulls x this part of a typical length away from the rows.
_FIRST_PULL = 0.03
# The shifts are renewed once the projected gradient is this part of what that would make it, and after so many steps.
_SOLVED, _LEAST_STEPS = 0.3, 3
# The objective's weight is multiplied by this if a renewal fails to take the change down to this part.
_FIRMER, _ENOUGH = 0.5, 0.5
# But not once the shifts are this short beside x: firmer rows only make the steps slow, and the multipliers noisy.
# Newton's method can take far firmer ones. Both limits fall for as long as the rows lag behind the multipliers.
_LEAST_SHIFT, _LEAST_NEWTON_SHIFT = 0.003, 1e-4
# Neither limit holds where steps stop at this part of the change, with so many roundings to spare.
_EASY, _CLEAR = 1e-2, 1.0
# Shifts that are this many times shorter still show rows that are too firm.
_TOO_FIRM = 10
# The weight stays within this factor of the first, beyond which one side is lost in the rounding of the other.
_RANGE = 1e10
# If so many steps do not bring a renewal, the rows are too stiff, and the weight is multiplied by this.
_STIFF_STEPS, _SOFTER = 150, 2.0
# Once only the bound lags, the shifts are held until the projected gradient is this part of the change.
_HELD = 1e-3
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
    """From the data alone, so that a factor on the objective changes no iterate."""
    xp, backend, zeros = system.xp, system.backend, 0 * x
    if length is None:
        sides = [xp.where(xp.isfinite(side), side, 0.0) for side in (system.lower, system.upper)]
        z = system.matrix.product(x)
        r = xp.minimum(xp.maximum(z, system.lower), system.upper) - z
        away = sum(
            (xp.sum(each.weights * each.residual(each.matrix.product(x)) ** 2) for each in system.sets),
            backend.dot(r, r),
        )
        box = xp.where(xp.isfinite(system.high - system.low), system.high - system.low, 0.0)
        away, *others = backend.read(
            *backend.total(sums=[away, sum(backend.dot(side, side) for side in sides)])[1], backend.dot(box, box)
        )
        away, typical = away + float(backend.dot(x, x)), min((size for size in others if size > _NOTHING), default=1.0)
        length = math.sqrt(away if away > _NOTHING * typical else typical)
    slopes = sum((term.slopes() for term in system.own_terms), zeros)
    curvatures = sum((term.curvatures() for term in system.own_terms), zeros)
    counts = xp.astype(xp.count_nonzero(curvatures), x.dtype)
    local = [xp.sum(xp.astype(slopes, xp.float64) ** 2), xp.sum(curvatures), counts]
    slope, curvature, count = backend.read(*backend.total(sums=local)[1])
    return Scales(length, math.sqrt(slope) + length * curvature / max(1, count) or 1.0)


class Lagrangian:
    def __init__(self, system: System, x: Array, warm: Duals | None) -> None:
        """`parts` are those of the sets and the terms, and `shift` is that of all rows at the last survey."""
        self._system, self._stack, self._steps, self._change = system, Stack(system), 0, math.inf
        self._solved, self._firmness, self._response = _SOLVED, 1.0, 1.0
        self._is_hurried = False
        self.scales = scales_of(system, x, warm.length if warm and warm.length else None)
        self.weight = self._first_weight = _FIRST_PULL * self.scales.length / self.scales.gradient
        rows = system.matrix.shape[0] + sum(each.matrix.shape[0] for each in system.sets)
        y, duals = system.backend.place.full(rows, 0, x.dtype), [None] * len(system.own_terms)
        if warm is not None:
            # Multipliers from the simplex come with no scales.
            growth = self.scales.gradient / warm.gradient if warm.gradient else 1.0
            self.weight, y = warm.weight / growth or self.weight, growth * warm.y
            duals = [None if dual is None else growth * dual for dual in warm.of_terms] or duals
        self.shift, of_sets = self._stack.split(self.weight * y)
        self._sets = [SetPart(system, each, own / each.weights) for each, own in zip(system.sets, of_sets, strict=True)]
        self._terms = [term_part(system, term, self.weight, u) for term, u in zip(system.own_terms, duals, strict=True)]
        self.parts: list[Part] = [*self._sets, *self._terms]

    def column_squares(self) -> Array:
        """The objective's share of the Hessian's diagonal."""
        system = self._system
        squares = system.backend.place.full(system.matrix.shape[1], 0, system.matrix.dtype)
        for term in system.own_terms:
            squares = squares + (
                term.column_squares if isinstance(term, PlacedNorm) else self.weight * term.curvatures()
            )
        return system.backend.total(squares)[0]

    def duals(self, x: Array, rows: Part) -> Duals:
        """Those that the parts showed at their last visit, which has to have been to x and on all rows."""
        y = self._stack.join(rows.y, [part.y for part in self._sets]) / -self.weight
        of_terms = [part.y / -self.weight if isinstance(part, NormPart) else None for part in self._terms]
        return Duals(x, y, of_terms, self.weight, *self.scales)

    def advise(self, inner: float, outer: float) -> None:
        """The two parts of the gap, over what is allowed: from steps not yet taken, and from shifts not yet right."""
        self._solved = _HELD if outer <= 1 / 2 < inner else _SOLVED
        if outer > max(inner, 1 / 2):
            self._firmness *= 2

    def seek_feasibility(self) -> None:
        """A limit is near, so a feasible point matters more than a bound. The rows get firmer at every renewal."""
        self._is_hurried = True

    def factor_due(self, progress: Progress, is_newton: bool) -> float | None:
        """After a step: if the shifts are to be renewed, the factor on the weight."""
        self._steps += 1
        if self._is_hurried:
            is_solved = self._steps >= _LEAST_STEPS and progress.stationarity <= _SOLVED**2 * progress.change
            return _FIRMER if is_solved and self.weight * _RANGE > self._first_weight else None
        change, is_solved = progress.change, progress.stationarity <= self._solved**2 * self._response * progress.change
        if self._steps >= (1 if is_newton else _LEAST_STEPS) and change > 0 and (is_solved or progress.is_stuck):
            least = (_LEAST_NEWTON_SHIFT if is_newton else _LEAST_SHIFT) / self._firmness
            xx = 0.0 if self.is_easy(progress) else progress.xx
            may_firm = progress.shifts > least**2 * xx and self.weight * _RANGE > self._first_weight
            if progress.shifts < (least / _TOO_FIRM) ** 2 * xx and self.weight < _RANGE * self._first_weight:
                self._change = math.inf
                return _SOFTER
            is_slow, self._change = change > _ENOUGH**2 * self._change, change
            return _FIRMER if is_slow and may_firm and is_solved and self._solved == _SOLVED else 1.0
        if self._steps >= _STIFF_STEPS and self.weight < _RANGE * self._first_weight:
            self._change, self._firmness = math.inf, max(1.0, self._firmness / _SOFTER)
            return _SOFTER
        return None

    def is_easy(self, progress: Progress) -> bool:
        """Whether the steps have nothing left to do while the shifts do. The length of x then misleads."""
        rounding = (_CLEAR * self._system.eps) ** 2 * progress.xx
        return progress.is_stuck and _EASY**2 * progress.change > max(progress.stationarity, rounding)

    def note_response(self, before: Progress, stationarity: float) -> None:
        """How much of a change in the shifts showed in the gradient. On an ill-conditioned problem, little does."""
        if not before.is_stuck and before.change > 0 and stationarity > 0:
            self._response = min(1.0, stationarity / before.change)

    def renew(self, parts: Sequence[Part], factor: float) -> None:
        self.weight, self._steps = factor * self.weight, 0
        for part in parts:
            part.renew(factor)

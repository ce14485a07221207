"""The iteration. Each item has a penalty σ of its own, and takes new multipliers whenever it is ready for them.

It minimises ½ (x − point)ᵀ M (x − point) plus σ times the penalties, as SSNAL does (Li, Sun and Toh, SIAM J. Optim. 28,
2018). Unlike the dual method it takes sets, and its number of steps hardly depends on the condition of the rows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gpuproj.backends.protocol import Backend, Pass
from gpuproj.helpers.arrays import Array, Namespace, of_items
from gpuproj.methods.batched_newton.equations import by_conjugate_gradients, by_factor, dot_pass
from gpuproj.methods.batched_newton.penalties import Misses, Penalty
from gpuproj.methods.item_metric import ItemMetric
from gpuproj.methods.step_lengths import bracketed_newton

# The multipliers are updated once the gradient is this part of what the update would change (Solodov and Svaiter).
_READY = 0.1
# Or once a step is this part of x, since rounding then keeps the gradient from falling.
_VANISHED = 1e-14
# A line search takes up to so many looks, and ends where the slope is this part of the first.
_LOOKS, _LEVEL = 12, 0.2
# Conjugate gradients get so many products for a step, or as many as all earlier steps took.
_FIRST_PRODUCTS = 150
# A step is at most so many times Newton's.
_LONGEST = 1e3
# An update with the largest penalty is a setback unless it cuts the squares of the misses to this part.
_PROGRESS = 0.25


class Schedule(NamedTuple):
    """Of the penalty."""

    first: Array
    most: Array
    """These two are columns."""
    growth: float
    """At each update."""


class NewtonMeasures(NamedTuple):
    """Each is a column with an entry for each item."""

    residual: Array
    """The violation if each row or set that has a multiplier has to be tight."""
    slackness: Array
    error: Array
    """The largest entry of the distance from x to where the Lagrangian is least."""
    x_size: Array
    objective: Array
    setbacks: Array
    """In a row. They are the sign of an item that has no solution."""


class BatchedNewton:
    measures: NewtonMeasures

    def __init__(
        self, backend: Backend, metric: ItemMetric, x: Array, away: Array, penalties: Sequence[Penalty],
        schedule: Schedule, has_factor: bool,
    ) -> None:  # fmt: skip
        """`away` is x less the point. The penalties are at x, with their multipliers over the first σ."""
        self._backend, self._metric, self._penalties, self._has_factor = backend, metric, penalties, has_factor
        self.x, self._away, self.steps, self.products = backend.xp.asarray(x, copy=True), away, 0, 0
        self._sigma, self._most, self._growth = schedule
        zeros = self._setbacks = self._last_squares = 0 * self._sigma
        self._length = zeros + math.inf
        for each in penalties:
            each.measure(zeros)
        self._measure()

    @property
    def y(self) -> Array:
        """The multipliers of all penalties, side by side."""
        return self._sigma * self._backend.xp.concat([each.force for each in self._penalties], axis=1)

    def keep(self, chosen: Array) -> None:
        """Go on with only those items."""
        xp = self._backend.xp
        vars(self).update({name: of_items(xp, value, chosen) for name, value in vars(self).items()})
        self._metric, self._penalties = self._metric.taken(xp, chosen), [p.taken(chosen) for p in self._penalties]
        self.measures = NewtonMeasures(*(xp.take(each, chosen, axis=0) for each in self.measures))

    def step(self) -> None:
        self._update()
        gradient = self._gradient()
        d = self._direction(-gradient)
        images = [each.matrix.products(d) for each in self._penalties]
        t = self._search(gradient, d, images)
        (self._length,) = self._backend.fused_items(_stepped, self.x, self._away, d, t, out=[self.x, self._away])
        for each, image in zip(self._penalties, images, strict=True):
            each.move(image, t)
        self.steps += 1
        self._measure()

    def _update(self) -> None:
        given = (
            self._length,
            self.measures.x_size,
            self._unsolved,
            self._squares,
            self._last_squares,
            self._setbacks,
            self._sigma,
            self._most,
        )
        is_due, growth, self._last_squares, self._setbacks = self._backend.item_scalars(
            _next_penalty, *given, self._growth
        )
        self._sigma = growth * self._sigma
        self._take_multipliers(is_due, growth)

    def _take_multipliers(self, is_due: Array, growth: Array) -> None:
        for each in self._penalties:
            each.update(is_due, growth)

    def _forces(self) -> Array:
        first, *others = (each.matrix.transposed_products(each.force) for each in self._penalties)
        return sum(others, first)

    def _gradient(self) -> Array:
        return self._metric.times(self._away) + self._sigma * self._forces()

    def _direction(self, right: Array) -> Array:
        terms = [(each.matrix, each.curvature(self._has_factor)) for each in self._penalties]
        given = self._backend, self._metric, terms, self._sigma, right
        if self._has_factor:
            return by_factor(*given)
        d, products = by_conjugate_gradients(*given, max(_FIRST_PRODUCTS, self.products))
        self.products += products
        return d

    def _search(self, gradient: Array, d: Array, images: Sequence[Array]) -> Array:
        """Find where the slope along d vanishes. It rises, and between its kinks it is nearly linear."""
        backend, xp = self._backend, self._backend.xp
        (slope,) = backend.fused_items(dot_pass, gradient, d)
        (own,) = backend.fused_items(dot_pass, d, self._metric.times(d))
        descent, t, *bracket = backend.item_scalars(_start, slope)
        for _ in range(_LOOKS):
            found = [each.slopes(image, t) for each, image in zip(self._penalties, images, strict=True)]
            rise, curvature = (sum(others, first) for first, *others in zip(*found, strict=True))
            t, moves, *bracket = backend.item_scalars(_look, descent, own, rise, curvature, self._sigma, t, *bracket)
            if not xp.any(moves > 0):
                break
        return t

    def _misses(self, penalties: Sequence[Penalty]) -> Misses:
        xp, (total, *others) = self._backend.xp, (each.misses for each in penalties)
        for squares, slackness, residual in others:
            total = Misses(total.squares + squares, total.slackness + slackness, xp.maximum(total.residual, residual))
        return total

    def _measure(self) -> None:
        misses, gradient = self._misses(self._penalties), self._gradient()
        given = gradient, self._metric.solved(gradient), self._away, self._metric.times(self._away), self.x
        self._unsolved, objective, error, x_size = self._backend.fused_items(_measured, *given)
        self._squares = misses.squares
        slackness = self._sigma * misses.slackness
        self.measures = NewtonMeasures(misses.residual, slackness, error, x_size, objective, self._setbacks)


def _stepped(xp: Namespace, x: Array, away: Array, d: Array, t: Array) -> Pass:
    # A direction that is not a number gets no step.
    step = xp.where(t > 0, t * d, 0 * x)
    return (x + step, away + step), (), (xp.abs(step),)


def _measured(xp: Namespace, gradient: Array, move: Array, away: Array, pull: Array, x: Array) -> Pass:
    return (), (gradient * move, away * pull / 2), (xp.abs(move), xp.abs(x))


def _next_penalty(
    xp: Namespace, length: Array, x_size: Array, unsolved: Array, squares: Array, last: Array, setbacks: Array,
    sigma: Array, most: Array, growth: Array,
) -> Sequence[Array]:  # fmt: skip
    """Return whether an item is due for an update, its penalty's growth, and its new record of squares and setbacks."""
    is_due = (unsolved <= _READY**2 * sigma * squares) | (length <= _VANISHED * x_size)
    is_setback = (sigma >= most) & (squares > _PROGRESS * last) & (last > 0)
    growth = xp.where(is_due, xp.minimum(most / sigma, growth), 1.0)
    setbacks = xp.where(is_due, xp.where(is_setback, setbacks + 1, 0.0), setbacks)
    return xp.where(is_due, 1 + 0 * sigma, 0.0), growth, xp.where(is_due, squares, last), setbacks


def _start(xp: Namespace, slope: Array) -> Sequence[Array]:
    """Return the descent, the first step and the bracket."""
    descent = xp.where(slope < 0, -slope, 0.0)
    t = xp.where(descent > 0, 1 + 0 * descent, 0.0)
    return descent, t, 0 * t, _LONGEST * t, 0 * t


def _look(
    xp: Namespace, descent: Array, own: Array, rise: Array, curvature: Array, sigma: Array, t: Array, *bracket: Array
) -> Sequence[Array]:
    """Return the next step, how far that is from this one, and the bracket. `own` is the distance's curvature."""
    rise, curvature = t * own + sigma * rise, own + sigma * curvature
    following, *narrower = bracketed_newton(xp, descent, rise, curvature, t, *bracket)
    following = xp.where(xp.abs(descent - rise) > _LEVEL * descent, following, t)
    return following, xp.abs(following - t), *narrower

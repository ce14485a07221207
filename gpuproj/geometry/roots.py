"""The search for a positive multiplier λ at which a sum over each run comes down to its limit."""

import math
from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

from gpuproj.geometry.runs import Runs
from gpuproj.geometry.searches import MOST_PROBES, Probe, Search, either, finite_or
from gpuproj.helpers.arrays import HOST, Array, Namespace, NativeArray, clip, ratio

# The sum has met its limit within this part of its terms.
_TOLERANCE = 1e-13
# The secant method leaves an error of about the product of its last two steps.
_LAST_STEPS = 1e-14
# A step is at least this times the cube of the one before.
_LEAST_STEP = 1e-4
# A bracket of log λ is closed at this width.
_CLOSED = 1e-12
# Of log λ, which keeps λ within float64's range.
_MOST_LEVEL = 690.0
# Where a look makes the host wait, it comes after so many probes.
_PROBES_A_READ = 4


class Root(Search):
    """The secant method on log λ, within a bracket. It starts from the last answer and the last slope.

    Its `summands` are the term at λ, which falls as λ grows; the size of that term; and the term at zero. If the sum
    at zero is within the limit, so is λ zero.
    """

    class State(NamedTuple):
        level: Any
        """log λ"""
        is_over: Any
        multiplier: Any
        total: Any
        """These two are the answer: λ, and the sum at zero."""
        limit: Any
        size: Any
        """What counts as a size of the sum, beside its terms."""
        low: Any
        high: Any
        excess: Any
        step: Any
        """The last excess of the sum over the limit, and the step that was taken from there."""
        slope: Any
        stride: Any
        """The longest step out of an open bracket."""

    levels = ("multiplier", "total")
    is_costly = is_compiled = True
    """The second is false if the summands call a user's functions."""

    def __init__(self, runs: Runs, data: Sequence[Array], limit: NativeArray, size: NativeArray) -> None:
        super().__init__(runs, limit=limit, size=size)
        self._data = [runs.xp.astype(each, runs.xp.float64, copy=False) for each in data]

    @cached_property
    def vectors(self) -> Array:
        return self.runs.xp.concat([self.runs.backend.place.full(0, 0, self.runs.xp.float64), *self._data])

    @staticmethod
    def start(xp: Namespace, state: Any) -> Any:
        zero, level = 0 * state.size, xp.where(xp.abs(state.level) < _MOST_LEVEL, state.level, 0.0)
        return state._replace(
            level=level, is_over=zero, low=zero - math.inf, high=zero + math.inf, step=zero, stride=zero + 1
        )

    @staticmethod
    def update(xp: Namespace, state: Any, probe: Probe) -> Any:
        excess, level = probe.number - state.limit, state.level
        # A NaN comes of a λ so small that something has overflowed.
        is_high = excess <= 0
        low, high = xp.where(is_high, state.low, level), xp.where(is_high, level, state.high)
        is_first, last = state.step == 0, xp.abs(state.step)
        chord = ratio(xp, xp.where(state.step > 0, state.excess - excess, excess - state.excess), last)
        slope = finite_or(xp, xp.where(is_first, state.slope, chord), 0.0)
        secant, short = ratio(xp, excess, slope), xp.minimum(last, 1.0)
        # After a long step the chord may be far steeper than the sum is here, and a tiny step would look like the end.
        least = xp.where(is_first, _CLOSED, _LEAST_STEP * short * short * short)
        secant = xp.where(is_high, xp.minimum(secant, -least), xp.maximum(secant, least))
        is_closed, longest = high - low < math.inf, xp.where(is_first, state.stride, last / 2)
        is_sound = (slope > 0) & (xp.abs(secant) <= longest) & (low <= level + secant) & (level + secant <= high)
        stride = xp.where(is_high, -state.stride, state.stride)
        step = xp.where(is_sound, secant, xp.where(is_closed, (low + high) / 2 - level, stride))

        is_inside, is_narrow = probe.total <= state.limit, high - low <= _CLOSED
        stays = is_inside | (xp.abs(excess) < _TOLERANCE * (probe.sum + state.size))
        is_last = is_sound & ~is_first & (xp.abs(secant) * last <= _LAST_STEPS)
        following = xp.where(stays, level, xp.where(is_narrow, high, clip(xp, level + step, -_MOST_LEVEL, _MOST_LEVEL)))
        is_over = stays | is_narrow | is_last | (following == level)
        return state._replace(
            level=following, is_over=xp.where(is_over, 1 + 0 * level, 0.0), total=probe.total, low=low, high=high,
            multiplier=xp.where(is_inside, 0.0, xp.exp(following)), excess=excess, step=following - level, slope=slope,
            stride=xp.where(is_sound, state.stride, 2 * state.stride),
        )  # fmt: skip

    def by_sorting(self, keys: Array) -> Sequence[Array]:
        """No order helps here, so there is only one form of the search."""
        return [self.runs.xp.asarray(each, copy=True) for each in self.runs.backend.search(self, keys)]

    def by_library(self, keys: Array) -> Sequence[Array]:
        self.table[...] = self._probed(keys)
        return self.found

    def _probed(self, keys: Array) -> Array:
        """Run the search and return the last states as a table."""
        runs, xp, backend, table = self.runs, self.runs.xp, self.runs.backend, self.table
        state = self.start(xp, self.State(*(table[k, :] for k in range(table.shape[0]))))
        if runs.count == 1 and backend.place is HOST:
            return self._probed_with_numbers(keys, self.State(*backend.read(*state)))
        for turn in range(1, 1 + MOST_PROBES):
            summands = self.summands(xp, state._replace(level=runs.spread(state.level)), keys, *self._data)
            number, size, total = map(runs.sum, summands)
            state = either(xp, state.is_over > 0, state, self.update(xp, state, Probe(number, size, total, 0, 0)))
            if (backend.reads_are_free or turn % _PROBES_A_READ == 0) and backend.read(xp.min(state.is_over))[0]:
                break
        return xp.stack(list(state))

    @classmethod
    def _probe(cls, xp: Namespace, keys: Array, level: Array, *data: Array) -> Any:
        return (), cls.summands(xp, SimpleNamespace(level=level), keys, *data), ()

    def _probed_with_numbers(self, keys: Array, state: State) -> Array:
        """The same for one run on the host, where arrays of one entry would take ten times as long."""
        xp, backend, probe = self.runs.xp, self.runs.backend, self._probe
        for _ in range(MOST_PROBES):
            arguments = keys, state.level, *self._data
            sums = backend.fused(probe, *arguments) if self.is_compiled else map(xp.sum, probe(xp, *arguments)[1])
            state = self.State(*backend.scalars(_updated, *sums, *state))
            if state.is_over:
                break
        return xp.asarray(state)[:, None]


def _updated(xp: Namespace, number: Array, size: Array, total: Array, *state: Array) -> Any:
    return Root.update(xp, Root.State(*state), Probe(number, size, total, 0, 0))

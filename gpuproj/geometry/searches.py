"""The levels that a projection needs from each run of a vector of keys: a norm, a threshold, a k-th largest.

Each has two forms. The reference sorts. A compiled backend instead probes the keys at one level after another, starting
from the last answer, which takes a few passes in one kernel. No verdict depends on that second form.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpuproj.geometry.runs import Runs, pick, row_max, running_sums
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, ratio

# Enough to halve any bracket of float64 values that arises to nothing. Most searches take two to six.
MOST_PROBES = 200
# A first step away from the last answer is so many times the distance that the gaps between keys there suggest.
_FIRST_STRIDE = 2.0
# Each further step is so many times as long. Beyond the last figure, the next goes past all keys.
_STRIDE_GROWTH, _LONGEST_STRIDE = 8.0, 200.0


class Probe(NamedTuple):
    """What a pass over a run finds at one level."""

    number: Any
    sum: Any
    """These two are of the keys above the level."""
    total: Any
    """The sum of all keys. A search may add up three `summands` of its own in place of these."""
    below: Any
    above: Any
    """The nearest key on each side, or an infinity. One at the level is below."""


class Search(ABC):
    """Its `State` is a named tuple of numbers. The first is the next level to probe, and the second if it is over.

    `start` and `update` are elementwise functions of that state.
    """

    State: ClassVar[Any]
    levels: ClassVar[tuple[str, ...]]
    """The fields that are the answer."""
    vector_count: ClassVar[int] = 0
    """Of the further vectors that its `summands` read beside the keys."""
    is_costly: ClassVar[bool] = False
    """Whether a probe takes far longer than reading the keys does."""

    def __init__(self, runs: Runs, **given: NativeArray) -> None:
        """The fields that stay as they are given, on the host and for each run."""
        self.runs, self._given = runs, given
        self.workspace: Any = None
        """For the backend."""

    @cached_property
    def table(self) -> Array:
        """The state of each run, as a column."""
        rows = [np.broadcast_to(self._given.get(name, 0.0), self.runs.count) for name in self.State._fields]
        table: Array = self.runs.backend.place.put(np.array(rows, float))
        return table

    @cached_property
    def found(self) -> list[Array]:
        """The rows of the `levels`."""
        return [self._row(name) for name in self.levels]

    @cached_property
    def vectors(self) -> Array:
        """The further vectors, end to end and in float64."""
        return self.runs.backend.place.full(0, 0, self.runs.xp.float64)

    def by_sorting(self, keys: Array) -> Sequence[Array]:
        """Find the levels by the reference form."""
        return self.runs.in_order(self.from_sorted, keys, *map(self._row, self._given))

    def by_library(self, keys: Array) -> Sequence[Array]:
        """Find the levels for a step, on a backend that compiles nothing."""
        return self.by_sorting(keys)

    @staticmethod
    def summands(xp: Namespace, state: Any, key: Array, *others: Array) -> Sequence[Array]:
        """Return what one entry adds to the three sums of a `Probe`."""
        is_above = key > state[0]
        return xp.where(is_above, 1.0, 0.0), xp.where(is_above, key, 0.0), key

    def _row(self, name: str) -> Array:
        return self.table[self.State._fields.index(name), :]

    @staticmethod
    def from_sorted(xp: Namespace, rows: Array, *given: Any) -> Sequence[Array]:
        raise NotImplementedError

    @staticmethod
    @abstractmethod
    def start(xp: Namespace, state: Any) -> Any:
        """Make the first state from that in which the last search ended, whatever its keys were."""

    @staticmethod
    @abstractmethod
    def update(xp: Namespace, state: Any, probe: Probe) -> Any: ...


class RootOfSum(Search):
    class State(NamedTuple):
        level: Any
        is_over: Any
        norm: Any

    levels = ("norm",)

    def by_sorting(self, keys: Array) -> Sequence[Array]:
        return [self.runs.xp.sqrt(self.runs.sum(keys))]

    @staticmethod
    def start(xp: Namespace, state: Any) -> Any:
        return state

    @staticmethod
    def update(xp: Namespace, state: Any, probe: Probe) -> Any:
        return state._replace(is_over=1.0, norm=xp.sqrt(probe.total))


class Threshold(Search):
    """The level that the keys exceed by `radius` in all, or zero, by Newton's method (Michelot); and their sum."""

    class State(NamedTuple):
        threshold: Any
        is_over: Any
        norm: Any
        radius: Any
        turn: Any
        number: Any

    levels = ("threshold", "norm")

    @staticmethod
    def from_sorted(xp: Namespace, rows: Array, *given: Any) -> Sequence[Array]:
        sums, counts = running_sums(xp, rows)[:, 1:], running_sums(xp, xp.ones_like(rows[:1, :]))[:, 1:]
        return xp.maximum(row_max(xp, (sums - given[0][:, None]) / counts), 0.0), row_max(xp, sums)

    @staticmethod
    def start(xp: Namespace, state: Any) -> Any:
        return state._replace(threshold=finite_or(xp, state.threshold, 0.0), turn=0.0, number=-1.0)

    @staticmethod
    def update(xp: Namespace, state: Any, probe: Probe) -> Any:
        # After the first step the level only rises, so a count that does not fall is the last.
        is_settled = (probe.number == state.number) | (state.turn > 1) & (probe.number > state.number)
        is_past_all, is_inside = (probe.number == 0) & (state.turn > 0), probe.total <= state.radius
        threshold = xp.where(
            is_past_all, state.threshold, xp.maximum(ratio(xp, probe.sum - state.radius, probe.number), 0.0)
        )
        threshold = xp.where(state.radius > 0, xp.where(is_inside, 0.0, threshold), probe.total)
        is_over = is_settled | is_past_all | is_inside | (state.radius == 0)
        return state._replace(
            threshold=threshold, is_over=is_over, norm=probe.total, turn=state.turn + 1, number=probe.number
        )


class Largest(Search):
    """The key of that `rank`, where the largest has rank 1; or `floor`, if that is more or there are too few keys."""

    class State(NamedTuple):
        level: Any
        is_over: Any
        rank: Any
        floor: Any
        low: Any
        edge: Any
        """The answer lies between these two, and at the end is the second."""
        many: Any
        few: Any
        """The keys from `low` up, and those above `edge`."""
        stride: Any

    levels = ("edge",)

    @staticmethod
    def from_sorted(xp: Namespace, rows: Array, *given: Any) -> Sequence[Array]:
        rank, floor = given
        key = pick(xp, rows, xp.minimum(rank, rows.shape[1])[:, None] - 1)[:, 0]
        return [xp.where(rank > rows.shape[1], floor, xp.maximum(key, floor))]

    @staticmethod
    def start(xp: Namespace, state: Any) -> Any:
        level = xp.maximum(finite_or(xp, state.level, 0.0), state.floor)
        return state._replace(level=level, low=-math.inf, edge=math.inf, many=math.inf, few=0.0, stride=_FIRST_STRIDE)

    @staticmethod
    def update(xp: Namespace, state: Any, probe: Probe) -> Any:
        """It interpolates between the counts at the ends of the bracket, and bisects if that did not halve it."""
        is_low, surplus = probe.number >= state.rank, probe.number - state.rank
        low = xp.where(is_low, probe.above, xp.where(surplus == -1, probe.below, state.low))
        edge = xp.where(is_low, xp.where(surplus == 0, probe.above, state.edge), xp.maximum(probe.below, state.floor))
        many, few = xp.where(is_low, probe.number, state.many), xp.where(is_low, state.few, probe.number)
        has_halved = 2 * (many - few) <= state.many - state.few
        inner = low + (edge - low) * xp.where(has_halved, ratio(xp, many - state.rank, many - few - 1), 0.5)
        gap = probe.above - probe.below
        step = xp.where(state.stride > _LONGEST_STRIDE, math.inf, state.stride * xp.abs(surplus + 0.5) * gap)
        level = xp.where(edge < math.inf, xp.where(low > -math.inf, inner, edge - step), low + step)
        level = xp.maximum(xp.where((level < edge) | (edge == math.inf), level, low), state.floor)
        is_over = ~((low < edge) & (state.floor < edge))
        # The next search starts midway between two keys, where the count is least likely to have changed.
        level = xp.where(is_over, finite_or(xp, probe.below + gap / 2, edge), level)
        return state._replace(
            level=level, is_over=is_over, low=low, edge=edge, many=many, few=few, stride=_STRIDE_GROWTH * state.stride
        )


def finite_or(xp: Namespace, value: Any, other: Any) -> Array:
    return xp.where(xp.abs(value) < math.inf, value, other)


def either(xp: Namespace, condition: Array, yes: Any, no: Any) -> Any:
    """`where`, for two states."""
    return type(yes)(*(a if a is b else xp.where(condition, a, b) for a, b in zip(yes, no, strict=True)))

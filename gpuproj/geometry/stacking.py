"""Sets or terms of one kind as one, on one map, so that a step costs the same calls however many there are."""

import copy
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuproj.geometry.maps import Differences, Gathered, Identity, Image
from gpuproj.geometry.primitives import LinearMap, Primitives
from gpuproj.geometry.ranges import Limits
from gpuproj.geometry.repeated import Repeated, RepeatedRuns
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.shared import copied_rows, whole_and_rows
from gpuproj.helpers.arrays import HOST, Array, NativeArray, is_operator, is_sparse
from gpuproj.helpers.matrices import identity_of, stacked_rows, stored_entries, with_scaled_columns

# On the host, a product with more entries than this takes longer than the calls around it, so it is not copied to join
# others. On a device the calls cost more, and the data has to be copied there anyway.
_MOST_COPIED_ENTRIES = 100_000


class Part(NamedTuple):
    """One set or one term. Those with the same `place` and `variant` are placed together, if their maps allow."""

    place: Callable[["Group"], Any]
    owner: Any
    """The user's constraint or term."""
    source: Any = None
    """Of its map: a checked matrix or operator or some rows of one, an `Image` for its differences, or
    `None` for x itself."""
    factor: float = 1.0
    """That of a term, or the sign of a limit."""
    variant: Hashable = None

    @property
    def is_stored(self) -> bool:
        whole = whole_and_rows(self.source)[0]
        return not (whole is None or isinstance(whole, tuple) or is_operator(whole))


class Setting(NamedTuple):
    """Where parts are placed, and for what problem."""

    backend: Primitives
    dtype: Any
    n: int
    tol: float = 0.0
    units: Array | None = None
    """The variables are `x / units`. Only stored maps can take that."""
    loaded: dict[Hashable, LinearMap] | None = None
    """The matrices so far, by `name_of`, so that none is loaded twice. It may start with A."""
    limits: Limits | None = None
    start: NativeArray = None
    """A point within the bounds, at which a user's function of x may first be called."""
    device: str | None = None
    """Where a user's functions expect tensors, if the problem came as those."""


class Group:
    def __init__(self, setting: Setting, parts: Sequence[Part]) -> None:
        self.setting, self.backend, self.dtype = setting, setting.backend, setting.dtype
        self.owners, self.factors = [part.owner for part in parts], np.array([part.factor for part in parts], float)
        self._sources, self._is_stored = [part.source for part in parts], parts[0].is_stored
        self._place = parts[0].place

    def placed(self) -> Any:
        found = self._place(self)
        found.group = self
        return found

    def repeated(self, items: int) -> "Group":
        """Return the same parts once for each item of a batch, on the map that is loaded already."""
        other, runs = copy.copy(self), RepeatedRuns(self.runs, items)
        other.owners, other.factors = self.owners * items, np.tile(self.factors, items)
        vars(other).update(runs=runs, matrix=Repeated(self.matrix, runs))
        return other

    @cached_property
    def runs(self) -> Runs:
        """The rows of each part."""
        source = self._sources[0]
        if isinstance(source, Image):
            return Runs(self.backend, [source.pixels] * len(self.owners), source.blocks)
        if source is None:
            return Runs(self.backend, [self.setting.n] * len(self.owners))
        return Runs(self.backend, [each.shape[0] for each in self._sources])

    @cached_property
    def matrix(self) -> LinearMap:
        """A source that several parts share is multiplied once."""
        backend, runs = self.backend, self.runs
        if not backend.has_sparse and self._is_stored:
            return self._load([copied_rows(each) for each in self._sources])
        wholes = {name_of(each): whole_and_rows(each)[0] for each in self._sources}
        base = self._load(list(wholes.values()))
        if isinstance(image := self._sources[0], Image):
            is_whole = runs.count == 1 and not image.channels
            return base if is_whole else Gathered(backend, base, np.tile(image.rows_by_block(), runs.count).ravel())
        if len(wholes) == runs.count and all(whole_and_rows(each)[1] is None for each in self._sources):
            return base
        sizes = [each.shape[0] for each in wholes.values()] if len(wholes) > 1 else []
        firsts = dict(zip(wholes, np.cumsum([0, *sizes]), strict=False))
        rows = np.repeat([firsts[name_of(each)] for each in self._sources], runs.sizes) + self._rows
        return Gathered(backend, base, rows)

    @cached_property
    def _rows(self) -> NativeArray:
        """Of each part, in its own whole source."""
        chosen = zip((whole_and_rows(each)[1] for each in self._sources), self.runs.sizes.tolist(), strict=True)
        return np.concatenate([np.arange(size) if rows is None else rows for rows, size in chosen])

    def _load(self, wholes: list[Any]) -> LinearMap:
        (backend, dtype, n, _, units, loaded, *_), first = self.setting, wholes[0]
        if first is None or isinstance(first, Image):
            return Identity(backend, n, dtype) if first is None else Differences(backend, first, dtype)
        loaded = {} if loaded is None or wholes[1:] or not backend.has_sparse else loaded
        if (name := name_of(first)) not in loaded:
            source = stacked_rows(backend.place, wholes)
            loaded[name] = backend.matrix(source if units is None else with_scaled_columns(source, units), dtype)
        return loaded[name]

    def ranges_by_bounds(self) -> list[Array]:
        """The least and the most that each row can be within the bounds, as far as that is easy to see."""
        backend, xp, limits = self.backend, self.backend.xp, self.setting.limits
        if limits is None:
            return [backend.place.full(self.runs.total, end, xp.float64) for end in (-np.inf, np.inf)]
        if self._sources[0] is None:
            return [self.runs.join([side] * self.runs.count, xp.float64) for side in (limits.low, limits.high)]
        return limits.by_bounds(backend, self.matrix, self.setting.units)

    def ranges(self) -> list[Array]:
        """The least and the most that each row can be at a solution, as far as the bounds and the rows of A show."""
        backend, xp, limits = self.backend, self.backend.xp, self.setting.limits
        least, most = self.ranges_by_bounds()
        if limits is None or any(name_of(each) != limits.name for each in self._sources):
            return [least, most]
        lower, upper = limits.of_rows(backend, self._rows)
        return [xp.maximum(least, lower), xp.minimum(most, upper)]

    def joined(self, name: str) -> Array:
        """The vector of that name that each owner has for its rows."""
        return self.runs.join([getattr(owner, name) for owner in self.owners], self.dtype)


def place_all(setting: Setting, parts: Sequence[Part]) -> list[Any]:
    """Place the parts in groups. Each result has the `positions` of its parts among all."""
    groups: dict[Hashable, list[int]] = {}
    for position, part in enumerate(parts):
        groups.setdefault((part.place, part.variant, _form(setting, part, position)), []).append(position)
    placed = [Group(setting, [parts[k] for k in each]).placed() for each in groups.values()]
    for each, positions in zip(placed, groups.values(), strict=True):
        each.positions = positions
    return placed


def by_part(stacks: Sequence[Any], pieces: Iterable[Iterable[Any]]) -> list[Any]:
    """Put the pieces of each stack back in the user's order."""
    found = {
        position: piece
        for each, own in zip(stacks, pieces, strict=True)
        for position, piece in zip(each.positions, own, strict=True)
    }
    return [found[position] for position in sorted(found)]


def name_of(source: NativeArray) -> Hashable:
    """The same for all rows of one matrix."""
    whole = whole_and_rows(source)[0]
    if whole is None or isinstance(whole, tuple):
        return whole
    return id(whole) if is_operator(whole) else identity_of(whole)


def _form(setting: Setting, part: Part, position: int) -> Hashable:
    """What maps must have in common to be stacked. Those that others may share are not copied for it."""
    backend, name, (whole, rows) = setting.backend, name_of(part.source), whole_and_rows(part.source)
    if not backend.has_sparse and (rows is not None or not part.is_stored):
        return "alone", position
    is_known = name in (setting.loaded or ()) or (setting.limits is not None and name == setting.limits.name)
    is_shared = backend.has_sparse and (rows is not None or is_known)
    if (
        part.is_stored
        and not is_shared
        and (backend.place is not HOST or stored_entries(whole) <= _MOST_COPIED_ENTRIES)
    ):
        return "sparse" if is_sparse(whole) else "dense"
    return ("shared", name) if backend.has_sparse else ("alone", position)

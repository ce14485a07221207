"""Sets or terms of one kind as one, on one map, so that a step costs the same calls however many there are."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuproj.geometry.maps import Differences, Gathered, Identity
from gpuproj.geometry.primitives import LinearMap, Primitives
from gpuproj.geometry.runs import Runs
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
    """Of its map: a checked matrix or operator, the shape of an image for its differences, or `None` for x itself."""
    factor: float = 1.0
    """That of a term, or the sign of a limit."""
    variant: Hashable = None

    @property
    def is_stored(self) -> bool:
        return not (self.source is None or isinstance(self.source, tuple) or is_operator(self.source))


class Setting(NamedTuple):
    """Where parts are placed, and for what problem."""

    backend: Primitives
    dtype: Any
    n: int
    tol: float = 0.0
    units: Array | None = None
    """The variables are `x / units`. Only stored maps can take that."""


class Group:
    def __init__(self, setting: Setting, parts: Sequence[Part]) -> None:
        self.setting, self.backend, self.dtype = setting, setting.backend, setting.dtype
        self.owners, self.factors = [part.owner for part in parts], np.array([part.factor for part in parts], float)
        self._sources, self._is_stored = [part.source for part in parts], parts[0].is_stored

    @cached_property
    def runs(self) -> Runs:
        """The rows of each part."""
        source = self._sources[0]
        if source is None or isinstance(source, tuple):
            return Runs(self.backend, [self.setting.n] * len(self.owners), len(source or [None]))
        return Runs(self.backend, [each.shape[0] for each in self._sources])

    @cached_property
    def matrix(self) -> LinearMap:
        """A source that several parts share is multiplied once."""
        backend, runs, source = self.backend, self.runs, self._sources[0]
        names = [_name(each) if backend.has_sparse else k for k, each in enumerate(self._sources)]
        distinct = dict(zip(names, self._sources, strict=True))
        if self._is_stored:
            source, units = stacked_rows(backend.place, list(distinct.values())), self.setting.units
            source = source if units is None else with_scaled_columns(source, units)
        if source is None:
            base: LinearMap = Identity(backend, self.setting.n, self.dtype)
        elif isinstance(source, tuple):
            base = Differences(backend, source, self.dtype)
        else:
            base = backend.matrix(source, self.dtype)
        if len(distinct) == len(names):
            return base
        sizes = dict(zip(names, runs.sizes.tolist(), strict=True))
        firsts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        rows = np.repeat([firsts[name] for name in names] - runs.starts[:-1], runs.sizes) + np.arange(runs.total)
        return Gathered(backend, base, np.add.outer(np.arange(runs.axes) * self.setting.n, rows).ravel())

    def joined(self, name: str) -> Array:
        """The vector of that name that each owner has for its rows."""
        return self.runs.join([getattr(owner, name) for owner in self.owners], self.dtype)


def place_all(setting: Setting, parts: Sequence[Part]) -> list[Any]:
    """Each result has the `positions` of its parts among all."""
    groups: dict[Hashable, list[int]] = {}
    for position, part in enumerate(parts):
        groups.setdefault((part.place, part.variant, _form(setting.backend, part, position)), []).append(position)
    placed = [parts[each[0]].place(Group(setting, [parts[k] for k in each])) for each in groups.values()]
    for each, positions in zip(placed, groups.values(), strict=True):
        each.positions = positions
    return placed


def by_part(stacks: Sequence[Any], pieces: Iterable[Iterable[Any]]) -> list[Any]:
    """In the user's order, from the pieces of each stack."""
    found = {
        position: piece
        for each, own in zip(stacks, pieces, strict=True)
        for position, piece in zip(each.positions, own, strict=True)
    }
    return [found[position] for position in sorted(found)]


def _name(source: NativeArray) -> Hashable:
    if source is None or isinstance(source, tuple):
        return source
    return id(source) if is_operator(source) else identity_of(source)


def _form(backend: Primitives, part: Part, position: int) -> Hashable:
    """What maps must have in common to be stacked."""
    if part.is_stored and (backend.place is not HOST or stored_entries(part.source) <= _MOST_COPIED_ENTRIES):
        return "sparse" if is_sparse(part.source) else "dense"
    return ("shared", _name(part.source)) if backend.has_sparse else ("alone", position)

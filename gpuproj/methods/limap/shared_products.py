"""One product for all the elements whose maps are rows of one matrix, on only the rows that any of them needs."""

from collections.abc import Sequence
from typing import Any

from gpuproj.backends.protocol import Matrix, Pass, Selection
from gpuproj.geometry.maps import Gathered, Identity, base_of
from gpuproj.helpers.arrays import Array, Namespace
from gpuproj.methods.limap.elements import Element, add_up
from gpuproj.methods.limap.working_set import WorkingSet, is_worth_selecting
from gpuproj.methods.system import System


class SharedProducts:
    """Its elements get the matrix's product in place of x, and pick their own rows from it.

    A row outside the working set keeps its value. It is inside its sides, so it adds nothing to f.
    """

    def __init__(self, system: System, matrix: Matrix, elements: Sequence[Element]) -> None:
        """The matrix has no scale."""
        self._system, self._backend, self.matrix, self.elements = system, system.backend, matrix, elements
        self.working_set, self._selected, self._share = WorkingSet(), matrix, system.empty(matrix.shape[1])
        self._image, self._total = system.empty(matrix.shape[0]), system.empty(matrix.shape[0])
        for element in elements:
            own = element.matrix
            scale = own.scale if isinstance(own, Matrix) and own.is_scaled else None
            whole = Identity(self._backend, matrix.shape[0], matrix.dtype, scale)
            element.step_map = own.on(whole) if isinstance(own, Gathered) else whole

    def refresh(self, x: Array) -> None:
        """Multiply by all rows, and keep to all until the next `select`."""
        self._selected, self._z = self.matrix, self.matrix.product(x)
        for element in self.elements:
            element.refresh(self._z)

    def set_direction(self, p: Array) -> None:
        image = self._image
        if self._selected is self.matrix:
            image = self.matrix.product(p, image)
        else:
            short = self._backend.indexed(self._selected.product(p, self._short), self._ranks)
            self._backend.fused(_where_used, self._is_used, short, out=[image])
        for element in self.elements:
            element.set_direction(image)

    def negative_gradient(self, out: Array | None = None) -> Array:
        total = add_up(self._backend, [element.negative_gradient() for element in self.elements], self._total)
        if self._selected is not self.matrix:
            self._backend.fused(_where_used, self._ones, self._backend.indexed(total, self._chosen), out=[self._short])
            total = self._short
        return self._selected.transposed(total, self._share if out is None else out)

    def candidates(self, distance: Array, violation: Array) -> list[Array]:
        """Mark the rows for the next working set, and return the values that the host has to read for `select`."""
        xp, self._member = self._system.xp, None
        if not is_worth_selecting(self.matrix, self.matrix.entries):
            return []
        before, margin = self.working_set.reach(self._system, self._z, distance, violation)
        # The first row is always in, so that no selection is empty.
        near = self._backend.place.arange(self.matrix.shape[0]) == 0
        for each in self.elements:
            moved = each.z - each.step_map.product(before)
            near = near | (each.step_map.transposed(xp.astype(each.within_reach(moved, margin), moved.dtype)) > 0)
        self._member, sizes = self.working_set.candidates(self._system, self.matrix, near)
        return sizes

    def select(self, sizes: Sequence[float], violation: float) -> None:
        xp, backend, member = self._system.xp, self._backend, self._member
        self.working_set = self.working_set.updated(self._z, member, sizes, self.matrix.entries, violation)
        if member is not None and self.working_set.member is not None:
            count = int(sizes[0])
            self._chosen, self._short = backend.indices(member, count), self._system.empty(count)
            self._selected = self.matrix.select(Selection(self._chosen, (0, count), int(sizes[1])))
            self._is_used, self._ones = xp.astype(member, self.matrix.dtype), xp.ones_like(self._short)
            self._ranks = xp.maximum(xp.cumulative_sum(xp.astype(member, xp.int64)) - 1, 0)


def shared_products(system: System, rows: Element, others: Sequence[Element]) -> list[SharedProducts]:
    """Make one for each matrix that several elements read, or that is large enough for a working set."""
    readers: dict[Any, list[Element]] = {}
    for element in (rows, *others):
        if isinstance(base := base_of(element.matrix), Matrix):
            readers.setdefault(base.identity, []).append(element)
    found = []
    for *first, last in readers.values():
        base = base_of(last.matrix)
        assert isinstance(base, Matrix)
        may_select = last.may_be_inactive or isinstance(last.matrix, Gathered)
        if first or (last is not rows and may_select and is_worth_selecting(base, base.entries)):
            found.append(SharedProducts(system, base, [*first, last]))
    return found


def _where_used(xp: Namespace, is_used: Array, values: Array) -> Pass:
    return (xp.where(is_used > 0, values, 0.0),), (), ()

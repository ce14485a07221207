"""The data of a batch's items: as it was read, and as the methods and the verifier see it."""

from typing import Any, NamedTuple

from gpuproj.backends.protocol import Backend
from gpuproj.helpers.arrays import Array, Namespace, Place, clip, of_items
from gpuproj.methods.item_metric import ItemMetric
from gpuproj.run.batch.rows import ItemRows
from gpuproj.run.batch.sets import ItemSets


class ItemData(NamedTuple):
    """In float64. Each vector has a row for each item, or is one that all share."""

    points: Array
    lower: Array
    upper: Array
    low: Array
    high: Array
    start: Array | None = None
    """Multipliers, as a result has them."""
    weights: Array | None = None
    """A diagonal metric."""
    matrices: Array | None = None
    """One for each item, in place of A."""
    linearised_at: Array | None = None
    penalty: Array | None = None
    """For a backward pass: where the derivative of the sets' projection is taken, and the σ that it is taken for."""

    def part(self, items: slice, place: Place) -> "ItemData":
        own: list[Any] = [each if each is None or each.ndim == 1 else each[items, ...] for each in self]
        placed: list[Any] = [None if each is None else place.put(each) for each in own]
        return ItemData(*placed)


class Multipliers(NamedTuple):
    """Each has a row for each item."""

    of_rows: Array
    """For rows of length 1."""
    of_bounds: Array | None = None
    """With a diagonal metric these follow from the others, and may be left out."""
    of_sets: Array | None = None
    """Stack by stack."""

    def taken(self, xp: Namespace, chosen: Array) -> "Multipliers":
        return Multipliers(*(of_items(xp, each, chosen) for each in self))


class ItemProblems(NamedTuple):
    """Some items on a backend, in the user's units."""

    backend: Backend
    points: Array
    lower: Array
    upper: Array
    low: Array
    high: Array
    rows: ItemRows
    metric: ItemMetric
    sets: ItemSets

    def taken(self, chosen: Array) -> "ItemProblems":
        """The indices ascend, so nothing is copied if they are all."""
        xp = self.backend.xp
        if chosen.shape[0] == self.points.shape[0]:
            return self
        points, lower, upper, low, high = (of_items(xp, each, chosen) for each in self[1:6])
        parts = self.rows.taken(xp, chosen), self.metric.taken(xp, chosen), self.sets.taken(chosen)
        return ItemProblems(self.backend, points, lower, upper, low, high, *parts)

    def bound_multipliers(self, y: Multipliers) -> Array:
        """Return those of y, or else the best for its others. With a dense metric, zero has to do."""
        if y.of_bounds is not None:
            return y.of_bounds
        if self.metric.matrix is not None:
            return self.backend.xp.zeros_like(self.points)
        g = self.sets.add_transposed(self.rows.unit.transposed_products(y.of_rows), y.of_sets)
        v = self.points - self.metric.solved(g)
        return self.metric.times(v - clip(self.backend.xp, v, self.low, self.high))

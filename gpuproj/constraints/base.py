"""What every convex constraint offers to the solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

from gpuproj.helpers.arrays import Array, Place, along_rows, is_sparse
from gpuproj.helpers.matrices import least_entries, tolerance_scale


class Linearisation(NamedTuple):
    """k constraints at one point: their values g(x), and a subgradient of each as the rows of a k × n matrix."""

    values: Array
    gradients: Array
    side: float = 0.0
    """The limit that was subtracted to give g. Like the side of a row, it makes a large limit's tolerance relative."""

    def norms(self, xp: Any) -> Array:
        rows = self.gradients
        if is_sparse(rows):
            return xp.sqrt(xp.reshape(xp.asarray(rows.multiply(rows).sum(axis=1)), (-1,)))
        return xp.sqrt(along_rows(xp.sum, rows * rows))

    def distances(self, xp: Any, norms: Array) -> Array:
        """g / ‖∇g‖, and g itself where the gradient is zero."""
        return xp.maximum(self.values, 0.0) / xp.where(norms == 0, 1.0, norms)

    def violations(self, xp: Any, norms: Array) -> Array:
        """By the rule for a row, with the gradient as its entries."""
        return self.distances(xp, xp.maximum(tolerance_scale(xp, norms, least_entries(self.gradients)), self.side))


Lineariser: TypeAlias = Callable[[Array], Linearisation]


class Products(Protocol):
    def product(self, x: Array) -> Array: ...

    def transposed(self, y: Array) -> Array: ...


class Workplace(Protocol):
    """The part of a backend that a constraint needs."""

    place: Place

    def matrix(self, A: Array, dtype: Any) -> Products: ...


class Constraint(ABC):
    name: str
    size: int | None = None
    """The number of variables, if the constraint fixes it."""
    data: Array = None
    """An array of the constraint's own, which tells where a problem without A lives."""
    entries: int = 0
    """Those of the constraint's own matrix, which count towards a pass."""

    @abstractmethod
    def bind(self, backend: Workplace, dtype: Any) -> Lineariser:
        """Move the data to the backend, and return the function that linearises the constraint at a point."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}(name={self.name!r})"

"""What every constraint offers to the solver."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

from gpuproj.geometry.primitives import LinearMap, Primitives, mean_square_row
from gpuproj.geometry.variables import OnVariables
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, along_rows, clip, is_sparse, largest
from gpuproj.helpers.matrices import ENTRY_RANGE, least_entries, tolerance_scale


class Linearisation(NamedTuple):
    """k constraints at one point: their values g(x), and a subgradient of each as the rows of a k × n matrix."""

    values: Array
    gradients: NativeArray
    side: Operand = 0.0
    """The limit that was subtracted to give g. Like the side of a row, it makes a large limit's tolerance relative."""
    members: tuple[Array, Array] | None = None
    """The excess and the violation of each of its members, for a constraint that has a rule of its own."""

    def norms(self, xp: Namespace) -> Array:
        rows = self.gradients
        if is_sparse(rows):
            return xp.sqrt(xp.reshape(xp.asarray(rows.multiply(rows).sum(axis=1)), (-1,)))
        return xp.sqrt(along_rows(xp.sum, rows * rows))

    def distances(self, xp: Namespace, norms: Array) -> Array:
        """g / ‖∇g‖, and g itself where the gradient is zero."""
        return xp.maximum(self.values, 0.0) / xp.where(norms == 0, 1.0, norms)

    def violations(self, xp: Namespace, norms: Array) -> Array:
        """By the rule for a row, with the gradient as its entries."""
        if self.members is not None:
            return self.members[1]
        return self.distances(xp, xp.maximum(tolerance_scale(xp, norms, least_entries(self.gradients)), self.side))


class Placed(ABC):
    """A constraint on a backend. The paper's methods and the verifier see only its linearisation."""

    name: str

    @abstractmethod
    def linearise(self, x: Array) -> Linearisation: ...

    def as_sets(self) -> tuple["PlacedSet", ...]:
        """Itself, if it has a projection."""
        return ()


class PlacedSet(Placed):
    """`matrix @ x` lies in a closed set. LIMAP sees the map, the projection and the support function."""

    is_convex = True
    side = 0.0
    has_faces = False
    """Whether the multipliers are limited by more than their signs."""

    def __init__(self, backend: Primitives, matrix: LinearMap) -> None:
        self.backend, self.xp, self.matrix = backend, backend.xp, matrix

    def as_sets(self) -> tuple["PlacedSet", ...]:
        return (self,)

    @abstractmethod
    def residual(self, z: Array) -> Array:
        """The projection of z onto the set, less z."""

    @abstractmethod
    def support(self, y: Array) -> Array:
        """Terms that add up to the most that yᵀz can be in the set, for an `admissible` y."""

    @abstractmethod
    def recession(self) -> "PlacedSet":
        """The directions in which the set goes on for ever."""

    @abstractmethod
    def excess(self, z: Array) -> Array:
        """A convex function of z, in the user's units, that is positive outside the set."""

    def narrowed(self) -> "PlacedSet":
        """For a recession cone: one slightly inside it, if it is curved."""
        return self

    def holds_ray(self, z: Array, sizes: Array, tolerance: float) -> Array:
        """For a recession cone: whether z is in it, if each entry may be off by a `tolerance` part of its size."""
        return self.xp.all(self.xp.abs(self.residual(z)) <= tolerance * sizes)

    def outward(self, z: Array) -> Array:
        """A subgradient of `excess`."""
        raise NotImplementedError

    def price(self, y: Array) -> Array:
        """How fast the support grows as the limit is eased."""
        return self.xp.sum(self.xp.abs(y))

    @cached_property
    def weights(self) -> Operand:
        """Of the squared distance, such that a typical row of the map counts as a unit row."""
        return 1 / mean_square_row(self.backend, self.matrix)

    @cached_property
    def row_norms(self) -> Array:
        return self.matrix.row_norms()

    @cached_property
    def column_squares(self) -> Array:
        return self.matrix.column_squares(
            self.backend.place.full(self.matrix.shape[0], 0, self.matrix.dtype) + self.weights
        )

    def admissible(self, y: Array) -> Array:
        """The nearest multipliers whose support is finite: the polar of the recession cone."""
        return -self.recession().residual(y)

    def relaxed(self) -> "PlacedSet":
        """A convex set around this one, with the same map."""
        return self if self.is_convex else Slab(self.backend, self.matrix, -math.inf, math.inf)

    def error(self, z: Array) -> Array:
        """About the violation, with no product."""
        return self.xp.maximum(self.excess(z), 0.0) / self.unit

    @cached_property
    def unit(self) -> float:
        """What an excess is measured against: the side, or a typical row of the map."""
        return max(self.side, min(math.pow(self.weights, -0.5), ENTRY_RANGE))

    def linearise(self, x: Array) -> Linearisation:
        z = self.matrix.product(x)
        gradient = self.matrix.transposed(self.outward(z))
        return Linearisation(self.xp.reshape(self.excess(z), (1,)), gradient[None, :], self.side)


class Slab(PlacedSet):
    """Every entry lies between two sides. It serves as a recession cone, so each side is zero or infinite."""

    def __init__(self, backend: Primitives, matrix: LinearMap, lower: Operand, upper: Operand) -> None:
        super().__init__(backend, matrix)
        self._sides = lower, upper

    def residual(self, z: Array) -> Array:
        return clip(self.xp, z, *self._sides) - z

    def support(self, y: Array) -> Array:
        return 0 * y

    def recession(self) -> PlacedSet:
        return self

    def excess(self, z: Array) -> Array:
        return largest(self.xp, self.xp.abs(self.residual(z)))


class Constraint(OnVariables, ABC):
    name: str
    size: int | None = None
    """The number of variables, if the constraint fixes it."""
    data: NativeArray = None
    """An array of the constraint's own, which tells where a problem without A lives."""
    tensor_device: str | None = None
    """Where its data was, if that came as tensors."""
    entries: int = 0
    """Those of the constraint's own matrix, which count towards a pass."""

    is_convex = True
    has_projection = True

    @abstractmethod
    def bind(self, backend: Primitives, dtype: Any, n: int, tol: float) -> list[Placed]:
        """Move the data to the backend, for a problem of n variables. A limit on both sides makes two sets."""

    def on_tensors(self, device: str) -> "Constraint":
        """The same for a problem that came as tensors, which a user's own functions then get."""
        return self

    def require_constraint(self, name: str) -> None:
        """Raise if this object is meant as something else."""
        return

    def __repr__(self) -> str:
        return f"{type(self).__name__}(name={self.name!r})"

"""What every constraint offers to the solver."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuproj.constraints.gradients import gradients
from gpuproj.geometry.block import Block
from gpuproj.geometry.primitives import LinearMap, Primitives
from gpuproj.geometry.projection import OntoBox, Projection, in_units
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.stacking import Part
from gpuproj.geometry.variables import OnVariables
from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Operand, along_rows, clip, is_sparse
from gpuproj.helpers.matrices import ENTRY_RANGE, least_entries, tolerance_scale


class Linearisation(NamedTuple):
    """k constraints at one point: their values g(x), and a subgradient of each as the rows of a k × n matrix."""

    values: Array
    gradients: NativeArray
    side: Operand = 0.0
    """The limit that was subtracted to give g. Like the side of a row, it makes a large limit's tolerance relative."""
    members: tuple[Array, Array] | None = None
    """The excess and the violation of each of its members, for a constraint that has a rule of its own."""
    parts: Runs | None = None
    """Which of the members, or else of the values, belong to each set of a stack."""

    def norms(self, xp: Namespace) -> Array:
        rows = self.gradients
        if is_sparse(rows):
            return xp.sqrt(xp.reshape(xp.asarray(rows.multiply(rows).sum(axis=1)), (-1,)))
        return xp.sqrt(along_rows(xp.sum, rows * rows))

    def distances(self, xp: Namespace, norms: Array) -> Array:
        """g / ‖∇g‖, and g itself where the gradient is zero."""
        return xp.maximum(self.values, 0.0) / xp.where(norms == 0, 1.0, norms)

    def violations(self, xp: Namespace, norms: Array) -> Array:
        """Measure each by the rule for a row, with the gradient as its entries."""
        if self.members is not None:
            return self.members[1]
        return self.distances(xp, xp.maximum(tolerance_scale(xp, norms, least_entries(self.gradients)), self.side))


class Placed(ABC):
    """Constraints of one kind on a backend. The paper's methods and the verifier see only their linearisation."""

    positions: Sequence[int] = ()
    """Of each, among all the parts of the user's constraints."""
    names: Sequence[str] = ()
    has_conic_form = False
    is_relaxation = False
    """Whether it stands in for a set that is not convex."""
    of_term: int | None = None
    """If it is none of the user's constraints but the domain of a term: the position of that among the placed ones."""

    @abstractmethod
    def linearise(self, x: Array) -> Linearisation: ...

    def as_sets(self) -> tuple["PlacedSet", ...]:
        """Itself, if it has a projection."""
        return ()

    def squared_distance(self, xp: Namespace, x: Array) -> Array:
        """Return its share of the sum that the compromise point has least of."""
        at_x = self.linearise(x)
        return xp.sum(at_x.distances(xp, at_x.norms(xp)) ** 2)


class PlacedSet(Block, Placed):
    """Each of the `parts` of `matrix @ x` lies in a closed set. LIMAP sees the map, the projection and the support."""

    is_convex = True
    slows_limap = False
    """Whether LIMAP takes several times its usual steps beside it."""
    projection_time = 0.0
    """The nanoseconds that its projection takes beyond a few passes."""

    def __init__(self, backend: Primitives, matrix: LinearMap, parts: Runs | None, sides: NativeArray = 0.0) -> None:
        """`sides` is on the host, with the size of each set's limit."""
        super().__init__(backend, matrix, parts)
        self._sides = np.broadcast_to(sides, self.parts.count)

    def as_sets(self) -> tuple["PlacedSet", ...]:
        return (self,)

    @cached_property
    @abstractmethod
    def projection(self) -> Projection: ...

    def residual(self, z: Array) -> Array:
        """The projection of z onto the sets, less z."""
        return self.projection.residual(z)

    @abstractmethod
    def support_terms(self, y: Array) -> tuple[Array, Array | None]:
        """`support`, as a term for each row and perhaps one more for each set."""

    def support(self, y: Array) -> Array:
        """Terms that add up to the most that yᵀz can be in the sets, for an `admissible` y."""
        of_rows, of_sets = self.support_terms(y)
        return of_rows if of_sets is None else self.xp.concat([of_rows, of_sets])

    @abstractmethod
    def recession(self) -> "PlacedSet":
        """The directions in which the sets go on for ever."""

    def excess(self, z: Array) -> Array:
        """Return, for each set, a convex function of z in the user's units that is positive outside it."""
        raise NotImplementedError

    def outward(self, z: Array) -> Array:
        """Subgradients of those, one after another."""
        raise NotImplementedError

    def away(self, z: Array) -> Array:
        """Return a direction that takes each tight limit of a set past its side, from a z on its boundary."""
        return self.projection.offset(z)

    def narrowed(self) -> "PlacedSet":
        """Return a recession cone slightly inside this one, if this one is curved."""
        return self

    def holds_ray(self, z: Array, sizes: Array, tolerance: float) -> Array:
        """Say whether z is in this recession cone, if each entry may be off by a `tolerance` part of its size."""
        return self.xp.all(self.xp.abs(self.residual(z)) <= tolerance * sizes)

    def price(self, y: Array) -> Array:
        """How fast the support grows as each set's limit is eased."""
        return self.parts.sum(self.xp.abs(y))

    @cached_property
    def unit(self) -> Operand:
        """What an excess is measured against: the side, or a typical row of the map."""
        return self.parts.each(self._units, self.matrix.dtype)

    @cached_property
    def _units(self) -> NativeArray:
        return np.maximum(self._sides, np.minimum(np.sqrt(self._mean_squares), ENTRY_RANGE))

    @cached_property
    def _recession(self) -> "PlacedSet":
        return self.recession()

    def admissible(self, y: Array) -> Array:
        """The nearest multipliers whose support is finite: the polar of the recession cone."""
        return -self._recession.residual(y)

    def relaxed(self) -> "PlacedSet":
        """Convex sets with the same map, which hold every solution of the problem."""
        return self

    def restricted(self) -> "PlacedSet":
        """Convex sets with the same map, whose multipliers are those of a point that is only the best nearby."""
        return self

    def dropped(self) -> "PlacedSet":
        """Return itself if it is convex, and else sets with the same map that limit nothing."""
        return self

    def squared_distance(self, xp: Namespace, x: Array) -> Array:
        return xp.sum(self.weights * self.residual(self.matrix.product(x)) ** 2)

    def errors(self, z: Array) -> Operand:
        """Estimate for each row the violation of its set, with no product."""
        return self.parts.on_all_axes(in_units(self.xp, self.projection.excesses(z), self.unit))

    def linearise(self, x: Array) -> Linearisation:
        xp, parts, z = self.xp, self.parts, self.matrix.product(x)
        excess, sides = self.excess(z), self.backend.place.put(+self._sides, z.dtype)
        if self.backend.reads_are_free and parts.count == 1 and float(excess[0]) <= 0:
            # The gradient of a set that is met counts for nothing.
            return Linearisation(excess, xp.zeros_like(x)[None, :], sides, parts=self.members)
        return Linearisation(excess, gradients(self.matrix, parts, self.outward(z)), sides, parts=self.members)

    @cached_property
    def members(self) -> Runs:
        """What the report counts for each set. By default that is the set itself."""
        return Runs(self.backend, np.ones(self.parts.count))

    def _each(self, values: NativeArray) -> Array:
        """Bring a number for each set from the host."""
        found: Array = self.backend.place.put(np.array(values, float), self.matrix.dtype)
        return found

    def _slab(self, lower: Operand, upper: Operand) -> "PlacedSet":
        return Slab(self.backend, self.matrix, lower, upper, self.parts)


class Slab(PlacedSet):
    """Every entry lies between two sides. It serves as a recession cone, so each side is zero or infinite."""

    def __init__(
        self, backend: Primitives, matrix: LinearMap, lower: Operand, upper: Operand, parts: Runs | None = None
    ) -> None:
        super().__init__(backend, matrix, parts)
        self._lower, self._upper = lower, upper

    @cached_property
    def projection(self) -> Projection:
        return OntoBox(self.parts, None, OntoBox.At(self._lower, self._upper))

    def residual(self, z: Array) -> Array:
        return clip(self.xp, z, self._lower, self._upper) - z

    def support_terms(self, y: Array) -> tuple[Array, None]:
        return 0 * y, None

    def recession(self) -> PlacedSet:
        return self


class Constraint(OnVariables, ABC):
    name: str
    is_convex = True
    has_projection = True

    @abstractmethod
    def as_parts(self) -> list[Part]:
        """List its sets. A limit on both sides makes two, and a map with no rows none."""

    @property
    def _has_derivative(self) -> bool:
        """Whether its projection is gpuproj's own, with a known derivative. A batch and the layer need that."""
        # A user's function is stacked with no other, which a variant of its own ensures.
        return self.is_convex and self.has_projection and all(type(p.variant) is not object for p in self.as_parts())

    def on_tensors(self, device: str) -> "Constraint":
        """The same for a problem that came as tensors, which a user's own functions then get."""
        return self

    def require_constraint(self, name: str) -> None:
        """Raise if this object is meant as something else."""
        return

    def __repr__(self) -> str:
        return f"{type(self).__name__}(name={self.name!r})"

"""How terms add up to an objective, and what a term offers to the solver."""

import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self, TypeVar

from gpuproj.constraints.base import PlacedSet
from gpuproj.geometry.block import Block
from gpuproj.geometry.primitives import LinearMap, Primitives, absolute
from gpuproj.geometry.projection import Proximal
from gpuproj.geometry.separable import Separable
from gpuproj.geometry.stacking import Part, Setting, place_all
from gpuproj.geometry.variables import OnVariables
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Operand

Element = TypeVar("Element", covariant=True)
Kind = TypeVar("Kind")


class Elements(Protocol[Element]):
    """The ways in which LIMAP can minimise a term. The first serves any term, and the others are quicker for some."""

    def proximal(self, term: Any) -> Element: ...

    def squared_distances(self, term: Any) -> Element: ...

    def quadratic(self, term: Any) -> Element: ...

    def smooth_loss(self, term: Any) -> Element: ...

    def gradient(self, term: Any) -> Element: ...


class PlacedTerm(Block):
    """A convex function `h(matrix @ x) + costᵀx` on a backend, with its factor.

    Its multipliers are the slopes of the tangents of h. `loss.py` derives all of this from a few formulas.
    """

    has_map = True
    """If not, the matrix is the identity, and the term is no more than its `cost` and its `separable` part."""
    is_smooth = False
    """Whether LIMAP follows its gradient. Otherwise it uses the `proximal` map, and keeps multipliers for the term."""
    cost: Operand = 0.0
    constant: Operand = 0.0
    contact: Array | None = None
    """For a user's function: the rest of its tangent, and the point at which that touches, times the factor."""
    is_linear = False
    is_convex = True
    is_steep = False
    """Whether its slope may grow much faster than linearly, as an exponential's does."""
    largest_targets: Operand = 0.0
    """For each row, the largest target of its term."""
    needs_domain = False
    """Whether the bounds let z leave the interval outside which h is infinite."""

    def as_element(self, elements: Elements[Element]) -> Element:
        """Choose how LIMAP minimises it."""
        return elements.proximal(self)

    def proximal(self) -> Proximal:
        """Return a new proximal map of h, for the `weights`."""
        raise NotImplementedError

    @cached_property
    def column_norms(self) -> Array:
        return self.xp.sqrt(self.matrix.column_squares(self._full(1)))

    @abstractmethod
    def value(self, x: Array, z: Array | None) -> Array:
        """Return the term's value at x, given `z = matrix @ x`."""

    def image(self, x: Array) -> Array | None:
        return self.matrix.product(x) if self.has_map else None

    @abstractmethod
    def tangent(self, x: Array) -> Array | None:
        """The multipliers of the tangent at x."""

    def domain(self) -> PlacedSet:
        """Return the set outside which it is infinite, if it `needs_domain`."""
        raise NotImplementedError

    def outside(self, z: Array) -> Array:
        """Return the distance of each entry from the domain. The value is taken at the nearest point of that."""
        return 0 * z

    def extent(self, u: Array) -> Operand:
        """The sizes of the variables at which `support` multiplies by the matrix, and so rounds."""
        return 0.0

    def slope_sizes(self, u: Array) -> Array:
        """Return, for each variable, the size of what the tangent's slope is made of."""
        if self.matrix.has_rows:
            return absolute(self.matrix).transposed(self.backend.xp.abs(u))
        return self.column_norms * self.backend.xp.sqrt(self.backend.dot(u, u))

    def overshoot(self, u: Array) -> Array:
        """Return the factor by which the multipliers are too long to be admissible. It may be less than 1."""
        return 0 * self.backend.xp.sum(u[:0])

    @abstractmethod
    def gain(self, x: Array, z: Array, u: Array, part: float, error: Array) -> Array:
        """How much nearer to its tangent the term would be at x, if each target could move by a `part` of itself.

        Each entry of z may be wrong by its `error` too.
        """

    def separable(self) -> Separable | None:
        """Return its curved part, if that is a sum over the variables which a bound can keep as it is."""
        return None

    @abstractmethod
    def fixed_value(self, x: Array, is_fixed: Array) -> Operand:
        """The summands that depend on no variable but the fixed ones."""

    @abstractmethod
    def slopes(self) -> Operand:
        """Estimate, for each variable, how fast the part of the term that does not curve can change with it."""

    def squared_move(self, x: Array) -> Operand:
        """Estimate the squared distance by which it would move x, if its data tells that."""
        return 0.0

    def curvatures(self) -> Operand:
        """The most that each diagonal entry of the Hessian can be."""
        return 0.0

    def flat_along(self) -> list[tuple[LinearMap, Operand, Operand]]:
        """Maps, with sides that a ray has to keep to if the term is to grow no faster than linearly along it."""
        return []

    @abstractmethod
    def far_slope(self, ray: Array) -> tuple[Operand, Operand]:
        """The slope far out along such a ray, and the sum of the sizes of what was added up for it."""

    def keeps_falling(self, ray: Array) -> bool:
        """Say whether it is known to lie ever lower along a ray on which its far slope is zero."""
        return False


class GradientTerm(PlacedTerm):
    """A term whose gradient LIMAP can ask for at any z."""

    is_smooth = is_steep = True
    has_curvatures = False
    """Whether its Hessian is the diagonal that `curvatures_at` gives."""

    def as_element(self, elements: Elements[Element]) -> Element:
        return elements.gradient(self)

    @abstractmethod
    def slopes_at(self, z: Array) -> Array:
        """Return the gradient of h."""

    def curvatures_at(self, z: Array) -> Array:
        return 0 * z


class Summand:
    """Terms add, and take a factor of at least zero."""

    # So that a NumPy number on the left leaves the product to `__rmul__`.
    __array_ufunc__ = None

    def as_objective(self) -> "Objective":
        raise NotImplementedError

    def __add__(self, other: object) -> "Objective":
        # The built-in `sum` starts from zero.
        if isinstance(other, int) and other == 0:
            return self.as_objective()
        if not isinstance(other, Summand):
            return NotImplemented
        own, theirs = self.as_objective(), other.as_objective()
        return Objective(own.terms + theirs.terms, own.constant + theirs.constant)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Objective":
        if isinstance(factor, numbers.Real) and float(factor) < 0:
            raise ValueError(
                f"a term's factor cannot be negative, as {factor!r} is: to maximise cᵀx, minimise Linear(-c)"
            )
        factor, own = checks.real_number("a term's factor", factor, closed=True), self.as_objective()
        return Objective(tuple((factor * weight, term) for weight, term in own.terms), factor * own.constant, own.sense)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Objective":
        return self * (1 / checks.real_number("a term's divisor", divisor, 0, math.inf))


class Term(Summand, OnVariables, ABC):
    _may_be_negative = False

    @property
    def is_empty(self) -> bool:
        return (B := getattr(self, "B", None)) is not None and not B.shape[0]

    @abstractmethod
    def place(self, backend: Primitives, dtype: Any, n: int, factor: float) -> PlacedTerm: ...

    def as_part(self, factor: float, units: Array | None = None) -> Part | None:
        """Say how to place it for the variables `x / units`, or return `None` if it cannot take those."""
        term = self if units is None else self._in_units(units)
        if term is None:
            return None
        return Part(lambda group: term.place(group.backend, group.dtype, group.setting.n, factor), self)

    def _in_units(self, units: Array) -> "Term | None":
        return None

    def _far_point(self, factor: float) -> Array | None:
        """Return the point that it draws x to, if that has entries too large to square. Zero stands for no pull."""
        return None

    def _drawing_to(self, point: Array) -> Self:
        """Return a copy with another such point."""
        raise NotImplementedError

    def require_term(self) -> None:
        """Raise if this object is meant as something else."""
        return

    def _at_most(self, limit: float, name: str) -> list[Part]:
        """List the sets in which it is at most that limit, for a constraint of that name."""
        raise TypeError(
            f"AtMost takes a loss, Squares, Norm, PowerMean or TotalVariation, and not {type(self).__name__}. "
            "A limit on a Linear term is a row, and one on a Distance is a Ball"
        )

    def _domain_of_x(self) -> tuple[Any, Any] | None:
        """Return the bounds on x outside which it is infinite, if it is a function of x itself that has those."""
        return None

    def as_objective(self) -> "Objective":
        self.require_term()
        return Objective(((1.0, self),))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(...)"


def with_data_of(kind: type[Kind], source: object, /, **changes: Any) -> Kind:
    """Make an object of that class from another's checked data, which is shared and not checked again."""
    other = object.__new__(kind)
    vars(other).update(vars(source), **changes)
    return other


class StackedTerm(Term):
    """One that is placed together with the others of its kind."""

    @abstractmethod
    def _part(self, factor: float) -> Part: ...

    def as_part(self, factor: float, units: Array | None = None) -> Part | None:
        part = self._part(factor)
        return part if units is None or part.is_stored else None

    def place(self, backend: Primitives, dtype: Any, n: int, factor: float) -> PlacedTerm:
        placed: PlacedTerm = place_all(Setting(backend, dtype, n), [self._part(factor)])[0]
        return placed


@dataclass(frozen=True, repr=False)
class Objective(Summand):
    """Σ factor · term + constant."""

    terms: tuple[tuple[float, Term], ...]
    constant: float = 0.0
    sense: int = 1
    """−1 if this is the negative of what a model file maximises. Results are then in the file's terms."""
    _shift: float = 0.0
    """The part of the constant that an adapter made by rewriting the terms. That must not widen the gap."""

    def as_objective(self) -> "Objective":
        return self

    def __repr__(self) -> str:
        return " + ".join(repr(term) if factor == 1 else f"{factor:g} * {term!r}" for factor, term in self.terms)

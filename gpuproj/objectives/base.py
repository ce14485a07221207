"""How terms add up to an objective, and what a term offers to the solver."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gpuproj.geometry.conic import Conic
from gpuproj.geometry.curvature import Groups
from gpuproj.geometry.primitives import LinearMap, Primitives, absolute
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.stacking import Part, Setting, place_all
from gpuproj.geometry.variables import OnVariables
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, NativeArray, Operand


class PlacedTerm(ABC):
    """A convex function `h(matrix @ x) + costᵀx` on a backend, with its factor.

    A tangent of h has a slope u, and `h(z) >= uᵀz − Σ support(u)` for every z. So a term has multipliers u and a
    support function, as a set has, and a bound treats the two alike.
    """

    backend: Primitives
    matrix: LinearMap | None
    cost: Operand = 0.0
    is_linear = has_conic_form = False
    has_faces = False
    """Whether the multipliers are limited by more than their signs."""
    faces: Groups | None = None
    """If those limits are curved: the groups of multipliers that have one each."""
    largest_targets: Operand = 0.0
    """For each row, the largest target of its term."""
    positions: Sequence[int] = ()
    """Of the user's terms that it stands for, among those that count."""

    @cached_property
    def parts(self) -> Runs:
        """The rows of each of those."""
        assert self.matrix is not None
        return Runs(self.backend, [self.matrix.shape[0]])

    @cached_property
    def column_norms(self) -> Array:
        assert self.matrix is not None
        ones = self.backend.place.full(self.matrix.shape[0], 1, self.matrix.dtype)
        return self.backend.xp.sqrt(self.matrix.column_squares(ones))

    @cached_property
    def row_norms(self) -> Array:
        assert self.matrix is not None
        return self.matrix.row_norms()

    @abstractmethod
    def value(self, x: Array, z: Array | None) -> Array:
        """For `z = matrix @ x`."""

    def image(self, x: Array) -> Array | None:
        return None if self.matrix is None else self.matrix.product(x)

    @abstractmethod
    def tangent(self, x: Array) -> Array | None:
        """The multipliers of the tangent at x."""

    def extent(self, u: Array) -> Operand:
        """The sizes of the variables at which `support` multiplies by the matrix, and so rounds."""
        return 0.0

    def slope_sizes(self, u: Array) -> Array:
        """For each variable, the size of what the tangent's slope is made of."""
        assert self.matrix is not None
        if self.matrix.has_rows:
            return absolute(self.matrix).transposed(self.backend.xp.abs(u))
        return self.column_norms * self.backend.xp.sqrt(self.backend.dot(u, u))

    def admissible(self, u: Array) -> Array:
        """The nearest multipliers that some tangent has."""
        return u

    def overshoot(self, u: Array) -> Array:
        """Return the factor by which the multipliers are too long to be admissible. It may be less than 1."""
        return 0 * self.backend.xp.sum(u[:0])

    @abstractmethod
    def support(self, u: Array) -> Array:
        """Terms that add up to the convex conjugate of h, for an `admissible` u."""

    @abstractmethod
    def gain(self, x: Array, z: Array, u: Array, part: float, error: Array) -> Array:
        """How much nearer to its tangent the term would be at x, if each target could move by a `part` of itself.

        Each entry of z may be wrong by its `error` too.
        """

    def conic_form(self) -> Conic:
        """Not for a quadratic, which an interior-point method takes as it is."""
        raise NotImplementedError

    def separable(self) -> tuple[Array, Array] | None:
        """The weights and the centre of a summand `½ Σ weights (x − centre)²`, if there is one."""
        return None

    @abstractmethod
    def fixed_value(self, x: Array, is_fixed: Array) -> Operand:
        """The summands that depend on no variable but the fixed ones."""

    @abstractmethod
    def slopes(self) -> Operand:
        """For each variable, about how fast the part of the term that does not curve can change with it."""

    @abstractmethod
    def curvatures(self) -> Operand:
        """The most that each diagonal entry of the Hessian can be."""

    @abstractmethod
    def flat_along(self) -> list[tuple[LinearMap, Operand, Operand]]:
        """Maps, with sides that a ray has to keep to if the term is not to grow quadratically along it."""

    @abstractmethod
    def far_slope(self, ray: Array) -> tuple[Operand, Operand]:
        """The slope far out along such a ray, and the sum of the sizes of what was added up for it."""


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
    size: int | None = None
    """The number of variables, if the term fixes it."""
    data: NativeArray = None
    """An array of the term's own, which tells where a problem without A lives."""
    tensor_device: str | None = None
    """Where its data was, if that came as tensors."""
    entries: int = 0
    """Those of the term's own matrix, which count towards a pass."""

    @property
    def is_empty(self) -> bool:
        return hasattr(self, "B") and not self.B.shape[0]

    @abstractmethod
    def place(self, backend: Primitives, dtype: Any, n: int, factor: float) -> PlacedTerm: ...

    def as_part(self, factor: float, units: Array | None = None) -> Part | None:
        """For the variables `x / units`, or `None` if it cannot take those. By default it is placed alone."""
        term = self if units is None else self._in_units(units)
        if term is None:
            return None
        return Part(lambda group: term.place(group.backend, group.dtype, group.setting.n, factor), self)

    def _in_units(self, units: Array) -> "Term | None":
        return None

    def require_term(self) -> None:
        """Raise if this object is meant as something else."""
        return

    def as_objective(self) -> "Objective":
        self.require_term()
        return Objective(((1.0, self),))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(...)"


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

    def as_objective(self) -> "Objective":
        return self

    def __repr__(self) -> str:
        return " + ".join(repr(term) if factor == 1 else f"{factor:g} * {term!r}" for factor, term in self.terms)

"""How terms add up to an objective, and what a term offers to the solver."""

import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from gpuproj.geometry.workplace import LinearMap, Workplace
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array


class PlacedTerm(ABC):
    """A convex function of x on a backend, with its factor."""

    is_nonnegative = True

    @abstractmethod
    def value(self, x: Array) -> Array: ...

    @abstractmethod
    def minorant(self, x: Array, dual: Array | None) -> tuple[Array, Array]:
        """An affine function that is nowhere above the term: its value at x, and its gradient."""

    def gradient(self, x: Array, dual: Array | None) -> Array:
        return self.minorant(x, dual)[1]

    @abstractmethod
    def slopes(self) -> Array | float:
        """For each variable, about how fast the part of the term that does not curve can change with it."""

    @abstractmethod
    def curvatures(self) -> Array | float:
        """The most that each diagonal entry of the Hessian can be."""

    @abstractmethod
    def flat_along(self) -> list[tuple[LinearMap, Array, Array]]:
        """Maps, with sides that a ray has to keep to if the term is not to grow quadratically along it."""

    @abstractmethod
    def far_slope(self, ray: Array) -> tuple[Array, Array]:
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


class Term(Summand, ABC):
    size: int | None = None
    """The number of variables, if the term fixes it."""
    data: Array = None
    """An array of the term's own, which tells where a problem without A lives."""
    tensor_device: str | None = None
    """Where its data was, if that came as tensors."""
    entries: int = 0
    """Those of the term's own matrix, which count towards a pass."""

    @property
    def is_empty(self) -> bool:
        return hasattr(self, "B") and not self.B.shape[0]

    @abstractmethod
    def place(self, backend: Workplace, dtype: Any, n: int, factor: float) -> PlacedTerm: ...

    def require_term(self) -> None:
        """Raise if this object is meant as something else."""
        return

    def as_objective(self) -> "Objective":
        self.require_term()
        return Objective(((1.0, self),))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(...)"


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

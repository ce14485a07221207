"""The total variation of an image or a volume: with a bound a constraint, and without one a term of an objective."""

import math
from collections.abc import Sequence
from typing import Any

from gpuproj.constraints.base import Constraint, PlacedSet
from gpuproj.constraints.norms import NormBalls
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import place_of
from gpuproj.objectives.base import PlacedTerm, StackedTerm
from gpuproj.objectives.norm import PlacedNorm


class TotalVariation(Constraint, StackedTerm):
    """The total variation of x as an image. With a bound it is a constraint, and without one a term for `minimize`.

    It is isotropic: the sum, over all pixels, of the length of the vector of forward differences along each axis.
    A difference past the edge is zero.

    Parameters
    ----------
    shape
        The shape of the image or the volume. x is that array, flattened in C order.
    bound
        The most that the variation may be.
    name
        What the report calls it.

    Examples
    --------
    >>> flat = gpuproj.Distance([0, 0, 4, 4]) + gpuproj.TotalVariation((4,))
    >>> print(gpuproj.solve(minimize=flat).x.round(2))
    [0.5 0.5 3.5 3.5]
    """

    def __init__(self, shape: Sequence[int], bound: float | None = None, *, name: str = "total variation") -> None:
        if not isinstance(shape, Sequence) or not shape:
            raise TypeError(f"shape must be a tuple such as (128, 128), not {shape!r}")
        self.shape = tuple(checks.whole_number("shape", size, 1) for size in shape)
        self.bound = None if bound is None else checks.real_number("bound", bound, closed=True)
        self.size = math.prod(self.shape)
        self.name = name

    @staticmethod
    def of(image: Any) -> float:
        """The total variation of `image`, to choose a bound by."""
        image = checks.real_array("image", image)
        xp = place_of(image).xp
        image = xp.astype(image, xp.float64)
        squares = xp.zeros_like(image)
        for axis in range(image.ndim):
            head, tail = ((*[slice(None)] * axis, part, ...) for part in (slice(None, -1), slice(1, None)))
            squares[head] += (image[tail] - image[head]) ** 2
        return float(xp.sum(xp.sqrt(squares)))

    def require_constraint(self, name: str) -> None:
        if self.bound is None:
            raise ValueError(f"{name} is a TotalVariation with no bound: give it one, or put it in minimize")

    def require_term(self) -> None:
        if self.bound is not None:
            raise ValueError("a TotalVariation with a bound is a constraint: leave the bound out to minimize it")

    def as_parts(self) -> list[Part]:
        return [Part(_bounds, self, self.shape)]

    def _part(self, factor: float) -> Part:
        return Part(_terms, self, self.shape, factor)


def _bounds(group: Group) -> PlacedSet:
    return NormBalls(group, None, [each.bound for each in group.owners], 1)


def _terms(group: Group) -> PlacedTerm:
    return PlacedNorm(group, None, 1)

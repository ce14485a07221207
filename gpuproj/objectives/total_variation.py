"""The total variation of an image or a volume: with a bound a constraint, and without one a term of an objective."""

import math
from collections.abc import Sequence
from typing import Any

from gpuproj.constraints.base import Constraint, Placed
from gpuproj.constraints.norms import NormBall
from gpuproj.geometry.maps import Differences
from gpuproj.geometry.norms import VectorNorm
from gpuproj.geometry.primitives import Primitives
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import place_of
from gpuproj.objectives.base import PlacedTerm, Term
from gpuproj.objectives.norm import PlacedNorm


class TotalVariation(Constraint, Term):
    """TV(x) <= bound, where x is an array of `shape` flattened in C order. With no bound, it goes in `minimize`.

    TV is isotropic: the sum, over all pixels, of the length of the vector of forward differences along each axis.
    A difference past the edge is zero.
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

    def bind(self, backend: Primitives, dtype: Any, n: int, tol: float) -> list[Placed]:
        assert self.bound is not None
        norm = VectorNorm(backend, 1, len(self.shape))
        return [NormBall(backend, Differences(backend, self.shape, dtype), None, self.bound, norm)]

    def place(self, backend: Primitives, dtype: Any, n: int, factor: float) -> PlacedTerm:
        norm = VectorNorm(backend, 1, len(self.shape))
        return PlacedNorm(backend, Differences(backend, self.shape, dtype), factor, None, norm)

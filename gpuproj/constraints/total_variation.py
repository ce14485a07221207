"""A bound on the total variation of an image or a volume."""

import math
from collections.abc import Sequence
from typing import Any

from gpuproj.constraints.base import Constraint, Linearisation, Lineariser, Workplace
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, place_of


class TotalVariation(Constraint):
    """TV(x) <= bound, where x is an array of `shape` flattened in C order.

    TV is isotropic: the sum, over all pixels, of the length of the vector of forward differences along each axis.
    A difference past the edge is zero.
    """

    def __init__(self, shape: Sequence[int], bound: float, *, name: str = "total variation") -> None:
        if not isinstance(shape, Sequence) or not shape:
            raise TypeError(f"shape must be a tuple such as (128, 128), not {shape!r}")
        self.shape = tuple(checks.whole_number("shape", size, 1) for size in shape)
        self.bound = checks.real_number("bound", bound, closed=True)
        self.size = math.prod(self.shape)
        self.name = name

    @staticmethod
    def of(image: Any) -> float:
        """The total variation of `image`, to choose a bound by."""
        image = checks.real_array("image", image)
        xp = place_of(image).xp
        return float(xp.sum(_differences(xp, xp.astype(image, xp.float64))[1]))

    def bind(self, backend: Workplace, dtype: Any) -> Lineariser:
        xp = backend.place.xp

        def linearise(x: Array) -> Linearisation:
            differences, lengths = _differences(xp, xp.reshape(x, self.shape))
            inverse = 1 / xp.where(lengths > 0, lengths, 1.0)
            gradient = xp.zeros_like(lengths)
            for axis, difference in enumerate(differences):
                # The last difference along an axis is zero, so rolling it to the front brings in nothing.
                slope = difference * inverse
                gradient += xp.roll(slope, 1, axis=axis) - slope
            excess = xp.reshape(xp.sum(lengths) - self.bound, (1,))
            return Linearisation(excess, xp.reshape(gradient, (1, -1)), self.bound)

        return linearise


def _differences(xp: Any, image: Array) -> tuple[list[Array], Array]:
    differences = []
    for axis in range(image.ndim):
        head, tail = ((*[slice(None)] * axis, part, ...) for part in (slice(None, -1), slice(1, None)))
        difference = xp.zeros_like(image)
        difference[head] = image[tail] - image[head]
        differences.append(difference)
    return differences, xp.sqrt(sum(difference * difference for difference in differences))

"""The total variation of an image or a volume: with a bound a constraint, and without one a term of an objective."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from gpuproj.constraints.base import Constraint, PlacedSet
from gpuproj.constraints.norms import NormBalls
from gpuproj.geometry.maps import Image
from gpuproj.geometry.norms import VectorNorm
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import place_of
from gpuproj.objectives.base import PlacedTerm, StackedTerm, with_data_of
from gpuproj.objectives.norm import PlacedNorm

# Each takes eight of the 500 arguments that a CUDA kernel may have.
_MOST_DIFFERENCES = 48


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
    axes
        The axes along which differences are taken. By default that is all but the `channels`.
    channels
        An axis whose entries belong to one pixel: colours, or the real and the imaginary part. A pixel's vector then
        has the differences of all of them, so that their edges tend to coincide.
    name
        What the report calls it.

    Examples
    --------
    >>> flat = gpuproj.Distance([0, 0, 4, 4]) + gpuproj.TotalVariation((4,))
    >>> print(gpuproj.solve(minimize=flat).x.round(2))
    [0.5 0.5 3.5 3.5]
    """

    axes: tuple[int, ...] | None = None
    channels: int | None = None

    def __init__(
        self, shape: Sequence[int], bound: float | None = None, *, axes: int | Sequence[int] | None = None,
        channels: int | None = None, name: str = "total variation",
    ) -> None:  # fmt: skip
        if not isinstance(shape, Sequence) or not shape:
            raise TypeError(f"shape must be a tuple such as (128, 128), not {shape!r}")
        self.shape = tuple(checks.whole_number("shape", size, 1) for size in shape)
        self.bound = None if bound is None else checks.real_number("bound", bound, closed=True)
        self.size = math.prod(self.shape)
        (_, self.axes, self.channels), self.name = _checked_image(self.shape, axes, channels), name
        if self._image.blocks > _MOST_DIFFERENCES:
            raise ValueError(
                f"a pixel can have {_MOST_DIFFERENCES} differences, and not {self._image.blocks}, one for each axis "
                "and channel. To treat the channels one by one, leave their axis out of axes and give no channels"
            )

    @property
    def _image(self) -> Image:
        return _checked_image(self.shape, self.axes, self.channels)

    @staticmethod
    def of(image: Any, *, axes: int | Sequence[int] | None = None, channels: int | None = None) -> float:
        """The total variation of `image`, to choose a bound by."""
        image = checks.real_array("image", image)
        xp = place_of(image).xp
        image = xp.astype(image, xp.float64)
        squares = xp.zeros_like(image)
        _, axes, channels = _checked_image(tuple(image.shape), axes, channels)
        for axis in axes:
            head, tail = ((*[slice(None)] * axis, part, ...) for part in (slice(None, -1), slice(1, None)))
            squares[head] += (image[tail] - image[head]) ** 2
        return float(xp.sum(xp.sqrt(squares if channels is None else xp.sum(squares, axis=channels))))

    def require_constraint(self, name: str) -> None:
        if self.bound is None:
            raise ValueError(f"{name} is a TotalVariation with no bound: give it one, or put it in minimize")

    def require_term(self) -> None:
        if self.bound is not None:
            raise ValueError("a TotalVariation with a bound is a constraint: leave the bound out to minimize it")

    def as_parts(self) -> list[Part]:
        return [Part(_bounds, self, self._image)]

    def _part(self, factor: float) -> Part:
        return Part(_terms, self, self._image, factor)

    def _at_most(self, limit: float, name: str) -> list[Part]:
        return with_data_of(TotalVariation, self, bound=limit, name=name).as_parts()


def _checked_image(shape: tuple[int, ...], axes: Any, channels: Any) -> Image:
    def checked(name: str, axis: Any) -> int:
        if checks.whole_number(name, axis, -len(shape)) >= len(shape):
            raise ValueError(f"{name} has the axis {axis}, but the shape {shape} has only {len(shape)}")
        return int(axis) % len(shape)

    channels = None if channels is None else checked("channels", channels)
    if axes is None:
        axes = [axis for axis in range(len(shape)) if axis != channels]
    axes = sorted(checked("axes", axis) for axis in (axes if isinstance(axes, Iterable) else [axes]))
    if not axes or len(set(axes)) < len(axes) or channels in axes:
        raise ValueError(f"axes must name at least one axis, none twice and not that of the channels, but is {axes}")
    return Image(shape, tuple(axes), channels)


def _bounds(group: Group) -> PlacedSet:
    return NormBalls(group, None, [each.bound for each in group.owners], 1)


def _terms(group: Group) -> PlacedTerm:
    return PlacedNorm(group, None, VectorNorm(group.runs, 1), group.factors)

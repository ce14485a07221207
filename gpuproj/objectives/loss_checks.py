"""Tests that a user's functions describe one convex loss, as far as a few points can show it."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gpuproj.geometry.primitives import Primitives
from gpuproj.helpers.arrays import Array, clip, first_true

# The functions have to agree to this part of their terms, which leaves room for one that iterates.
_AGREEMENT = 1e-6
# A value may be wrong by this part of itself, or of the values at ordinary points.
_ROUNDING = 1e-11
# The sizes of the points. Up to the last figure, a NaN cannot be put down to overflow.
_SIZES, _ORDINARY = (1.0, 3.0, 1e-3, 0.1, 10.0, 1e2, 1e4, 1e7), 3.0
# A neighbour this near shows a wrong derivative.
_NEAR = 1e-3


def check_loss(
    backend: Primitives, name: str, call: Callable[..., Array], given: Sequence[str], low: Array, high: Array
) -> None:
    """Raise unless each tangent lies below the values nearby and far away. `call` takes a function's name first."""
    xp, floor = backend.xp, backend.xp.zeros_like(low)
    last: tuple[Array, Array, Array] | None = None

    def reject(is_wrong: Array, z: Array, fault: str) -> None:
        if (row := first_true(is_wrong)) is not None:
            raise ValueError(f"{name} {fault}, at row {row} near z = {float(z[row]):.6g}")

    for size, first in _points(backend, low, high):
        for z in (first, clip(xp, first + _NEAR * xp.minimum(high - first, size), low, high)):
            value, slope = call("value", z), call("derivative", z)
            if size <= _ORDINARY:
                is_nan = (xp.isnan(value) | xp.isnan(slope)) & (xp.abs(z) < 10 * _ORDINARY) & (low < high)
                reject(is_nan, z, "gives a NaN. If it is not defined everywhere, set its domain. The NaN is")
                floor = xp.maximum(floor, xp.where(xp.isfinite(value), xp.abs(value), 0.0))
            if last is not None:
                other, other_value, other_slope = last
                move, rise = z - other, value - other_value
                least, most = other_slope * move, slope * move
                noise = _ROUNDING * (floor + xp.abs(value) + xp.abs(other_value) + xp.abs(slope * z))
                noise = noise + _AGREEMENT * (xp.abs(least) + xp.abs(most))
                reject(least > most + noise, z, "is not convex: its derivative falls")
                is_outside = (rise < least - noise) | (rise > most + noise)
                reject(is_outside, z, "is not convex, or its derivative is not that of its value")
            last = z, value, slope
        is_plain = xp.isfinite(value + slope * slope) & (low < z) & (z < high)
        if "conjugate" in given:
            error = xp.abs(call("conjugate", slope) + value - slope * z)
            # Where the slope has all but reached its limit, it has too few digits for this.
            is_wrong = (error > _AGREEMENT * (floor + xp.abs(value) + xp.abs(slope * z))) & (error < math.inf)
            reject(is_plain & is_wrong & (size <= 10), z, "has a conjugate that does not fit its value")
        if "prox" in given:
            error = xp.abs(call("prox", z + slope / 2, 0 * z + 1 / 2) - z)
            reject(
                is_plain & (error > _AGREEMENT * (xp.abs(z) + xp.abs(slope))),
                z,
                "has a prox that does not fit its value",
            )


def _points(backend: Primitives, low: Array, high: Array) -> Iterator[tuple[float, Array]]:
    """Yield points inside the domain, with their sizes: around zero, or else from its edge."""
    xp, random = backend.xp, np.random.default_rng(0)
    for size in _SIZES:
        for sign in (1, -1):
            parts = backend.place.put(random.uniform(0.3, 1, low.shape[0]))
            z, inward = sign * size * parts, parts * xp.minimum(high - low, size)
            yield size, xp.where(z <= low, low + inward, xp.where(z >= high, high - inward, z))

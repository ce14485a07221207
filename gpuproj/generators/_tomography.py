"""Parallel-beam tomography of a head phantom."""

import math

import numpy as np
import scipy.sparse

from gpuproj.generators._rows import batches, row_range, stack
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import NativeArray
from gpuproj.problem import Problem

# Shepp and Logan's ellipses with Toft's higher contrast: density, half-axes, centre, and tilt in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def phantom(size: int = 128) -> NativeArray:
    """Make the Shepp-Logan head phantom that `tomography` scans.

    Parameters
    ----------
    size
        The number of pixels along each side.

    Returns
    -------
    ndarray
        An image with values from 0 to 1.

    Examples
    --------
    >>> gpuproj.generators.phantom(32).shape
    (32, 32)
    """
    x, y = (axis * 2 / size for axis in _pixel_centres(checks.whole_number("size", size, 2)))
    image = np.zeros(size * size)
    for density, a, b, x0, y0, tilt in _ELLIPSES:
        cos, sin = math.cos(math.radians(tilt)), math.sin(math.radians(tilt))
        along, across = (x - x0) * cos + (y - y0) * sin, (y - y0) * cos - (x - x0) * sin
        image[(along / a) ** 2 + (across / b) ** 2 <= 1] += density
    return image.clip(0, 1).reshape(size, size)


def tomography(
    size: int = 128, angles: int = 60, *, noise: float = 0.01, seed: int = 0, rows: slice | None = None
) -> Problem:
    """Find a size × size image, with pixels in [0, 1], that agrees with a noisy scan of `phantom(size)`.

    There are `size` rays, one pixel apart, at each of `angles` directions over half a turn. A row holds the lengths of
    its ray within the pixels. Each ray sum has a uniform error of at most half of δ = `noise` × the mean ray sum, and
    must be met to within δ. So the phantom is a solution.

    Parameters
    ----------
    size
        The number of pixels along each side.
    angles
        The number of directions.
    noise
        δ, as a part of the mean ray sum.
    seed
        The seed of the random numbers.
    rows
        Make only these rows of the same problem, as each MPI rank does.

    Returns
    -------
    Problem
        A row for each ray, and a variable for each pixel.

    Examples
    --------
    >>> gpuproj.generators.tomography(32, angles=10).shape
    (320, 1024)
    """
    image = phantom(size).ravel()
    angles, noise = checks.whole_number("angles", angles, 1), checks.real_number("noise", noise, closed=True)
    wanted = row_range(rows, angles * size)
    A = stack([_view(size, math.pi * view / angles)[part] for view, part in batches(wanted, size)], size * size)
    # The rays of any one view add up to the image's mass.
    delta = noise * image.sum() / size
    errors = np.random.default_rng(checks.whole_number("seed", seed, 0)).uniform(-0.5, 0.5, angles * size)
    measured = A @ image + delta * errors[wanted.start : wanted.start + len(wanted)]
    return Problem(A, measured + delta, lower=measured - delta, bounds=(0, 1))


def _pixel_centres(size: int) -> tuple[NativeArray, NativeArray]:
    x, y = np.meshgrid(np.arange(size) - (size - 1) / 2, (size - 1) / 2 - np.arange(size))
    return x.ravel(), y.ravel()


def _view(size: int, angle: float) -> NativeArray:
    """A ray's length within a square is a trapezoid in its offset from the centre, and at most two rays meet it."""
    x, y = _pixel_centres(size)
    narrow, wide = sorted((abs(math.cos(angle)), abs(math.sin(angle))))
    position = x * math.cos(angle) + y * math.sin(angle) + (size - 1) / 2
    ray = np.floor(position)[:, None] + (0, 1)
    reach = (wide + narrow) / 2 - np.abs(ray - position[:, None])
    length = np.clip(reach / max(narrow, 1e-9), 0, 1) / wide
    hit = (length > 1e-9) & (ray >= 0) & (ray < size)
    where = ray[hit].astype(np.int32), np.nonzero(hit)[0].astype(np.int32)
    return scipy.sparse.csr_array((length[hit], where), shape=(size, size * size))

"""Whether multipliers prove that there is no solution."""

from typing import NamedTuple

from gpuproj.helpers.arrays import Array, first_true, largest
from gpuproj.methods.proof.farkas import FarkasCheck, check_farkas
from gpuproj.methods.stack import Stack
from gpuproj.run.prepare import Original
from gpuproj.run.verify.points import Measurement, measure, squared_distances


class Proof(NamedTuple):
    point: Measurement
    y: Array
    """As a `Stack` has them, with length 1."""
    gap: float


def check_proof(original: Original, x: Array, multipliers: Array) -> Proof | None:
    """The multipliers are on unit rows, and each product scales them to the very vector that the user gets."""
    system = original.system
    xp, backend, stack, point = system.xp, system.backend, Stack(system), measure(original, x)
    y = stack.admissible(system.adopt(multipliers))
    y = y / xp.sqrt(backend.total(sums=[backend.dot(y, y)])[1][0])
    on_device = check_farkas(stack, point.x, y, stack.transposed(y), stack.reach(y))
    check = FarkasCheck(*backend.read(*on_device))
    return Proof(point, y, check.gap(squared_distances(original, point))) if check.proves(stack) else None


def unmet_empty_row(original: Original) -> tuple[bool, int | None]:
    """Whether any process has an empty row whose sides exclude zero, and this process's first."""
    xp, backend, unmet = original.system.xp, original.system.backend, original.unmet
    anywhere = backend.total(maxima=[largest(xp, xp.astype(unmet != 0, xp.float64))])[2]
    return (True, first_true(unmet != 0)) if backend.read(*anywhere)[0] else (False, None)

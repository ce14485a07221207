"""Whether multipliers prove that there is no solution."""

from typing import NamedTuple

from gpuproj.helpers.arrays import Array, first_true, largest
from gpuproj.methods.proof.farkas import FarkasCheck, check_farkas
from gpuproj.methods.stack import Stack
from gpuproj.run.prepare import Original
from gpuproj.run.verify.points import Measurement, measure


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
    distances = xp.where(original.loaded.norms > 0, point.excess * system.matrix.scale, 0.0)
    f = backend.dot(distances if system.weights is None else system.weights * distances, distances)
    for each in system.sets:
        f = f + xp.sum(each.weights * each.residual(each.matrix.product(point.x)) ** 2)
    on_device = check_farkas(stack, point.x, y, stack.transposed(y), stack.reach(y))
    total, *fields = backend.read(*backend.total(sums=[f])[1], *on_device)
    check = FarkasCheck(*fields)
    return Proof(point, y, check.gap(total)) if check.proves(stack) else None


def unmet_empty_row(original: Original) -> tuple[bool, int | None]:
    """Whether any process has an empty row whose sides exclude zero, and this process's first."""
    xp, backend, unmet = original.system.xp, original.system.backend, original.unmet
    anywhere = backend.total(maxima=[largest(xp, xp.astype(unmet != 0, xp.float64))])[2]
    return (True, first_true(unmet != 0)) if backend.read(*anywhere)[0] else (False, None)

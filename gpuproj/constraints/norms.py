"""Bounds on a Euclidean norm."""

from typing import Any

from gpuproj.constraints.base import Constraint, Linearisation, Lineariser, Workplace
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, place_of
from gpuproj.helpers.labels import Labels
from gpuproj.helpers.matrices import checked_matrix, stored_entries


class Ball(Constraint):
    """‖x − center‖ <= radius. A scalar `center` stands for that value in every variable."""

    def __init__(self, center: Any, radius: float, *, name: str = "ball") -> None:
        center = checks.real_array("center", center)
        checks.require_finite("center", center)
        xp = place_of(center).xp
        center = xp.reshape(center, (-1,)) if center.ndim > 1 else center
        self.center = self.data = xp.astype(center, xp.float64, copy=True)
        self.radius = checks.real_number("radius", radius, closed=True)
        self.size = center.shape[0] if center.ndim else None
        self.name = name

    def bind(self, backend: Workplace, dtype: Any) -> Lineariser:
        center = backend.place.put(self.center, dtype)

        def linearise(x: Array) -> Linearisation:
            excess, outward = _norm_excess(backend.place.xp, x - center, self.radius)
            return Linearisation(excess, outward[None, :], self.radius)

        return linearise


class NormBound(Constraint):
    """‖B @ x − center‖ <= radius, where B is a matrix or an operator, in any form that A may take."""

    def __init__(self, B: Any, center: Any, radius: float, *, name: str = "norm bound") -> None:
        self.B, center = checked_matrix("B", B), Labels.of(B).of_rows("center", center)
        self.center = self.data = checks.finite_vector("center", center, self.B.shape[0], "row", place_of(center))
        self.radius = checks.real_number("radius", radius, closed=True)
        self.size, self.entries = int(self.B.shape[1]), stored_entries(self.B)
        self.name = name

    def bind(self, backend: Workplace, dtype: Any) -> Lineariser:
        matrix, center = backend.matrix(self.B, dtype), backend.place.put(self.center, dtype)

        def linearise(x: Array) -> Linearisation:
            excess, outward = _norm_excess(backend.place.xp, matrix.product(x) - center, self.radius)
            return Linearisation(excess, matrix.transposed(outward)[None, :], self.radius)

        return linearise


def _norm_excess(xp: Any, offset: Array, radius: float) -> tuple[Array, Array]:
    """‖offset‖ − radius, and a subgradient of the norm."""
    norm = xp.sqrt(xp.sum(offset * offset, keepdims=True))
    return norm - radius, offset / xp.where(norm > 0, norm, 1.0)

"""The interval in which each entry of `B @ x` has to lie for a loss to be finite."""

import math

from gpuproj.constraints.base import Linearisation, PlacedSet, Slab
from gpuproj.geometry.conic import Conic, between, on_host
from gpuproj.helpers.arrays import Array, ratio
from gpuproj.helpers.matrices import ENTRY_RANGE


class Domain(Slab):
    """Its entries are met, and take part in a proof, as rows do."""

    has_conic_form = True

    def conic_form(self) -> Conic:
        return Conic(between(*(on_host(side, self.matrix.shape[0]) for side in (self._lower, self._upper))))

    def support_terms(self, y: Array) -> tuple[Array, None]:
        return y * self.xp.where(y > 0, self._upper, self.xp.where(y < 0, self._lower, 0 * y)), None

    def recession(self) -> PlacedSet:
        xp, far = self.xp, self._full(math.inf)
        return self._slab(xp.where(self._lower > -far, 0.0, -far), xp.where(self._upper < far, 0.0, far))

    def linearise(self, x: Array) -> Linearisation:
        """Measure each entry. Only LIMAP meets a domain, so no gradient is needed."""
        excess, violations = self.misses(self.matrix.product(x))
        worst = self.parts.max(violations)
        return Linearisation(worst, 0 * worst[:, None], members=(excess, violations), parts=self.parts)

    def misses(self, z: Array) -> tuple[Array, Array]:
        """Return the excess of each entry, and its violation."""
        xp, move = self.xp, self.residual(z)
        sizes = xp.maximum(xp.minimum(self.row_norms, ENTRY_RANGE), xp.abs(z + move))
        return xp.abs(move), xp.where(sizes > 0, ratio(xp, xp.abs(move), sizes), xp.astype(move != 0, z.dtype))

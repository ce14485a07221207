"""Constraints g(x) <= 0 as an element of f: half the weighted squares of max(g + shift, 0) (Powell; Rockafellar)."""

from collections.abc import Sequence

from gpuproj.backends.protocol import HessianTerm
from gpuproj.constraints import PlacedSet
from gpuproj.geometry.maps import Identity
from gpuproj.helpers.arrays import Array, Operand, largest, ratio
from gpuproj.methods.limap.elements import SecantElement
from gpuproj.methods.system import System

# A weight makes its constraint a unit row. It is set afresh once that row's squared length is off by this factor.
_DRIFT = 4.0


class FunctionElement(SecantElement):
    """Its z is x itself. With no `multipliers` it only measures the violation."""

    def __init__(self, system: System, placed: PlacedSet, multipliers: Array | None) -> None:
        super().__init__(system, Identity(system.backend, system.matrix.shape[1], system.matrix.dtype))
        self._placed, self._has_multipliers = placed, multipliers is not None
        self._weights = 1 / self.xp.where(placed.row_norms > 0, system.adopt(placed.row_norms) ** 2, 1.0)
        self._shifted = 0 * self._weights if multipliers is None else multipliers
        """The weights times the shifts."""

    def refresh(self, x: Array) -> None:
        super().refresh(x)
        xp, at_x = self.xp, self._placed.linearise(self.z)
        squares = at_x.norms(xp) ** 2
        has_drifted = (squares * self._weights > _DRIFT) | (squares * self._weights < 1 / _DRIFT)
        is_active = (self._weights * at_x.values + self._shifted > 0) & (squares > 0)
        self._weights = xp.where(has_drifted & is_active, ratio(xp, 1.0, squares), self._weights)

    def locate(self, t: Operand, *, measure: bool = False) -> None:
        self._at = self._placed.linearise(self._moved(t, is_x=True))
        self._pull = self.xp.maximum(self._weights * self._at.values + self._shifted, 0.0)
        self.y = -(self._at.gradients.T @ self._pull)

    def evaluate(self, t: Operand) -> Sequence[Operand]:
        xp, at_x, norms = self.xp, self._at, self._at.norms(self.xp)
        squares, change = (xp.sum(each * each / self._weights) for each in (self._pull, self._pull - self._shifted))
        return squares, change, squares, largest(xp, at_x.distances(xp, norms)), largest(xp, at_x.violations(xp, norms))

    @property
    def residuals(self) -> Array:
        """No proof of infeasibility rests on a function, so without an objective these are zero."""
        return -self._pull if self._has_multipliers else 0 * self._pull

    def update_multipliers(self, factor: float) -> None:
        self._shifted = factor * self._pull

    def hessian(self) -> HessianTerm:
        return HessianTerm(None, self.xp.zeros_like(self.z))

    def has_hessian(self) -> bool:
        return False

"""The methods that project onto every violated row at once."""

from dataclasses import dataclass

from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, moved
from gpuproj.methods.base import Method, State
from gpuproj.methods.paper.projection import deflected_step, plain_step
from gpuproj.methods.system import System


@dataclass(slots=True, kw_only=True)
class CutState(State):
    d: Array
    rho: Array
    v: Array
    """The previous step, before relaxation."""

    @property
    def merit(self) -> Array:
        return self.rho


@dataclass(frozen=True, kw_only=True)
class _Simultaneous(Method[CutState]):
    relaxation: float = 1.0
    steps_per_read = 10

    def __post_init__(self) -> None:
        checks.real_number("relaxation", self.relaxation, 0, 2)

    def init(self, system: System, x: Array) -> CutState:
        return self._arrive(system, x, system.xp.zeros_like(x))

    def _move(self, system: System, x: Array, s: Array) -> CutState:
        return self._arrive(system, system.backend.elementwise(moved, x, float(self.relaxation), s), s)

    def _arrive(self, system: System, x: Array, v: Array) -> CutState:
        d, rho, distance, violation = system.cut(x)
        return CutState(x=x, d=d, rho=rho, v=v, distance=distance, violation=violation)


@dataclass(frozen=True, kw_only=True)
class DACCIM(_Simultaneous):
    """Algorithm 3 of Echebest et al. (2001): EPACIM, with each direction deflected so as not to undo the last step.

    It takes one pass an iteration, and needs the fewest vectors.

    Parameters
    ----------
    relaxation
        A factor on each step, between 0 and 2.

    Examples
    --------
    >>> result = gpuproj.solve([[1, 2], [3, 1]], upper=-5, method=gpuproj.DACCIM())
    >>> print(result.status, result.method)
    feasible daccim
    """

    name = "daccim"

    def step(self, system: System, state: CutState) -> CutState:
        return self._move(system, state.x, deflected_step(system, state.d, state.rho, state.v, float(self.relaxation)))


@dataclass(frozen=True, kw_only=True)
class EPACIM(_Simultaneous):
    """The paper's baseline: sum the projections onto the violated rows, and project onto the cut that they make.

    It zigzags where DACCIM does not, so it is mainly of use for comparison.

    Parameters
    ----------
    relaxation
        A factor on each step, between 0 and 2.

    Examples
    --------
    >>> result = gpuproj.solve([[1, 2], [3, 1]], upper=-5, method=gpuproj.EPACIM())
    >>> print(result.status, result.method)
    feasible epacim
    """

    name = "epacim"

    def step(self, system: System, state: CutState) -> CutState:
        return self._move(system, state.x, plain_step(system, state.d, state.rho))

"""What the loop needs from a method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from gpuproj.helpers.arrays import Array, NativeArray
from gpuproj.methods.system import System


class Duals(NamedTuple):
    """Multipliers for an objective, and what a later solve needs to go on from them."""

    x: NativeArray
    """The point that they were found at, which need not be feasible."""
    y: NativeArray
    """Of the unit rows and the sets, as a `Stack` has them."""
    of_terms: Sequence[Array | None] = ()
    weight: float = 0.0
    length: float = 0.0
    gradient: float = 0.0
    """LIMAP's weight on the objective, and its two scales. Zero stands for a fresh one."""


@dataclass(slots=True, kw_only=True)
class State:
    """An iterate and how good it is. A step makes a new state, and leaves the old one's x as it was."""

    x: Array
    distance: Any
    violation: Any
    """Scalars on the device, or numbers if the method has read them already."""
    partial: bool = False
    """Whether the two measures cover only a working set of the rows."""
    multipliers: Array | None = None
    """Offered as a certificate of infeasibility, on unit rows. It is checked before it is returned."""
    duals: Duals | None = None
    finished: bool = False
    """Whether the method can do no better."""
    kept: Sequence[Array] = ()
    """The earlier iterates that the loop still holds. A method may reuse the memory of any other."""

    @property
    def work(self) -> float:
        """The cost of the run so far, in ordinary steps. Only a method that the scheduler pauses has to count it."""
        return 0.0

    @property
    def time(self) -> float:
        """The same in modelled nanoseconds, with what a working set saves taken off."""
        return 0.0

    @property
    def merit(self) -> Any:
        """The sum of squared distances, or the violation if the method does not have that."""
        return self.violation


S = TypeVar("S", bound=State)


class Method(ABC, Generic[S]):
    """Immutable settings, with `init` and `step`."""

    name: ClassVar[str]
    default_max_iter: ClassVar[int] = 5000
    steps_per_read: ClassVar[int] = 1
    """The steps that may run between two looks of the host. Above 1, a state holds only device arrays."""
    needs_rows: ClassVar[bool] = False
    takes_projections: ClassVar[bool] = False
    """Whether it sees a constraint through its projection, and not its linearisation."""
    notices_stalls: ClassVar[bool] = False

    @abstractmethod
    def init(self, system: System, x: Array) -> S: ...

    @abstractmethod
    def step(self, system: System, state: S) -> S: ...

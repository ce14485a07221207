"""What a method may ask about the other processes. The forms here are for a process that is alone."""

from collections.abc import Sequence
from enum import IntEnum

from gpuproj.helpers.arrays import Array, NativeArray


class StopRequest(IntEnum):
    """Whether a process wants to go on, and if not, why. Among processes, the largest wins."""

    NONE, OUT_OF_TIME, STOP, INTERRUPT, FAIL = range(5)


class Ranks:
    is_alone = True
    """Whether this process has all the rows."""
    holds_last_rows = True
    """Whether this process has the last rows of the problem, which the variables' bounds follow."""

    def total(
        self, vector: NativeArray = None, sums: Sequence[NativeArray] = (), maxima: Sequence[NativeArray] = ()
    ) -> tuple[Array, Sequence[Array], Sequence[Array]]:
        """Complete reductions over rows. There is nothing to add unless other processes hold rows too."""
        return vector, sums, maxima

    def same(self, vector: Array) -> Array:
        """A vector that every process computed for itself, made identical to the last bit."""
        return vector

    def tally(self, counts: Sequence[int]) -> Sequence[int]:
        """Sum counts on the host over all processes."""
        return counts

    def anywhere(self, fact: bool) -> bool:
        """Whether a fact on the host holds for any process."""
        return fact

    def agree(self, request: StopRequest) -> StopRequest:
        """Turn this process's request to stop into a decision that all processes take in the same iteration."""
        return request

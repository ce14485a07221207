"""Where the kernels of a step leave their scalars, so that none allocates and one copy brings them all to the host."""

from collections.abc import Sequence

import cupy

from gpuproj.helpers.arrays import NativeArray

# Many times what a step on rows alone writes.
_FIRST_SLOTS = 4096
# A scalar is used at most until the read after the next. It is safe for so many reads.
_READS = 4


class ScalarBuffer:
    """A ring of float64 values on the device. It grows with the work between two reads, as that does with the sets."""

    def __init__(self) -> None:
        self._allocate(_FIRST_SLOTS)

    def _allocate(self, slots: int) -> None:
        """Scalars that were claimed before keep the old memory."""
        self._values, self._next, self._unread = cupy.empty(slots, cupy.float64), 0, 0
        # Views are kept, since making one takes as long as a launch. They are known again by their identity.
        self._views: dict[tuple[int, int], tuple[NativeArray, list[NativeArray]]] = {}
        self._spans: dict[int, range] = {}

    def claim(self, count: int) -> tuple[NativeArray, list[NativeArray]]:
        """The next `count` slots, as a vector and as scalars."""
        if _READS * (self._unread + count) > self._values.size:
            self._allocate(2 * _READS * (self._unread + count))
        self._unread += count
        start = self._next if self._next + count < self._values.size else 0
        self._next = start + count
        if (start, count) not in self._views:
            vector = self._values[start : start + count]
            scalars = list(vector)
            self._views[start, count] = vector, scalars
            self._spans[id(vector)] = range(start, start + count)
            self._spans |= {id(scalar): range(slot, slot + 1) for slot, scalar in enumerate(scalars, start)}
        return self._views[start, count]

    def read(self, values: Sequence[NativeArray]) -> list[float] | None:
        """`None` unless all are in this buffer, or are numbers already."""
        self._unread, arrays = 0, [value for value in values if not isinstance(value, float)]
        if not arrays or not all(id(value) in self._spans for value in arrays):
            return None
        first = min(self._spans[id(value)].start for value in arrays)
        read = self._values[first : max(self._spans[id(value)].stop for value in arrays)].get().tolist()
        found: list[float] = []
        for value in values:
            found += [value] if isinstance(value, float) else [read[slot - first] for slot in self._spans[id(value)]]
        return found

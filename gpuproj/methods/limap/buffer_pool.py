"""The vectors that LIMAP's steps write into, over and over."""

from gpuproj.helpers.arrays import Array
from gpuproj.methods.system import System


class BufferPool:
    def __init__(self, system: System) -> None:
        # x and d before and after a step, and the two best points that the solver holds.
        self._system, self._made = system, [system.empty(system.matrix.shape[1]) for _ in range(6)]

    def other_than(self, *in_use: Array) -> Array:
        """A vector with an entry for each variable. It allocates only if all are in use."""
        taken = set(map(id, in_use))
        for vector in self._made:
            if id(vector) not in taken:
                return vector
        self._made.append(self._system.empty(self._system.matrix.shape[1]))
        return self._made[-1]

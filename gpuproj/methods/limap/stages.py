"""What guides LIMAP's steps. It starts cheaply, and spends more on a problem the longer that resists.

First comes a short memory on the problem as it is, which suits large, well-scaled problems best. Then a long memory,
with scaled columns. If the problem is small enough, that takes turns with Newton's method, each for about as much time.
No stage changes f, so none changes which point has the least violation.
"""

import math
from dataclasses import dataclass, replace

from gpuproj.helpers.arrays import Array
from gpuproj.methods.limap.guide import Guide
from gpuproj.methods.limap.memory import Memory
from gpuproj.methods.limap.newton import Newton
from gpuproj.methods.system import System

PLAIN_STEPS = 200
LEAST_MEMORY, FIRST_MEMORY, LONG_MEMORY = 8, 15, 30
# Where the vectors outweigh the matrix and overflow the cache, a shorter memory saves more time than it costs in steps.
_WIDE_MEMORY, _WIDE_VARIABLES, _WIDE_COLUMN = 5, 200_000, 4
# Its n × n matrix then takes at most 50 MiB.
NEWTON_VARIABLES = 2560
_LEAST_NEWTON_STEPS = 30


@dataclass(frozen=True, slots=True)
class Stage:
    guide: Guide
    until: float
    """The count of steps at which the next stage begins."""
    long_memory: int
    newton_cost: float
    """A step of Newton's method, in ordinary steps. Infinite if it is out of the question."""
    column_squares: Array | None = None

    @property
    def kinds(self) -> int:
        """How many stages must stall in a row before nothing is left to try."""
        return 3 if self.newton_cost < math.inf else 2


def first_stage(system: System, memory: int | None) -> Stage:
    stored, rows = system.totals
    n = system.matrix.shape[1]
    possible = system.matrix.has_rows and n <= NEWTON_VARIABLES
    cost = _newton_cost(rows, n, stored, system.matrix.has_sparse_gram) if possible else math.inf
    # A long memory pays only where it adds little to the matrix and to a step's fixed costs.
    affordable = max(LEAST_MEMORY, min(LONG_MEMORY, (stored + 300_000) // (3 * n)))
    if n >= _WIDE_VARIABLES and system.matrix.has_rows and stored <= _WIDE_COLUMN * n:
        affordable = _WIDE_MEMORY
    long_memory = memory or affordable
    if system.roots is None:
        return Stage(Memory(system, memory or min(affordable, FIRST_MEMORY)), PLAIN_STEPS, long_memory, cost)
    # A system that comes scaled starts at the second stage.
    until = max(PLAIN_STEPS / 2, 3 * cost)
    return Stage(Memory(system, long_memory, system.roots), until, long_memory, cost, _column_squares(system))


def next_stage(system: System, stage: Stage, steps: int) -> Stage:
    xp = system.xp
    squares = _column_squares(system) if stage.column_squares is None else stage.column_squares
    roots = 1 / xp.sqrt(xp.where(squares > 0, squares, 1.0)) if system.roots is None else system.roots
    if stage.column_squares is not None and isinstance(stage.guide, Memory) and stage.newton_cost < math.inf:
        length = max(_LEAST_NEWTON_STEPS, steps / stage.newton_cost)
        return replace(stage, guide=Newton(system, squares, roots), until=steps + length)
    memory = Memory(system, stage.long_memory, roots)
    return replace(stage, guide=memory, until=steps + max(steps / 2, 3 * stage.newton_cost), column_squares=squares)


def _column_squares(system: System) -> Array:
    return system.column_norms**2 if system.weights is None else system.column_squares(system.weights)


def _newton_cost(rows: int, n: int, stored: int, sparse: bool) -> float:
    """From rough times in nanoseconds. They are constants, so that the iterates do not depend on the machine."""
    gram = min(rows * n**2 / 40, 5 * stored**2 / max(1, rows) if sparse else math.inf)
    return (1e6 + gram + 30 * n**2 + n**3 / 50) / (3e5 + 3 * stored + 100 * n)

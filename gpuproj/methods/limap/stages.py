"""What guides LIMAP's steps. It starts cheaply, and spends more on a problem the longer that resists.

First comes a short memory on the problem as it is, which suits large, well-scaled problems best. Then a long memory,
with scaled columns. If the problem is small enough, that takes turns with Newton's method, each for about as much time.
No stage changes f, so none changes which point has the least violation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuproj.backends.protocol import Piece, Solver
from gpuproj.helpers.arrays import Array
from gpuproj.methods.limap.guide import Guide
from gpuproj.methods.limap.lagrangian import Lagrangian
from gpuproj.methods.limap.memory import Memory
from gpuproj.methods.limap.newton import Newton
from gpuproj.methods.limap.parts import Part
from gpuproj.methods.limap.term_parts import has_hessian
from gpuproj.methods.system import System

PLAIN_STEPS = 200
LEAST_MEMORY, FIRST_MEMORY, LONG_MEMORY = 8, 15, 30
# Where the vectors outweigh the matrix and overflow the cache, a shorter memory saves more time than it costs in steps.
_WIDE_MEMORY, _WIDE_VARIABLES, _WIDE_COLUMN = 5, 200_000, 4
# A later stage of the memory lasts until the steps have grown by this factor.
_GROWTH = 1.5
_LEAST_NEWTON_STEPS = 30
# Before them, the memory gets the work of as many as they usually need to finish. It gets only that of a few if one
# takes less than so many nanoseconds, and no working set makes its own steps cheap.
_WAIT, _CHEAP_WAIT, _CHEAP_NEWTON = 80, 3, 1e9
# With an objective, Newton's method gets so many times the work of the memory. It is far more often the better.
_NEWTON_SHARE = 6


@dataclass(frozen=True, slots=True)
class Stage:
    guide: Guide
    until: float
    """The count of steps at which the next stage begins."""
    long_memory: int
    column_squares: Array | None = None
    """Of the rows and the sets."""
    solver: Solver | None = None
    newton_cost: float = math.inf
    """A step of Newton's method, in ordinary steps. Infinite if it is out of the question, or not yet known."""

    @property
    def kinds(self) -> int:
        """How many stages must stall in a row before nothing is left to try."""
        return 3 if self.newton_cost < math.inf else 2

    @property
    def step_cost(self) -> float:
        return self.newton_cost if isinstance(self.guide, Newton) else 1


class Position(NamedTuple):
    """Where a run stands, which decides what its steps cost."""

    x: Array
    rows: Part
    others: Sequence[Part]
    share: float
    """Of the matrix's entries, in the working set."""


def first_stage(system: System, memory: int | None) -> Stage:
    stored, n, has_entries = system.totals[0], system.matrix.shape[1], system.matrix.has_rows
    # A long memory pays only where it adds little to the matrix and to a step's fixed costs.
    affordable = max(LEAST_MEMORY, min(LONG_MEMORY, (stored + system.other_entries + 300_000) // (3 * n)))
    if n >= _WIDE_VARIABLES and has_entries and stored <= _WIDE_COLUMN * n:
        affordable = _WIDE_MEMORY
    long_memory = memory or affordable
    if system.roots is None:
        return Stage(Memory(system, memory or min(affordable, FIRST_MEMORY)), PLAIN_STEPS, long_memory)
    return Stage(Memory(system, long_memory, system.roots), PLAIN_STEPS // 2, long_memory)


def next_stage(
    system: System,
    stage: Stage,
    steps: int,
    work: float,
    position: Position,
    lagrangian: Lagrangian | None,
    is_stalled: bool,
) -> Stage:
    xp, is_first = system.xp, stage.column_squares is None
    stage = replace(stage, column_squares=_column_squares(system)) if is_first else stage
    squares: Array = stage.column_squares if lagrangian is None else stage.column_squares + lagrangian.column_squares()
    roots = 1 / xp.sqrt(xp.where(squares > 0, squares, 1.0)) if system.roots is None else system.roots
    wait = 0.0
    # A system that came scaled has had its second stage.
    if isinstance(stage.guide, Memory) and not (is_first and system.roots is None):
        solver = stage.solver or _solver(system, position.others)
        time = math.inf if solver is None else _newton_time(system, solver, position)
        ordinary = 3e5 + 3 * position.share * system.totals[0] + 100 * system.matrix.shape[1]
        cost, share = time / ordinary, 1 if lagrangian is None else _NEWTON_SHARE
        stage = replace(stage, solver=solver, newton_cost=cost)
        wait = cost * (_CHEAP_WAIT if time <= _CHEAP_NEWTON and position.share == 1 else _WAIT)
        if stage.solver is not None and (work >= wait or (is_stalled and cost < math.inf)):
            until = steps + max(_LEAST_NEWTON_STEPS, share * steps / cost)
            return replace(stage, guide=Newton(system, stage.solver, squares, roots), until=until)
        if lagrangian is None and not is_stalled:
            return replace(stage, until=wait)
    wait = wait if wait < math.inf else 0.0
    return replace(stage, guide=Memory(system, stage.long_memory, roots), until=max(_GROWTH * steps, wait))


def _solver(system: System, others: Sequence[Part]) -> Solver | None:
    if not system.matrix.has_rows or system.convex or not all(map(has_hessian, system.terms)):
        return None
    every = system.backend.place.full(system.matrix.shape[0], 1, system.matrix.dtype)
    pieces = [Piece(system.matrix, every), *(part.hessian() for part in others)]
    # A large model with no objective does better to spend its time on steps.
    return system.backend.solver(pieces, system.backend, may_be_large=bool(system.terms))


def _newton_time(system: System, solver: Solver, position: Position) -> float:
    x, rows, others, _ = position
    return solver.time([part.hessian() for part in (rows, *others)], (system.low < x) & (x < system.high))


def _column_squares(system: System) -> Array:
    return system.column_norms**2 if system.weights is None else system.column_squares(system.weights)

"""Which search direction LIMAP uses. It starts cheaply, and spends more on a problem the longer that takes.

First comes L-BFGS on the problem as it is, and then L-BFGS with scaled columns. If the Hessian can be factorised, that
alternates with Newton's method, which gets more of the work. No stage changes f, so none changes the compromise point.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gpuproj.backends.protocol import HessianTerm, LinearSolver
from gpuproj.helpers.arrays import Array
from gpuproj.methods.limap.direction import DirectionRule
from gpuproj.methods.limap.elements import Element
from gpuproj.methods.limap.lagrangian import Lagrangian
from gpuproj.methods.limap.lbfgs import LBFGS
from gpuproj.methods.limap.newton import Newton
from gpuproj.methods.limap.settings import DIRECTIONS
from gpuproj.methods.limap.term_elements import has_hessian
from gpuproj.methods.system import System
from gpuproj.methods.work import WORK


@dataclass(frozen=True, slots=True)
class Stage:
    rule: DirectionRule
    until: float
    """The count of steps at which the next stage begins."""
    memory: int
    column_squares: Array | None = None
    """Of the rows and the sets."""
    solver: LinearSolver | None = None
    newton_cost: float = math.inf
    """A step of Newton's method, in ordinary steps. Infinite if it is out of the question, or not yet known."""

    @property
    def kinds(self) -> int:
        """How many stages must stall in a row before nothing is left to try."""
        return 3 if self.newton_cost < math.inf else 2

    @property
    def step_cost(self) -> float:
        return self.newton_cost if isinstance(self.rule, Newton) else 1


def first_stage(system: System, memory: int | None) -> Stage:
    # For each variable, a pair costs as much as three entries. A step's fixed costs are worth 300,000.
    affordable = (system.totals[0] + system.other_entries + 300_000) // (3 * system.matrix.shape[1])
    most = max(DIRECTIONS.least_memory, min(DIRECTIONS.most_memory, affordable))
    # With sets a step costs so much more that the whole memory pays from the start, unless multipliers keep changing f.
    is_whole = system.column_scale is not None or (bool(system.convex) and not system.terms)
    first = most if is_whole else min(most, DIRECTIONS.most_memory // 2)
    return Stage(LBFGS(system, memory or first, system.column_scale), DIRECTIONS.unscaled_steps, memory or most)


def next_stage(
    system: System, stage: Stage, steps: int, work: float, x: Array, elements: Sequence[Element], share: float,
    lagrangian: Lagrangian | None, is_stalled: bool,
) -> Stage:  # fmt: skip
    """The first element is the working set, which has that `share` of the matrix's entries."""
    xp, squares, scale = system.xp, stage.column_squares, system.column_scale
    is_unscaled, until = squares is None and scale is None, DIRECTIONS.stage_growth * steps
    if squares is None:
        squares = system.column_norms**2 if system.weights is None else system.column_squares(system.weights)
        stage = replace(stage, column_squares=squares)
    squares = squares if lagrangian is None else squares + lagrangian.column_squares()
    scale = 1 / xp.sqrt(xp.where(squares > 0, squares, 1.0)) if scale is None else scale
    if isinstance(stage.rule, LBFGS) and not is_unscaled:
        solver, free = stage.solver or _linear_solver(system, elements[1:]), (system.low < x) & (x < system.high)
        time = math.inf if solver is None else solver.time([element.hessian() for element in elements], free)
        cost = WORK.of_factorisation(time, system, share)
        wait = cost * (DIRECTIONS.cheap_wait if time <= DIRECTIONS.cheap_newton and share == 1 else DIRECTIONS.wait)
        stage = replace(stage, solver=solver, newton_cost=cost)
        if solver is not None and (work >= wait or (is_stalled and cost < math.inf)):
            until = steps + max(DIRECTIONS.newton_steps, DIRECTIONS.newton_share * steps / cost)
            return replace(stage, rule=Newton(system, solver, squares, scale), until=until)
        if lagrangian is None and not is_stalled:
            return replace(stage, until=wait)
        until = max(until, wait) if wait < math.inf else until
    return replace(stage, rule=LBFGS(system, stage.memory, scale), until=until)


def _linear_solver(system: System, others: Sequence[Element]) -> LinearSolver | None:
    if not system.matrix.has_rows or system.convex or not all(map(has_hessian, system.terms)):
        return None
    every = system.backend.place.full(system.matrix.shape[0], 1, system.matrix.dtype)
    terms = [HessianTerm(system.matrix, every), *(element.hessian() for element in others)]
    # A large model with no objective does better to spend its time on steps.
    return system.backend.solver(terms, system.backend, may_be_large=bool(system.terms))

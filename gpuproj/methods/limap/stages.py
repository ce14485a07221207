"""Which search direction LIMAP uses. It starts cheaply, and spends more on a problem the longer that takes.

First comes L-BFGS on the problem as it is, and then L-BFGS with scaled columns. If the Hessian can be factorised, that
alternates with Newton's method, which gets more of the work. No stage changes f, so none changes the compromise point.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuproj.backends.protocol import HessianTerm, LinearSolver, Matrix
from gpuproj.geometry.maps import Gathered, entries_as_sparse
from gpuproj.geometry.primitives import LinearMap
from gpuproj.helpers.arrays import Array
from gpuproj.methods.limap.conjugate_gradients import ConjugateGradients
from gpuproj.methods.limap.direction import DirectionRule
from gpuproj.methods.limap.elements import Element
from gpuproj.methods.limap.function import Function
from gpuproj.methods.limap.lagrangian import Lagrangian
from gpuproj.methods.limap.lbfgs import LBFGS
from gpuproj.methods.limap.newton import Factorisation, Newton
from gpuproj.methods.limap.settings import DIRECTIONS
from gpuproj.methods.stack import Stack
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
    newton_time: float = math.inf
    """What the factors add to a step of Newton's method. Infinite if that is out of the question, or not yet known."""
    step_cost: float = 1
    """In ordinary steps."""
    product_time: float = 0
    """Of a step of conjugate gradients, if those solve Newton's equations."""

    @property
    def kinds(self) -> int:
        """How many stages must stall in a row before nothing is left to try."""
        return 3 if self.newton_time < math.inf else 2


def first_stage(system: System, memory: int | None) -> Stage:
    # For each variable, a pair costs as much as three entries. A step's fixed costs are worth 300,000.
    affordable = (system.totals[0] + system.other_entries + 300_000) // (3 * system.matrix.shape[1])
    least = DIRECTIONS.least_memory * (2 if system.terms else 1)
    large = min(DIRECTIONS.large_memory, affordable // DIRECTIONS.large_share)
    most = max(least, min(DIRECTIONS.most_memory, affordable), large)
    # With sets a step costs so much more that the whole memory pays from the start, unless multipliers keep changing f.
    is_whole = system.column_scale is not None or (bool(system.convex) and not system.terms)
    first = most if is_whole else min(most, max(DIRECTIONS.most_memory // 2, large))
    looks = max(DIRECTIONS.first_steps, DIRECTIONS.look_time * system.size / system.step_time)
    until = min(DIRECTIONS.unscaled_steps, looks if system.terms else math.inf)
    until = min(until, DIRECTIONS.steps_before_products if system.has_costly_sets else math.inf)
    return Stage(LBFGS(system, memory or first, system.column_scale), until, memory or most)


class Situation(NamedTuple):
    """Where a run stands when a stage ends."""

    x: Array
    steps: int
    work: float
    function: Function
    lagrangian: Lagrangian | None
    is_stalled: bool


def next_stage(system: System, stage: Stage, now: Situation) -> Stage:
    """Predict what Newton's method would cost, and then choose between it and L-BFGS with scaled columns."""
    is_unscaled = stage.column_squares is None and system.column_scale is None
    stage, squares, scale = _with_scale(system, stage, now.lagrangian)
    until = DIRECTIONS.stage_growth * now.steps
    if isinstance(stage.rule, LBFGS) and _suits_conjugate_gradients(system, now.function):
        rule = Newton(system, ConjugateGradients(system), squares, scale)
        until = now.steps + max(DIRECTIONS.newton_steps, DIRECTIONS.newton_share * now.steps)
        product_time = WORK.of_hessian_product(system)
        return replace(stage, rule=rule, until=until, newton_time=0, product_time=product_time)
    if isinstance(stage.rule, LBFGS) and (system.terms or not is_unscaled):
        stage = _with_newton_time(system, stage, now)
        cost, wait = _cost_and_wait(system, stage.newton_time, now.function.skipped)
        if stage.solver is not None and (now.work >= wait or (now.is_stalled and cost < math.inf)):
            until = now.steps + max(DIRECTIONS.newton_steps, DIRECTIONS.newton_share * now.steps / cost)
            return replace(
                stage, rule=Newton(system, Factorisation(stage.solver), squares, scale), until=until, step_cost=cost
            )
        if now.lagrangian is None and not now.is_stalled:
            return replace(stage, until=wait)
        # The cost falls as fewer rows and variables count, so it is looked at again.
        look = min(wait, DIRECTIONS.look_growth * now.steps) if wait < math.inf else DIRECTIONS.unscaled_steps
        until = max(until, look)
    if isinstance(stage.rule, LBFGS) and stage.memory > DIRECTIONS.most_memory and not (is_unscaled or now.is_stalled):
        # So many pairs are worth more than a fresh scale.
        return replace(stage, until=until)
    return replace(stage, rule=LBFGS(system, stage.memory, scale), until=until, step_cost=1)


def _suits_conjugate_gradients(system: System, function: Function) -> bool:
    if all(each.projection.suits_a_factor for each in system.all_sets) or system.has_functions:
        return False
    return not system.backend.anywhere(not all(each.has_hessian() for each in function.others))


def _with_scale(system: System, stage: Stage, lagrangian: Lagrangian | None) -> tuple[Stage, Array, Array]:
    """Also return the diagonal of the Hessian if all rows counted, and the scale of the columns."""
    xp, squares, scale = system.xp, stage.column_squares, system.column_scale
    if squares is None:
        squares = system.column_norms**2 if system.weights is None else system.column_squares(system.weights)
        stage = replace(stage, column_squares=squares)
    squares = squares if lagrangian is None else squares + lagrangian.column_squares()
    return stage, squares, 1 / xp.sqrt(xp.where(squares > 0, squares, 1.0)) if scale is None else scale


def _with_newton_time(system: System, stage: Stage, now: Situation) -> Stage:
    elements, free = [now.function.rows, *now.function.others], (system.low < now.x) & (now.x < system.high)
    solver, time = stage.solver or _linear_solver(system, now.function.others), math.inf
    if solver is not None and not system.backend.anywhere(not all(each.has_hessian() for each in elements)):
        time = solver.time([element.hessian() for element in elements], free)
    return replace(stage, solver=solver, newton_time=system.if_there_is_time(time))


def _cost_and_wait(system: System, time: float, skipped: float) -> tuple[float, float]:
    """Return the cost of a Newton step in ordinary steps, and the work that L-BFGS gets first."""
    cost = WORK.of_factorisation(time, system, skipped)
    if_cheap = max(DIRECTIONS.cheap_wait, DIRECTIONS.wait_growth * cost)
    return cost, cost * (DIRECTIONS.wait if skipped else min(DIRECTIONS.wait, if_cheap))


def _linear_solver(system: System, others: Sequence[Element]) -> LinearSolver | None:
    maps = [each.matrix for each in (*system.all_sets, *(term for term in system.terms if not term.is_smooth))]
    copied = sum(_copied_entries(each) for each in maps if not isinstance(each, Matrix))
    suits_a_factor = all(each.projection.suits_a_factor for each in system.all_sets)
    if not (suits_a_factor and Stack(system, with_terms=True).is_stored) or copied > DIRECTIONS.most_copied:
        return None
    every = system.backend.place.full(system.matrix.shape[0], 1, system.matrix.dtype)
    terms = [HessianTerm(system.matrix, every), *(element.hessian() for element in others)]
    # A large model with no objective does better to spend its time on steps.
    return system.backend.solver(terms, system.backend, may_be_large=bool(system.terms))


def _copied_entries(matrix: LinearMap) -> int:
    """Some rows of a matrix need the whole of it on the host, and may repeat any number of times."""
    return matrix.shape[0] + (max(matrix.entries, entries_as_sparse(matrix)) if isinstance(matrix, Gathered) else 0)

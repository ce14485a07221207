"""LIMAP's outer iteration, on all rows: it picks the working set, seeks a certificate, and notices a stall."""

import math
from dataclasses import dataclass, replace
from typing import Any

from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Duals, State
from gpuproj.methods.limap.buffer_pool import BufferPool
from gpuproj.methods.limap.function import Function
from gpuproj.methods.limap.infeasibility import InfeasibilityDetection
from gpuproj.methods.limap.lagrangian import Lagrangian, Progress
from gpuproj.methods.limap.newton import Newton
from gpuproj.methods.limap.set_element import set_element
from gpuproj.methods.limap.settings import OUTER
from gpuproj.methods.limap.stages import Situation, Stage, first_stage, next_stage
from gpuproj.methods.proof.farkas import FarkasCheck, check_farkas
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.methods.work import WORK


@dataclass(frozen=True, slots=True)
class OuterState:
    """What holds from one outer iteration to the next."""

    stage: Stage
    buffers: BufferPool
    infeasibility: InfeasibilityDetection
    lagrangian: Lagrangian | None
    function: Function
    steps: int = 0
    work: float = 0
    time: float = 0
    """These three are of all that came before."""
    step_time: float = 1
    least_f: float = math.inf
    is_stagnating: bool = False
    stalls: int = 0
    """The outer iterations in a row that found no lower f."""


@dataclass(slots=True, kw_only=True)
class DescentState(State):
    outer: OuterState
    d: Array
    f: float
    progress: Progress | None = None
    """Of the step that led here, if there is an objective."""
    age: int = 0
    """The steps since the outer iteration."""
    failures: int = 0
    """The steps in a row that did not lower f."""
    rejected: bool = False
    """Whether the last step was taken back."""

    @property
    def work(self) -> float:
        return self.outer.work + self.age * self.outer.stage.step_cost + self._products_time / self.outer.step_time

    @property
    def time(self) -> float:
        return self.outer.time + self.age * self.outer.step_time + self._products_time

    @property
    def _products_time(self) -> float:
        return self.outer.stage.rule.products * self.outer.stage.product_time

    @property
    def merit(self) -> Any:
        return self.violation if self.outer.lagrangian else self.f


def outer_is_due(system: System, state: DescentState) -> bool:
    last, work = state.outer, state.age * state.outer.stage.step_cost
    period = max(OUTER.least_steps, OUTER.share * last.steps)
    if state.partial:
        affordable = min(OUTER.passes / (last.function.share or 1), OUTER.first_steps + last.steps)
        period = max(affordable, OUTER.share_with_working_set * last.steps)
    is_solved = system.goal.pick(state.distance, state.violation) <= system.goal.tol
    # With an objective, a feasible point may still be far from the best one, so not each is worth a look.
    is_solved = is_solved and (last.lagrangian is None or work >= _between_looks(system, last.work))
    period = OUTER.newton_steps if isinstance(last.stage.rule, Newton) else min(period, OUTER.most_steps)
    is_over = state.age >= period or last.steps + state.age >= last.stage.until
    is_failing = state.failures >= OUTER.failures + OUTER.stalled_failures * min(last.stalls, 1)
    return state.age > 0 and (is_solved or is_over or is_failing)


def _between_looks(system: System, work: float) -> float:
    """Where every point is feasible, the root balances the cost of the looks against that of looking too late."""
    share = OUTER.share * work
    return max(share, math.sqrt(2 * OUTER.look_cost * max(work, OUTER.look_cost))) if system.has_only_bounds else share


def start(system: System, x: Array, memory: int | None, certificate: Array | None, warm: Duals | None) -> DescentState:
    lagrangian = Lagrangian(system, x, warm) if system.terms else None
    others = lagrangian.elements if lagrangian else [set_element(system, each) for each in system.sets]
    function = Function(system, others, lagrangian.shift if lagrangian else None)
    first = OuterState(
        first_stage(system, memory), BufferPool(system), InfeasibilityDetection(certificate), lagrangian, function
    )
    return _on_all_rows(system, x, replace(first, is_stagnating=certificate is not None))


def outer_iteration(system: System, state: DescentState) -> DescentState:
    last, function = state.outer, state.outer.function
    steps, stage = last.steps + state.age, last.stage
    is_stalled = last.stalls > 0 and last.stalls % _patience(system) == 0
    if steps >= stage.until or is_stalled:
        stage = next_stage(system, stage, Situation(state.x, steps, state.work, function, last.lagrangian, is_stalled))
    is_stagnating = last.is_stagnating or (state.f > OUTER.stagnation * last.least_f and not state.partial)
    if last.lagrangian is not None:
        # f changes with the multipliers, so only steps that go nowhere show a stall.
        last = replace(last, least_f=-math.inf if state.failures >= OUTER.failures else math.inf)
    is_stagnating = is_stagnating or state.failures > 0
    last = replace(last, stage=stage, steps=steps, work=state.work, time=state.time, is_stagnating=is_stagnating)
    stage.rule.products = 0
    return _on_all_rows(system, state.x, last)


def _on_all_rows(system: System, x: Array, last: OuterState) -> DescentState:
    """It leaves x where it is, and takes one read by the host."""
    rule, lagrangian, infeasibility, function = last.stage.rule, last.lagrangian, last.infeasibility, last.function
    function.refresh(x, exact=isinstance(rule, Newton))
    d, measures = function.evaluate_at_x(system.empty(x.shape[0]))
    sizes, y, check = function.candidates(measures), None, tuple[Array, ...]()
    if last.is_stagnating and lagrangian is None:
        stack = Stack(system.restricted)
        y = -stack.join(function.rows.y, [element.residuals for element in function.others])
        check = check_farkas(stack, x, y, -d, stack.reach_by_norms(y))
    f, _, _, distance, violation, *rest = system.backend.read(*measures, *sizes, *check, *rule.measure(x, d))
    rule.note(rest[len(sizes) + len(check) :])

    stalls = 0 if f < last.least_f * (1 - max(1e-12, 10 * system.eps)) else last.stalls + 1
    is_stalled = stalls > last.stage.kinds * _patience(system)
    if y is not None:
        found = FarkasCheck(*rest[len(sizes) :][: len(check)])
        infeasibility = infeasibility.updated(system, x, y, found, f, last.work, is_stalled)
    if stalls > 1:
        rule.reset()
    duals = lagrangian.duals(system.xp.asarray(x, copy=True), function.rows) if lagrangian else None
    function.select(rest[: len(sizes)], violation, needs_rows=isinstance(rule, Newton))
    factors_time = last.stage.newton_time if isinstance(rule, Newton) else 0
    following = replace(
        last, least_f=min(f, last.least_f), stalls=stalls, infeasibility=infeasibility,
        step_time=WORK.step_time(system, function.skipped) + factors_time,
        is_stagnating=f > OUTER.stagnation * last.least_f or infeasibility.certificate is not None,
    )  # fmt: skip
    return DescentState(
        x=x, d=d, f=f, distance=distance, violation=violation, outer=following, multipliers=infeasibility.certificate,
        duals=duals, finished=infeasibility.finished or is_stalled,
    )  # fmt: skip


def _patience(system: System) -> int:
    """Float32 has too few digits for a certificate, so it has nothing to wait for."""
    return OUTER.stalls if system.eps < 1e-10 else 1

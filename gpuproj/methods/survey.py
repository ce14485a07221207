"""LIMAP's look at all rows, between runs of steps: it picks the working set, seeks a proof, and notices a stall."""

import math
from dataclasses import dataclass, replace

from gpuproj.arrays import Array
from gpuproj.methods.base import State
from gpuproj.methods.farkas import Evidence, weigh_evidence
from gpuproj.methods.stages import Stage, first_stage, next_stage
from gpuproj.methods.system import System
from gpuproj.methods.working_set import Rows, all_rows, some_rows

PERIOD = 100
WS_RED = 0.05
WS_COST = 4
WS_SHARE = 0.5
WS_MIN = 200_000
IDLE = 3
VERB = 0
FAIL = 2
GAP = 1e-7


@dataclass(frozen=True, slots=True)
class Round:
    """What holds from one survey to the next."""

    stage: Stage
    rows: Rows
    stored: int
    """The entries of the matrix, over all processes."""
    member: Array | None = None
    """Which rows are in the working set, unless all are."""
    z: Array | None = None
    """The product of all rows with x at the survey."""
    violation: float = math.inf
    steps: int = 0
    """The steps to take before the next survey."""
    steps_before: int = 0
    surveys: int = 0
    least_f: float = math.inf
    idle: int = 0
    """The surveys in a row that found no lower f."""
    proof: Array | None = None
    change_stage: bool = False


@dataclass(slots=True, kw_only=True)
class DescentState(State):
    round: Round
    z: Array
    """The product of the working set with x."""
    d: Array
    f: float
    age: int = 0
    """The steps since the survey."""
    failures: int = 0
    """The steps in a row that did not lower f."""


def survey_is_due(system: System, state: DescentState) -> bool:
    if not state.age:
        return state.round.change_stage
    solved = system.goal.pick(state.distance, state.violation) <= system.goal.tol
    # Far ahead of the last survey, the rows outside the working set are probably the worst.
    ahead = state.partial and state.violation <= WS_RED * state.round.violation
    return solved or ahead or state.age >= state.round.steps or state.failures >= FAIL * (1 + 10 * state.round.idle)


def first_survey(system: System, x: Array, memory: int | None) -> DescentState:
    (stored,) = system.backend.tally([system.matrix.entries])
    stage = first_stage(system, stored, memory)
    return _survey(system, x, Round(stage, all_rows(system, stage.weights), stored), failed=False)


def survey(system: System, state: DescentState) -> DescentState:
    last = replace(state.round, steps_before=state.round.steps_before + state.age)
    if last.change_stage:
        stage = next_stage(system, last.stage, last.steps_before, proved=last.proof is not None)
        last = replace(last, stage=stage, least_f=math.inf, idle=0)
    return _survey(system, state.x, last, failed=state.failures > 0)


def _survey(system: System, x: Array, last: Round, failed: bool) -> DescentState:
    backend, xp, stage = system.backend, system.xp, last.stage
    rows = all_rows(system, stage.weights)
    z = system.matrix.product(x)
    residual = backend.residual(z, system.lower, system.upper)
    y = rows.weigh(residual.r)
    d, (f,), (distance, violation) = backend.total(
        system.matrix.transposed(y), [backend.dot(y, residual.r)], [residual.distance, residual.violation]
    )
    member, sizes = None, []
    if last.stored >= WS_MIN and system.matrix.has_rows:
        slack = xp.minimum(z - system.lower, system.upper - z)
        if last.z is None:
            member = slack <= 0.01 * distance
        else:
            member = slack <= xp.abs(z - last.z) + 0.1 * distance
            if last.member is not None and last.surveys > 6:
                member = member | last.member
        entries = xp.sum(system.matrix.lengths * xp.astype(member, xp.int64))
        sizes = [xp.count_nonzero(member), entries, *backend.total(sums=[entries])[1]]
    sought = failed or last.steps_before >= 50
    weighed = weigh_evidence(system, x, -y, -d) if sought else ()
    f, distance, violation, *rest = backend.read(f, distance, violation, *sizes, *weighed)
    evidence = Evidence(*rest[len(sizes) :]) if sought else None

    steps = min(PERIOD, max(8, last.steps_before))
    share = rest[2] / last.stored if sizes else 1.0
    if share < (0.2 if last.z is None else WS_SHARE):
        rows = some_rows(system, rows, member, int(rest[0]), int(rest[1]))
        steps = int(max(4, min(WS_COST / max(share, 0.01), 5 + last.steps_before), min(PERIOD, last.steps_before / 4)))
    else:
        member = None

    idle = 0 if f < last.least_f * (1 - max(1e-12, 10 * system.eps)) else last.idle + 1
    if idle:
        stage.memory.forget()
    proves = evidence is not None and evidence.proves
    proof = -y if proves else last.proof
    stalled = idle >= IDLE
    converged = proves and not stage.reweighted and evidence.gap(f) <= GAP
    change_stage = stage.is_over(last.steps_before, stalled, proved=proof is not None)
    if VERB: print(last.steps_before, stage.kind, f"f={f:.10g} viol={violation:.2g} share={share:.3f} len={steps} idle={idle}", evidence and f"m={evidence.margin:.3g} doubt={evidence.doubt:.2g} left={evidence.leftover:.2g} gap={evidence.gap(f):.2g}")
    following = Round(
        stage, rows, last.stored, member, z, violation, steps, last.steps_before, last.surveys + 1,
        min(f, last.least_f), idle, proof, change_stage,
    )  # fmt: skip
    return DescentState(
        x=x, z=z if member is None else xp.take(z, rows.chosen), d=d, f=f, distance=distance, violation=violation,
        round=following, multipliers=proof, finished=converged or (stalled and not change_stage),
    )  # fmt: skip

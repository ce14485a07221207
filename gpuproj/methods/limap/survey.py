"""LIMAP's look at all rows, between runs of steps: it picks the working set, seeks a proof, and notices a stall."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import cast

from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Duals, State
from gpuproj.methods.limap.lagrangian import Lagrangian, Progress
from gpuproj.methods.limap.newton import Newton
from gpuproj.methods.limap.parts import Part, RowPart, stand
from gpuproj.methods.limap.proofs import Search
from gpuproj.methods.limap.set_part import SetPart
from gpuproj.methods.limap.spares import Spares
from gpuproj.methods.limap.stages import Position, Stage, first_stage, next_stage
from gpuproj.methods.limap.working_set import Choice
from gpuproj.methods.proof.farkas import Evidence, weigh_evidence
from gpuproj.methods.rows import all_rows
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System

# The most steps between surveys, which also end the drift of z from A @ x.
_PERIOD = 100
_NEWTON_PERIOD = 4
# The passes to spend on a working set before it is checked.
_PASSES_A_ROUND = 4
# Once its violation is this part of that at the survey, the rows outside a working set are probably the worst.
_AHEAD = 0.05
# A proof is sought once f falls by less than this factor from one survey to the next.
_LEVELLING = 0.5
# With a proof in hand, surveys come this often, or after this share of the steps so far, to see x settle.
_SETTLING_STEPS, _SETTLING_SHARE = 12, 0.1
# Only a survey gives a bound on an objective. Unless a working set makes them dear, they come at that share too.
_BOUND_STEPS = 20
# The shortest rounds: on all rows, and on a working set.
_LEAST_FULL_STEPS, _LEAST_STEPS = 8, 4
# The first working set is soon out of date, unless the start was warm. Later ones last for this share of the steps.
_FIRST_STEPS, _FIRST_WARM_STEPS, _LATER_SHARE = 5, 30, 0.25
# However few its rows, a step costs this share of a pass.
_LEAST_STEP_COST = 0.01
# So many steps in a row that do not lower f end a round, and so many more for each idle survey.
_FAILURES, _FAILURES_WHEN_IDLE = 2, 20
# A survey is idle unless f has fallen by this part, or by this many roundings.
_LEAST_FALL, _LEAST_ROUNDINGS = 1e-12, 10
# x and d before and after a step, and the two best points that the loop holds.
_SPARES = 6


@dataclass(frozen=True, slots=True)
class Round:
    """What holds from one survey to the next."""

    stage: Stage
    spares: Spares
    search: Search
    lagrangian: Lagrangian | None
    others: Sequence[Part]
    """The parts beside the rows."""
    rows: RowPart | None = None
    """The working set."""
    parts: Sequence[Part] = ()
    """Those that a step has to visit."""
    choice: Choice = field(default_factory=Choice)
    violation: float = math.inf
    steps: int = 0
    """The steps to take before the next survey."""
    steps_before: int = 0
    least_f: float = math.inf
    levelling: bool = False
    idle: int = 0
    """The surveys in a row that found no lower f."""
    work: float = 0


@dataclass(slots=True, kw_only=True)
class DescentState(State):
    round: Round
    d: Array
    f: float
    progress: Progress | None = None
    """Of the step that led here, if there is an objective."""
    age: int = 0
    """The steps since the survey."""
    failures: int = 0
    """The steps in a row that did not lower f."""
    rejected: bool = False
    """Whether the last step was taken back."""

    @property
    def work(self) -> float:
        return self.round.work + self.age * self.round.stage.step_cost

    @property
    def merit(self) -> float:
        return self.f


def survey_is_due(system: System, state: DescentState) -> bool:
    last = state.round
    solved = system.goal.pick(state.distance, state.violation) <= system.goal.tol
    if last.lagrangian is not None:
        # A feasible point may still be far from the best one, so not each of them is worth a look.
        solved = solved and state.age * last.stage.step_cost >= max(_LEAST_STEPS, _SETTLING_SHARE * last.work)
    ahead = state.partial and not last.choice.warm and state.violation <= _AHEAD * last.violation
    # Near its least value f stops changing long before the gradient does, so idle rounds get more patience.
    failing = state.failures >= _FAILURES + _FAILURES_WHEN_IDLE * min(last.idle, _patience(system))
    return state.age > 0 and (
        solved or ahead or failing or state.age >= min(last.steps, last.stage.until - last.steps_before)
    )


def first_survey(system: System, x: Array, memory: int | None, proof: Array | None, warm: Duals | None) -> DescentState:
    lagrangian = Lagrangian(system, x, warm) if system.terms else None
    others = lagrangian.parts if lagrangian else [SetPart(system, each) for each in system.sets]
    first = Round(first_stage(system, memory), Spares(system, _SPARES), Search(proof), lagrangian, others)
    return _survey(system, x, replace(first, levelling=proof is not None))


def survey(system: System, state: DescentState) -> DescentState:
    last = state.round
    steps, stage = last.steps_before + state.age, last.stage
    is_stalled = last.idle > 0 and last.idle % _patience(system) == 0
    if steps >= stage.until or is_stalled:
        position = Position(state.x, cast(RowPart, last.rows), last.others, last.choice.share)
        stage = next_stage(system, stage, steps, state.work, position, last.lagrangian, is_stalled)
    levelling = last.levelling or (state.f > _LEVELLING * last.least_f and not state.partial) or state.failures > 0
    if last.lagrangian is not None and last.rows is not None:
        last.lagrangian.shift = last.rows.on_all_rows(last.rows.shift)
        # f changes with the shifts, so only steps that go nowhere show a stall.
        last = replace(last, least_f=-math.inf if state.failures >= _FAILURES else math.inf)
    return _survey(
        system, state.x, replace(last, stage=stage, steps_before=steps, levelling=levelling, work=state.work)
    )


def _survey(system: System, x: Array, last: Round) -> DescentState:
    """It leaves x where it is, and takes one read by the host."""
    xp, guide, lagrangian = system.xp, last.stage.guide, last.lagrangian
    shift = lagrangian.shift if lagrangian else None
    every = RowPart(system, all_rows(system), system.matrix.product(x), shift)
    for part in last.others:
        part.refresh(x)
    d, measures = stand(system, [every, *last.others])
    shifted = every.z if shift is None else every.z + shift
    member, sizes = last.choice.candidates(system, shifted, shift, measures.distance, measures.violation)
    y, weighed = None, tuple[Array, ...]()
    if last.levelling and lagrangian is None and system.is_convex:
        stack = Stack(system)
        y = -stack.join(every.y, [part.y for part in last.others])
        weighed = weigh_evidence(stack, x, y, -d, stack.reach_by_norms(y))
    f, _, _, distance, violation, *rest = system.backend.read(*measures, *sizes, *weighed, *guide.look(x, d))
    guide.see(rest[len(sizes) + len(weighed) :])

    choice, rows = last.choice.renewed(system, shifted, violation, member, rest[: len(sizes)])
    idle = 0 if f < last.least_f * (1 - max(_LEAST_FALL, _LEAST_ROUNDINGS * system.eps)) else last.idle + 1
    search, exhausted = last.search, idle > last.stage.kinds * _patience(system)
    if weighed:
        search = search.after(system, x, y, Evidence(*rest[len(sizes) :][: len(weighed)]), f, last.work, exhausted)
    if idle > 1:
        guide.forget()
    duals = lagrangian.duals(xp.asarray(x, copy=True), every) if lagrangian else None
    working = every.on(system, rows)
    has_rows = rows.matrix.shape[0] or not last.others or isinstance(guide, Newton)
    following = replace(
        last, rows=working, parts=[working, *last.others] if has_rows else last.others,
        choice=choice, violation=violation, least_f=min(f, last.least_f), idle=idle, search=search,
        steps=_round_length(last, choice, search.proof is not None),
        levelling=f > _LEVELLING * last.least_f or search.proof is not None,
    )  # fmt: skip
    return DescentState(
        x=x, d=d, f=f, distance=distance, violation=violation, round=following, multipliers=search.proof, duals=duals,
        finished=search.finished or exhausted,
    )  # fmt: skip


def _patience(system: System) -> int:
    """The idle surveys that end a stage. Float32 has too few digits for a proof, so it has nothing to wait for."""
    return 3 if system.eps < 1e-10 else 1


def _round_length(last: Round, choice: Choice, has_proof: bool) -> int:
    """Short at first, when the working set changes fast, and longer as the steps add up."""
    steps = last.steps_before
    if isinstance(last.stage.guide, Newton):
        return _NEWTON_PERIOD
    if has_proof:
        return min(_PERIOD, max(_SETTLING_STEPS, int(_SETTLING_SHARE * steps)))
    if choice.member is None and last.lagrangian is not None:
        return min(_PERIOD, max(_BOUND_STEPS, int(_SETTLING_SHARE * steps)))
    if choice.member is None:
        return min(_PERIOD, max(_LEAST_FULL_STEPS, steps))
    affordable = _PASSES_A_ROUND / max(choice.share, _LEAST_STEP_COST)
    current = (_FIRST_WARM_STEPS if choice.warm else _FIRST_STEPS) + steps
    return int(max(_LEAST_STEPS, min(affordable, current), min(_PERIOD, _LATER_SHARE * steps)))

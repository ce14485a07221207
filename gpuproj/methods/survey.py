"""LIMAP's look at all rows, between runs of steps: it picks the working set, seeks a proof, and notices a stall."""

import math
from dataclasses import dataclass, field, replace

from gpuproj.arrays import Array
from gpuproj.methods.base import State
from gpuproj.methods.farkas import Evidence, reach_by_norms, weigh_evidence
from gpuproj.methods.newton import Newton
from gpuproj.methods.proofs import Search
from gpuproj.methods.stages import Stage, first_stage, next_stage
from gpuproj.methods.system import System
from gpuproj.methods.working_set import Rows, aggregate, all_rows, likely_to_matter, some_rows

# The most steps between surveys, which also end the drift of z from A @ x.
_PERIOD = 100
_NEWTON_PERIOD = 4
# On a smaller matrix the products are not where the time goes, so there is no working set.
_LEAST_ENTRIES = 200_000
# A working set is used if it has at most this share of the entries. The first is a guess, and has to promise more.
_MOST_SHARE, _MOST_FIRST_SHARE = 0.5, 0.2
# The passes to spend on a working set before it is checked.
_PASSES_A_ROUND = 4
# Once its violation is this part of that at the survey, the rows outside a working set are probably the worst.
_AHEAD = 0.05
# From this survey on, a row that has entered the working set stays, so that two sets cannot take turns for ever.
_KEEP_FROM = 7
# A row this near to a side is in the working set, in units of the largest distance: at the first survey, and later.
_FIRST_MARGIN, _MARGIN = 0.01, 0.1
# A start with less violation than this is warm. Few rows matter then, so a wide margin is cheap and saves surveys.
_WARM, _WARM_MARGIN = 0.02, 10.0
# A proof is sought once f falls by less than this factor from one survey to the next.
_LEVELLING = 0.5
# With a proof in hand, surveys come this often, or after a tenth of the steps so far, to see x settle.
_SETTLING_STEPS = 12


@dataclass(frozen=True, slots=True)
class Round:
    """What holds from one survey to the next."""

    stage: Stage
    rows: Rows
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
    warm: bool = False
    levelling: bool = False
    idle: int = 0
    """The surveys in a row that found no lower f."""
    work: float = 0
    """The cost of the steps so far, in ordinary steps."""
    search: Search = field(default_factory=Search)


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
    last = state.round
    solved = system.goal.pick(state.distance, state.violation) <= system.goal.tol
    ahead = state.partial and not last.warm and state.violation <= _AHEAD * last.violation
    # Near its least value f stops changing long before the gradient does, so idle rounds get more patience.
    failing = state.failures >= 2 + 20 * min(last.idle, _patience(system))
    return state.age > 0 and (
        solved or ahead or failing or state.age >= min(last.steps, last.stage.until - last.steps_before)
    )


def first_survey(system: System, x: Array, memory: int | None) -> DescentState:
    return _survey(system, x, Round(first_stage(system, memory), all_rows(system)))


def survey(system: System, state: DescentState) -> DescentState:
    last = state.round
    steps, stage = last.steps_before + state.age, last.stage
    work = last.work + state.age * (stage.newton_cost if isinstance(stage.guide, Newton) else 1)
    if steps >= stage.until or (last.idle and last.idle % _patience(system) == 0):
        stage = next_stage(system, stage, steps)
    levelling = last.levelling or (state.f > _LEVELLING * last.least_f and not state.partial) or state.failures > 0
    return _survey(system, state.x, replace(last, stage=stage, steps_before=steps, levelling=levelling, work=work))


def _survey(system: System, x: Array, last: Round) -> DescentState:
    """It leaves x where it is, and takes one read by the host."""
    backend, xp, rows = system.backend, system.xp, all_rows(system)
    z = system.matrix.product(x)
    y, d, f, distance, violation = aggregate(system, rows, z)
    member, sizes = _candidates(system, last, z, distance, violation)
    weighed = weigh_evidence(system, rows, x, -y, -d, reach_by_norms(system, y)) if last.levelling else ()
    f, distance, violation, *rest = backend.read(f, distance, violation, *sizes, *weighed)

    share = rest[2] / last.stage.stored if sizes else 1.0
    if share < (_MOST_FIRST_SHARE if last.z is None else _MOST_SHARE):
        rows = some_rows(system, member, int(rest[0]), int(rest[1]))
    else:
        member, share = None, 1.0

    idle = 0 if f < last.least_f * (1 - max(1e-12, 10 * system.eps)) else last.idle + 1
    search, exhausted = last.search, idle > last.stage.kinds * _patience(system)
    if weighed:
        search = search.after(system, x, -y, Evidence(*rest[len(sizes) :]), f, last.work, exhausted)
    if idle > 1:
        last.stage.guide.forget()
    warm = violation < _WARM if last.z is None else last.warm and last.surveys < _KEEP_FROM
    following = replace(last, rows=rows, member=member, z=z, violation=violation, surveys=last.surveys + 1, warm=warm)
    following = replace(
        following, steps=_round_length(following, share, search.proof is not None), least_f=min(f, last.least_f),
        levelling=f > _LEVELLING * last.least_f, idle=idle, search=search,
    )  # fmt: skip
    return DescentState(
        x=x, z=z if member is None else xp.take(z, rows.chosen), d=d, f=f, distance=distance, violation=violation,
        round=following, multipliers=search.proof, finished=search.finished or exhausted,
    )  # fmt: skip


def _patience(system: System) -> int:
    """The idle surveys that end a stage. Float32 has too few digits for a proof, so it has nothing to wait for."""
    return 3 if system.eps < 1e-10 else 1


def _candidates(
    system: System, last: Round, z: Array, distance: Array, violation: Array
) -> tuple[Array | None, list[Array]]:
    """The rows for a working set; and their number, their entries, and their entries over all processes."""
    if last.stage.stored < _LEAST_ENTRIES or not system.matrix.has_rows or isinstance(last.stage.guide, Newton):
        return None, []
    xp = system.xp
    if last.z is None:
        margin = xp.where(violation < _WARM, _WARM_MARGIN * distance, _FIRST_MARGIN * distance)
    else:
        margin = (_WARM_MARGIN if last.warm else _MARGIN) * distance
    member = likely_to_matter(system, z, z if last.z is None else last.z, margin)
    if last.member is not None and last.surveys >= _KEEP_FROM:
        member = member | last.member
    entries = xp.sum(xp.where(member, system.matrix.lengths, 0), dtype=xp.int64)
    return member, [xp.count_nonzero(member), entries, *system.backend.total(sums=[entries])[1]]


def _round_length(last: Round, share: float, has_proof: bool) -> int:
    """Short at first, when the working set changes fast, and longer as the steps add up."""
    steps = last.steps_before
    if isinstance(last.stage.guide, Newton):
        return _NEWTON_PERIOD
    if has_proof:
        return min(_PERIOD, max(_SETTLING_STEPS, steps // 10))
    if share == 1:
        return min(_PERIOD, max(8, steps))
    settled = 30 if last.warm else 5
    return int(max(4, min(_PASSES_A_ROUND / max(share, 0.01), settled + steps), min(_PERIOD, steps / 4)))

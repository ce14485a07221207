"""LIMAP, the default method: limited-memory aggregated projections."""

from dataclasses import dataclass, replace

from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Method
from gpuproj.methods.limap.line_search import line_search
from gpuproj.methods.limap.parts import aggregate
from gpuproj.methods.limap.survey import DescentState, first_survey, survey, survey_is_due
from gpuproj.methods.system import System

# A step that raises f by more than this factor is taken back.
_SETBACK = 1.01


@dataclass(frozen=True, kw_only=True)
class LIMAP(Method[DescentState]):
    """The paper's aggregated direction, deflected by the last `memory` steps, with an exact line search.

    That direction is the negative gradient of f = ½ Σ weight · distance², so this is L-BFGS on f within the bounds. It
    reaches a solution if there is one, and otherwise the least f, where the residual is a proof of infeasibility.
    By default the memory starts at 8 steps and grows if the problem resists. A small problem that still resists also
    gets steps of Newton's method.
    """

    memory: int | None = None
    name = "limap"
    default_max_iter = 100_000
    takes_convex = False
    notices_stalls = True

    def __post_init__(self) -> None:
        if self.memory is not None:
            checks.whole_number("memory", self.memory, 1)

    def init(self, system: System, x: Array, proof: Array | None = None) -> DescentState:
        """With a `proof` of infeasibility from elsewhere, only the compromise is left to find."""
        return first_survey(system, system.within_bounds(x), self.memory and int(self.memory), proof)

    def step(self, system: System, state: DescentState) -> DescentState:
        return survey(system, state) if survey_is_due(system, state) else _descend(system, state)


def _descend(system: System, state: DescentState) -> DescentState:
    """One step on the working set, with two products, one read by the host, and no allocation."""
    parts, guide, spares = state.round.parts, state.round.stage.guide, state.round.spares
    direction = guide.direction(state.x, state.d, parts)
    for part in parts:
        part.aim(direction.p)
    t = line_search(system, parts, direction, thorough=state.failures > 0)
    d, *measures = aggregate(system, parts, t, spares.other_than(state.d, state.x, *state.kept))
    x = spares.other_than(d, state.d, state.x, *state.kept)
    f, distance, violation, ss, xx, *lesson = system.backend.read(*measures, *guide.move(state.x, t, state.d, d, x))

    # Where f is flat, rounding in d can send a step a huge way for nothing, at the cost of all the digits of x.
    if not (f < state.f * (1 - 1000 * system.eps) or (f <= _SETBACK * state.f and ss <= xx + state.f)):
        guide.forget()
        return replace(state, age=state.age + 1, failures=state.failures + 1, multipliers=None)
    guide.learn(lesson)
    for part in parts:
        part.stay()
    failures = 0 if f < state.f * (1 - 4 * system.eps) else state.failures + 1
    return DescentState(
        x=x, d=d, f=f, distance=distance, violation=violation, partial=state.round.choice.member is not None,
        round=state.round, age=state.age + 1, failures=failures,
    )  # fmt: skip

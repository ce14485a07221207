"""LIMAP, the default method: limited-memory aggregated projections."""

from dataclasses import dataclass, replace
from typing import Any

from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, clip, moved, ratio
from gpuproj.methods.base import Method
from gpuproj.methods.limap.line_search import line_search
from gpuproj.methods.limap.survey import DescentState, first_survey, survey, survey_is_due
from gpuproj.methods.limap.working_set import aggregate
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

    def init(self, system: System, x: Array) -> DescentState:
        return first_survey(system, system.within_bounds(x), self.memory and int(self.memory))

    def step(self, system: System, state: DescentState) -> DescentState:
        return survey(system, state) if survey_is_due(system, state) else _descend(system, state)


def _descend(system: System, state: DescentState) -> DescentState:
    """One step on the working set, with two products and one read by the host."""
    backend, rows, guide = system.backend, state.round.rows, state.round.stage.guide
    (p, plain), reach = guide.direction(state.x, state.z, state.d), 0.0
    if plain is not None:
        p, reaches = backend.elementwise(
            _descending, p, backend.dot(state.d, p), plain, state.x, system.low, system.high
        )
        reach = system.xp.max(reaches)
    w = rows.matrix.product(p)
    t = line_search(system, rows, state.z, w, backend.dot(state.d, p), reach, thorough=state.failures > 0)

    z = backend.elementwise(moved, state.z, t, w)
    _, d, *measures = aggregate(system, rows, z)

    if system.bounded:
        x, s, change = backend.elementwise(_step_within_bounds, state.x, t, p, state.d, d, system.low, system.high)
    else:
        x, s, change = backend.elementwise(_step, state.x, t, p, state.d, d)
    f, distance, violation, ss, xx = backend.read(*measures, backend.dot(s, s), backend.dot(state.x, state.x))
    # Where f is flat, rounding in d can send a step a huge way for nothing, at the cost of all the digits of x.
    if not (f < state.f * (1 - 1000 * system.eps) or (f <= _SETBACK * state.f and ss <= xx + state.f)):
        guide.forget()
        return replace(state, age=state.age + 1, failures=state.failures + 1, multipliers=None)
    guide.learn(t, s, change)
    failures = 0 if f < state.f * (1 - 4 * system.eps) else state.failures + 1
    return DescentState(
        x=x, z=z, d=d, f=f, distance=distance, violation=violation, partial=rows.chosen is not None,
        round=state.round, age=state.age + 1, failures=failures,
    )  # fmt: skip


def _descending(
    xp: Any, p: Array, descent: Array, plain: Array, x: Array, low: Array, high: Array
) -> tuple[Array, ...]:
    """A direction that descends, and the part of the room to each bound that it takes. Clipping can turn p uphill."""
    p = xp.where(descent > 0, p, plain)
    return p, ratio(xp, xp.abs(p), xp.where(p > 0, high - x, x - low))


def _step(xp: Any, x: Array, t: Array, p: Array, d_before: Array, d: Array) -> tuple[Array, ...]:
    s = t * p
    return x + s, s, d_before - d


def _step_within_bounds(
    xp: Any, x: Array, t: Array, p: Array, d_before: Array, d: Array, low: Array, high: Array
) -> tuple[Array, ...]:
    """The memory learns only of the variables that moved."""
    x, s, change = _step(xp, x, t, p, d_before, d)
    return clip(xp, x, low, high), s, xp.where(s != 0, change, 0.0)

"""LIMAP, the default method: limited-memory aggregated projections."""

import math
import os
from dataclasses import dataclass, replace

from gpuproj import checks
from gpuproj.arrays import Array
from gpuproj.backends.protocol import ratio
from gpuproj.methods.base import Method, State
from gpuproj.methods.farkas import Evidence, weigh_evidence
from gpuproj.methods.line_search import line_search
from gpuproj.methods.memory import Memory
from gpuproj.methods.system import System
from gpuproj.methods.working_set import Rows, all_rows, some_rows

def P(name, default):
    return float(os.environ.get(name, default))

WS_SHARE=P("WS_SHARE",0.5); WS_K=P("WS_K",0.5); WS_D=P("WS_D",1); WS_COST=P("WS_COST",4); SCALE_AT=P("SCALE_AT",200); MEM=int(P("MEM",0)); OVER=P("OVER",1); EPSACT=P("EPSACT",1); WS_RED=P("WS_RED",0.03)
ACT=P("ACT",0); VERB=P("VERB",0); PERIOD=P("PERIOD",100)


@dataclass(frozen=True, slots=True)
class Round:
    """What holds from one survey of all rows to the next."""

    rows: Rows
    memory: Memory
    scaling: Array | None = None
    z: Array = None
    """The product of all rows with x at the survey."""
    member: Array | None = None
    f: float = math.inf
    best_f: float = math.inf
    violation: float = math.inf
    steps: int = 0
    """The steps to take before the next survey."""
    steps_before: int = 0
    idle: int = 0
    proofs: int = 0
    entries: float = 0
    count: int = 0


@dataclass(slots=True, kw_only=True)
class LimapState(State):
    round: Round
    z: Array
    d: Array
    f: float
    age: int = 0
    stuck: int = 0


@dataclass(frozen=True, kw_only=True)
class LIMAP(Method):
    memory: int | None = None
    name = "limap"
    default_max_iter = 100_000
    takes_convex = False
    notices_stalls = True

    def __post_init__(self) -> None:
        if self.memory is not None:
            checks.whole_number("memory", self.memory, 1)

    def init(self, system: System, x: Array) -> LimapState:
        x = system.within_bounds(x)
        memory = Memory(system, int(self.memory or MEM or 8), x.shape[0])
        return _survey(system, x, Round(all_rows(system), memory), 0, False)

    def step(self, system: System, state: LimapState) -> LimapState:
        round = state.round
        solved = system.goal.pick(state.distance, state.violation) <= system.goal.tol
        ahead = state.partial and state.violation <= WS_RED * round.violation
        if state.age and (state.age >= round.steps or solved or ahead or state.stuck >= 2):
            return _survey(system, state.x, round, state.age, state.stuck >= 2)
        return _descend(system, state)


def _descend(system: System, state: LimapState) -> LimapState:
    backend, xp = system.backend, system.xp
    round, x, d = state.round, state.x, state.d
    rows, memory, scaling = round.rows, round.memory, round.scaling
    if system.bounded:
        below, above = system.low - x, system.high - x
        plain = memory.initial(d, scaling)
        kept = xp.minimum(xp.maximum(plain, below), above)
        if EPSACT:
            free = xp.astype(kept == plain, x.dtype)
        else:
            free = xp.astype((kept != 0) | (plain == 0), x.dtype)
        p = free * (memory.deflect(free * d, scaling) - kept) + kept
        p = xp.minimum(xp.maximum(p, below), above)
        p = backend.choose(backend.dot(d, p) > 0, p, kept)
        tiny = float(xp.finfo(x.dtype).smallest_normal)
        longest = 1 / xp.maximum(xp.max(xp.maximum(p / (above + tiny), p / (below - tiny))), tiny)
    else:
        p = memory.deflect(d, scaling)
        longest = xp.asarray(math.inf, dtype=x.dtype, device=backend.place.device)[()]
    w = rows.matrix.product(p)
    t = line_search(system, rows, state.z, w, backend.dot(d, p), longest)
    if OVER != 1:
        t = min(t * OVER, longest)
    s = t * p
    z = state.z + t * w
    residual = backend.residual(z, rows.lower, rows.upper)
    y = rows.weigh(residual.r)
    f = residual.squares if rows.weights is None else backend.dot(y, residual.r)
    new_d, (f,), maxima = backend.total(rows.matrix.transposed(y), [f], [residual.distance, residual.violation])
    change = d - new_d
    memory.remember(s, change * xp.astype(s != 0, x.dtype) if system.bounded else change, scaling)
    f, distance, violation = backend.read(f, *maxima)
    stuck = state.stuck + 1 if not f < state.f * (1 - 4 * system.eps) else 0
    return LimapState(
        x=system.within_bounds(x + s), z=z, d=new_d, f=f, distance=distance, violation=violation, round=round,
        age=state.age + 1, stuck=stuck if state.age > round.idle * 10 else 0, partial=rows.chosen is not None,
    )


def _survey(system: System, x: Array, last: Round, steps: int, stuck: bool) -> LimapState:
    backend, xp = system.backend, system.xp
    everything = all_rows(system)
    z = system.matrix.product(x)
    residual = backend.residual(z, system.lower, system.upper)
    y = everything.weigh(residual.r)
    d, (f,), (distance, violation) = backend.total(
        system.matrix.transposed(y), [backend.dot(y, residual.r)], [residual.distance, residual.violation]
    )
    steps_before = last.steps_before + steps
    slack = xp.minimum(z - system.lower, system.upper - z)
    if last.z is None:
        member = slack <= 0.01 * distance
    else:
        member = slack <= WS_K * xp.abs(z - last.z) + WS_D * 0.01 * distance
        if last.member is not None and last.count > 6:
            member = member | last.member
    own = [xp.count_nonzero(member), xp.sum(system.matrix.lengths * xp.astype(member, xp.int64))]
    look = stuck or steps_before >= SCALE_AT
    evidence = weigh_evidence(system, x, -y, -d) if look else ()
    f, distance, violation, count, entries, *rest = backend.read(f, distance, violation, *own, *evidence)
    share = entries / max(1, system.matrix.entries)
    rows = everything
    length = min(PERIOD, max(8, steps_before))
    if share < WS_SHARE and system.matrix.entries > 200_000 and (last.z is not None or share < 0.2):
        rows = some_rows(system, member, int(count), int(entries))
        length = max(4, min(WS_COST / max(share, 0.01), 5 + steps_before), min(PERIOD, steps_before / 4))
    scaling = last.scaling
    if scaling is None and steps_before >= SCALE_AT:
        scaling = ratio(backend, xp.ones_like(x), system.column_norms**2)
        last.memory.clear()
    if ACT and scaling is not None and last.count % ACT == 0:
        c = system.matrix.column_squares(xp.astype(member | (y != 0), x.dtype)) + P("FLOOR",1e-3) * system.column_norms**2
        scaling = ratio(backend, xp.ones_like(x), c)
    idle = last.idle + 1 if not f < last.best_f * (1 - 1e-12) else 0
    proof = Evidence(*rest) if look else None
    proves = proof is not None and proof.proves
    if VERB: print(steps_before, f"f={f:.8g} viol={violation:.2g} share={share:.3f} n={count} len={length:.0f}", proof and f"m={proof.margin:.3g} doubt={proof.doubt:.2g} left={proof.leftover:.2g} gap={proof.gap:.2g}")
    round = Round(rows, last.memory, scaling, z, member if rows.chosen is not None else None, f, min(f, last.best_f), violation, int(length), steps_before, idle, 0, entries, last.count + 1)
    return LimapState(
        x=x, z=z if rows.chosen is None else xp.take(z, rows.chosen), d=d, f=f, distance=distance, violation=violation,
        round=round, multipliers=-y if proves else None, finished=idle >= 30 or (proves and proof.gap < 1e-7),
    )

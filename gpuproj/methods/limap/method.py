"""LIMAP, the default method: limited-memory aggregated projections."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array
from gpuproj.methods.base import Duals, Method
from gpuproj.methods.limap.lagrangian import Progress
from gpuproj.methods.limap.line_search import line_search
from gpuproj.methods.limap.newton import Newton
from gpuproj.methods.limap.outer import DescentState, outer_is_due, outer_iteration, start
from gpuproj.methods.system import System

# A step that raises f by more than this factor is taken back.
_SETBACK = 1.01
# So many roundings of its terms may raise it.
_ROUNDINGS = 100
# Times the precision. An objective with no least value may send ‖x‖² this far, which leaves room to square it again.
_FAR_OUT = 1e25
_SHORTER = 0.1


@dataclass(frozen=True, kw_only=True)
class LIMAP(Method[DescentState]):
    """The default method: the paper's aggregated direction, deflected by past steps, with an exact line search.

    That direction is the negative gradient of f = ½ Σ weight · distance², so this is L-BFGS on f within the bounds. It
    reaches a solution if there is one, and otherwise the least f, where the residual is a proof of infeasibility.

    Parameters
    ----------
    memory
        The number of past steps to use. By default it is chosen from the problem.

    Examples
    --------
    >>> result = gpuproj.solve([[1, 2], [3, 1]], upper=-5, method=gpuproj.LIMAP(memory=5))
    >>> print(result.status, result.method)
    feasible limap
    """

    memory: int | None = None
    name = "limap"
    default_max_iter = 100_000
    takes_projections = True
    notices_stalls = True

    def __post_init__(self) -> None:
        if self.memory is not None:
            checks.whole_number("memory", self.memory, 1)

    def init(
        self, system: System, x: Array, certificate: Array | None = None, warm: Duals | None = None
    ) -> DescentState:
        """With a `certificate` of infeasibility from elsewhere, only the compromise is left to find."""
        return start(system, system.within_bounds(x), self.memory and int(self.memory), certificate, warm)

    def step(self, system: System, state: DescentState) -> DescentState:
        if outer_is_due(system, state):
            return outer_iteration(system, state)
        return _with_new_multipliers(system, _descend(system, state), state.kept)


def _descend(system: System, state: DescentState) -> DescentState:
    """One step on the working set, with two products, one read by the host, and no allocation."""
    function, rule, buffers = state.outer.function, state.outer.stage.rule, state.outer.buffers
    elements = function.elements
    direction = rule.direction(state.x, state.d, elements)
    function.set_direction(direction.p)
    # Without convexity a line may have a minimum that is higher than its start, so the next search stops short of that.
    most = _SHORTER**state.failures if state.rejected and not system.has_convex_terms else math.inf
    t, settled = line_search(system, elements, direction, thorough=state.failures > 0, strict=state.rejected, most=most)
    d, measures = function.evaluate(t, buffers.other_than(state.d, state.x, *state.kept))
    x = buffers.other_than(d, state.d, state.x, *state.kept)
    sums = rule.move(state.x, t, state.d, d, x)
    is_exact, f, change, shifts, distance, violation, ss, xx, *products = system.backend.read(settled, *measures, *sums)

    if system.terms:
        # Here f has either sign, and is the small difference of large terms long before its gradient is small.
        is_better = ss > (10 * system.eps) ** 2 * xx
        # But a search that was cut short may have gone far past the least value, so only rounding excuses that.
        # Without convexity, so may any search.
        is_exact = is_exact and system.has_convex_terms
        rise = (_SETBACK - 1 if is_exact else _ROUNDINGS * system.eps) * (abs(state.f) + change + is_exact * ss)
        is_sound = f <= state.f + rise and xx + ss < _FAR_OUT / system.eps
    else:
        is_better = f < state.f * (1 - 4 * system.eps)
        # Where f is flat, rounding in d can send a step a huge way for nothing, at the cost of all the digits of x.
        is_sound = f < state.f * (1 - 1000 * system.eps) or (f <= _SETBACK * state.f and ss <= xx + state.f)
    if not is_sound:
        rule.reset()
        stuck = Progress(math.inf, 1.0, 0.0, xx, is_stuck=True) if system.terms else None
        return replace(
            state, age=state.age + 1, failures=state.failures + 1, rejected=True, multipliers=None, duals=None,
            progress=stuck,
        )  # fmt: skip
    rule.update(products)
    function.accept()
    return DescentState(
        x=x, d=d, f=f, distance=distance, violation=violation, outer=state.outer, age=state.age + 1,
        progress=Progress(rule.stationarity, change, shifts, xx, not is_better) if system.terms else None,
        partial=function.skipped > 0, failures=0 if is_better else state.failures + 1,
    )  # fmt: skip


def _with_new_multipliers(system: System, state: DescentState, kept: Sequence[Array]) -> DescentState:
    """Update the multipliers if they are due. That takes one product, and one more read."""
    lagrangian, function, stage = state.outer.lagrangian, state.outer.function, state.outer.stage
    if lagrangian is None or state.progress is None:
        return state
    factor = lagrangian.factor_due(state.progress, isinstance(stage.rule, Newton))
    if factor is None:
        return state
    spare = state.outer.buffers.other_than(state.d, state.x, *kept)
    if state.rejected:
        # The elements last evaluated a point that was given up.
        function.evaluate_at_x(spare, measure=False)
    lagrangian.update_multipliers(function.elements, factor)
    d, measures = function.evaluate_at_x(spare, measure=False)
    f, *seen = system.backend.read(measures.f, *stage.rule.measure(state.x, d))
    stage.rule.note(seen)
    lagrangian.note_response(state.progress, stage.rule.stationarity)
    is_fresh = factor < 1 and lagrangian.only_multipliers_lag(state.progress)
    return replace(state, d=d, f=f, failures=0 if is_fresh else state.failures)

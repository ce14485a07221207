"""Turn multipliers that nearly bound an objective into ones that do.

The Lagrangian has a least value only if each reduced cost `g_j = c_j + (Mᵀy)_j` is zero for a free variable, at least
zero with no upper bound, and at most zero with no lower one. A column that misses this is open. The repair is the least
change of y with `g_j = s_j · margin · Σ_i |m_ij y_i|` in the open columns, where s_j is the sign that g_j needs.
A positive margin is far easier to reach than zero, but lowers the bound by `Σ_j |g_j| · |x_j − bound_j|`.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial

from gpuproj.backends.protocol import LinearSolver
from gpuproj.helpers.arrays import Array, largest, ratio
from gpuproj.methods.proof.correction import NEARLY_WRONG, Correction
from gpuproj.methods.proof.duality import BOUND_TOLERANCE, ReducedCosts, reduced_costs
from gpuproj.methods.proof.farkas import dual_tolerance
from gpuproj.methods.proof.margin import Margin, wanted_signs
from gpuproj.methods.proof.noise import without_noise
from gpuproj.methods.proof.room import with_room
from gpuproj.methods.proof.shrinking import by_shrinking, can_shrink
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.methods.work import WORK

# Each round drops the multipliers that vanished, and takes in the columns that have turned the wrong way.
_ROUNDS = 12
# Where a cone's boundary touches the solutions of the equations, each round gains only a fixed factor.
_CURVED_ROUNDS = 25
# A correction that leaves this part of the worst column has met equations that the multipliers cannot solve.
_UNSOLVED = 0.1
# Multipliers that grow would make any column look cancelled, so it counts as at most so many times its first size.
_MOST_GROWTH = 50
# A factor is cheap if it takes this share of the steps.
_CHEAP = 0.15
# It takes this part of a Newton step, which has two or three.
_ONE_FACTOR = 0.5
# A correction that runs out of steps with only this part left gets as many again, since starting anew would cost more.
_CONVERGING = 1e-5
# A margin is at most this part of a column. One below this part is no easier to reach than zero.
_MOST_MARGIN, _LEAST_MARGIN = 1e-2, 1e-11
# Twelve digits of an image's differences take conjugate gradients about so many steps, and fewer give nothing.
_SHRINKING_STEPS = 500
# Moving multipliers into their cones may cost this part of a small loss.
_ROOM = 0.25
# A column that misses by this part of itself, when the multipliers will get no better, may consist of noise.
_NOISY = 1e-4


class Repair:
    """One object serves a whole solve, and keeps the ordering of a sparse factor from one call to the next."""

    def __init__(self, system: System) -> None:
        self._system, self._stack = system, Stack(system, with_terms=True)
        self._steps = self.spent = 0.0
        """The steps that the last repair took."""
        self._step_cost = WORK.product_share if system.has_costly_sets else 1.0

    def candidates(
        self, x: Array, y: Array, most_loss: float, small_loss: float, steps: float, is_last: bool
    ) -> Iterator[Array]:
        """Yield multipliers near y with no open column, as far as about so many steps find them.

        A margin may lower the bound by `most_loss`. Without a cheap factor, a `Margin` gives the first candidate, and
        aims at `small_loss`. The exact rounds then follow only if `is_last`.
        """
        steps = steps / self._step_cost
        self._steps, self.spent, (stack, y) = steps, 0.0, self._stack.on_support(y)
        costs = reduced_costs(stack, x, y)
        if not bool(self._system.xp.any(costs.is_open)):
            yield stack.on_all_rows(y)
            return
        losses = [most_loss, 0.0] if self._can_have_margins(costs.is_open) else [0.0]
        chosen = self._signs != 0 if len(losses) > 1 else None
        if chosen is not None and self._cost(Correction(stack, y), chosen & (self._to_bounds(x) > 0)) <= _CHEAP * steps:
            losses.reverse()
        elif chosen is not None and (margin := Margin(stack, y, costs.linear)).applies:
            levelled, self.spent = margin.levelled(self._to_bounds(x), small_loss, steps)
            if (margin := Margin(stack, levelled, reduced_costs(stack, x, levelled).linear)).applies:
                yield stack.on_all_rows(margin.closed())
                if not is_last:
                    return
        elif chosen is None and can_shrink(stack) and self._cost(Correction(stack, y), costs.is_open) > steps:
            shrunk, self.spent = by_shrinking(stack, y, max(steps, _SHRINKING_STEPS))
            if shrunk is not None:
                yield stack.on_all_rows(shrunk)
        starts = [(each, y) for each in losses]
        if any(each.has_metric for each in self._system.all_sets):
            starts.insert(0, (losses[0], with_room(stack, x, y, costs, _ROOM * small_loss)))
        elif is_last and (quiet := _if_only_noise_misses(stack, x, y)) is not None:
            starts.insert(0, (losses[0], quiet))
        for turn, (loss, start) in enumerate(starts, 1):
            found = self._rounds(stack, x, start, loss, self._steps / 2 if turn < len(starts) else 0.0)
            if found is not None:
                yield stack.on_all_rows(found)

    def _to_bounds(self, x: Array) -> Array:
        system, xp = self._system, self._system.xp
        return xp.where(self._signs > 0, x - system.low, xp.where(self._signs < 0, system.high - x, 0.0))

    def _can_have_margins(self, is_open: Array) -> bool:
        return not bool(self._system.xp.any(is_open & (self._signs == 0)))

    @cached_property
    def _signs(self) -> Array:
        return wanted_signs(self._system)

    def _rounds(self, stack: Stack, x: Array, y: Array, loss: float, steps_kept: float) -> Array | None:
        """Correct y until no column is open. The margin may lose so much, and so many steps are kept for later."""
        system, xp, allowed = self._system, self._system.xp, dual_tolerance(stack)
        is_unbounded = system.may_run_off
        chosen, most, is_solved, worst_before = xp.zeros_like(is_unbounded), None, True, math.inf
        rounds = _CURVED_ROUNDS if any(each.has_metric for each in system.all_sets) else _ROUNDS
        for turn in range(rounds + 1):
            costs = reduced_costs(stack, x, y)
            sizes = _sizes(stack, y, costs)
            most = _MOST_GROWTH * sizes if most is None else most
            error = xp.abs(costs.g) + xp.where(sizes > most, system.eps * sizes, 0.0)
            parts = ratio(xp, error, xp.minimum(sizes, most))
            counts = costs.is_open | (chosen & (xp.abs(costs.g) <= allowed * sizes))
            worst, unit_loss = system.backend.read(
                largest(xp, xp.where(counts, parts, 0.0)), system.backend.dot(sizes, self._to_bounds(x))
            )
            margin = min(_MOST_MARGIN, worst, loss / unit_loss if unit_loss else math.inf) if loss else 0.0
            is_over = turn == rounds or self._steps <= steps_kept or (loss > 0 and margin < _LEAST_MARGIN)
            if is_solved:
                nearly = max(min(NEARLY_WRONG, worst), margin)
                chosen = chosen | costs.is_open | (is_unbounded & (parts <= nearly))
            else:
                # The equations have no solution, so those that need only a sign, and now have it, are let go.
                has_sign = chosen & (self._signs * costs.g > allowed * sizes + margin * sizes)
                is_over = is_over or not bool(xp.any(has_sign)) or worst_before <= worst < 1
                chosen, worst_before = (chosen & ~has_sign) | costs.is_open, worst
            if worst <= allowed or is_over or not worst < math.inf:
                return y if worst <= max(allowed, BOUND_TOLERANCE) else None
            correction, misses = Correction(stack, y, on_faces=True), costs.g - margin * self._signs * sizes
            aim = correction.aim(misses, sizes, chosen, max(allowed / 16, margin / 2))
            y, left = self._corrected(correction, misses, aim.weights, aim.enough, steps_kept)
            y, is_solved = stack.admissible(y), left <= max(_UNSOLVED * worst * aim.part, 2 * aim.enough, allowed)
        return None

    def _corrected(
        self, correction: Correction, misses: Array, weights: Array, enough: float, steps_kept: float
    ) -> tuple[Array, float]:
        """Make one correction, by a factor if the steps that are left pay for one."""
        system, solver, steps = self._system, self._solver, self._steps - steps_kept
        cost = self._cost(correction, weights > 0)
        if solver is not None and cost <= steps:
            change = correction.by_factor(misses, weights, enough, solver)
        else:
            change, cost = correction.by_iteration(misses, weights, enough, steps), 0.0
            if change.steps >= steps and change.left <= _CONVERGING * float(
                system.xp.max(system.xp.abs(weights * misses))
            ):
                self._steps += steps
        self._steps -= cost + change.steps + 1
        self.spent += self._step_cost * (cost + change.steps + 1)
        return change.y, change.left

    def _cost(self, correction: Correction, chosen: Array) -> float:
        """Predict a factor's work in steps. It is infinite if the factor would end after the time limit."""
        system = self._system
        if system.backend.anywhere(system.goal.is_overdue()) or self._solver is None:
            return math.inf
        time = system.if_there_is_time(self._solver.time(correction.hessian_terms(), chosen))
        return WORK.of_factorisation(_ONE_FACTOR * time, system)

    @cached_property
    def _solver(self) -> LinearSolver | None:
        system, stack = self._system, self._stack
        if not stack.is_stored or system.has_costly_sets:
            return None
        ones = stack.full(1)
        return system.backend.solver(
            Correction(stack, ones, sizes=ones).hessian_terms(), system.backend, may_be_large=True
        )


def _if_only_noise_misses(stack: Stack, x: Array, y: Array) -> Array | None:
    """An interior-point method leaves no multiplier at zero, and the rounds would drop only a few at a time.

    Multipliers on curved faces have too little freedom to do without the small ones.
    """
    xp, read = stack.system.xp, stack.system.backend.read
    if any(each.faces is not None for each in stack.blocks) or read(largest(xp, _misses(stack, x, y)))[0] < _NOISY:
        return None
    quiet = stack.admissible(without_noise(stack, y, partial(_misses, stack, x)))
    return quiet if read(largest(xp, _misses(stack, x, quiet)))[0] < _NOISY else None


def _misses(stack: Stack, x: Array, y: Array) -> Array:
    """Return the reduced cost of each open column, as a part of its terms."""
    xp, costs = stack.system.xp, reduced_costs(stack, x, y)
    return xp.where(costs.is_open, ratio(xp, xp.abs(costs.g), _sizes(stack, y, costs)), 0.0)


def _sizes(stack: Stack, y: Array, costs: ReducedCosts) -> Array:
    xp = stack.system.xp
    return stack.reach(y)[0] + xp.abs(stack.system.cost) + xp.abs(costs.g - costs.linear)

"""Turn multipliers that nearly bound an objective into ones that do, by cancelling the open columns."""

import math
from functools import cached_property

from gpuproj.backends.protocol import Solver
from gpuproj.helpers.arrays import Array, largest, ratio
from gpuproj.methods.proof.correction import NEARLY_WRONG, Correction, normal_pieces
from gpuproj.methods.proof.duality import reduced_costs
from gpuproj.methods.proof.farkas import allowed_leftover
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System

# Each round drops the multipliers that vanished, and takes in the columns that have turned the wrong way.
_ROUNDS = 12
# A correction that leaves this part of the worst column has met equations that the multipliers cannot solve.
_UNSOLVED = 0.1
# Multipliers that grow would make any column look cancelled, so it counts as at most so many times its first size.
_MOST_GROWTH = 50
# A margin is at most this part of a column. One below this part is no easier to reach than zero.
_MOST_MARGIN, _LEAST_MARGIN = 1e-2, 1e-11


class Repair:
    """It keeps the ordering of a sparse factor from one call to the next."""

    def __init__(self, system: System) -> None:
        self._system, self._stack = system, Stack(system, with_terms=True)
        self._steps = 0.0

    def __call__(self, x: Array, y: Array, slack: float, steps: float) -> tuple[Array | None, float]:
        """Multipliers near y, if about so many steps find them, and the steps that it took.

        A variable with one bound needs only the right sign. Aiming at a small margin on that side is often far easier
        than cancelling, and may lower the bound by up to `slack`.
        """
        self._steps, (stack, y) = steps, self._stack.on_support(y)
        found = self._rounds(stack, x, y, slack, steps / 2) if self._can_have_margins(stack, x, y) else None
        found = self._rounds(stack, x, y, 0.0, 0.0) if found is None else found
        return None if found is None else stack.on_all_rows(found), steps - self._steps

    def _can_have_margins(self, stack: Stack, x: Array, y: Array) -> bool:
        xp, is_open = self._system.xp, reduced_costs(stack, x, y).is_open
        return not bool(xp.any(is_open & (self._way == 0)))

    @cached_property
    def _way(self) -> Array:
        """The sign that the reduced cost of a variable with one bound should have, and zero for the others."""
        system, xp = self._system, self._system.xp
        return xp.astype(xp.isinf(system.high), xp.float64) - xp.astype(xp.isinf(system.low), xp.float64)

    def _rounds(self, stack: Stack, x: Array, y: Array, slack: float, reserve: float) -> Array | None:
        system, xp, allowed = self._system, self._system.xp, allowed_leftover(stack)
        is_unbounded, chosen = xp.isinf(system.low) | xp.isinf(system.high), xp.zeros_like(x, dtype=xp.bool)
        is_unbounded, most = is_unbounded & (system.separable[0] == 0), None
        for _ in range(_ROUNDS):
            costs = reduced_costs(stack, x, y)
            sizes = stack.reach(y)[0] + xp.abs(system.cost) + xp.abs(costs.g - costs.linear)
            most = _MOST_GROWTH * sizes if most is None else most
            parts = ratio(
                xp, xp.abs(costs.g) + xp.where(sizes > most, system.eps * sizes, 0.0), xp.minimum(sizes, most)
            )
            room = xp.where(self._way > 0, x - system.low, xp.where(self._way < 0, system.high - x, 0.0))
            worst, price = system.backend.read(
                largest(xp, xp.where(costs.is_open | (chosen & (xp.abs(costs.g) <= allowed * sizes)), parts, 0.0)),
                system.backend.dot(sizes, room),
            )
            if worst <= allowed:
                return y
            margin = min(_MOST_MARGIN, worst, slack / price if price else math.inf) if slack else 0.0
            if self._steps <= reserve or not worst < math.inf or (slack and margin < _LEAST_MARGIN):
                break
            chosen = chosen | costs.is_open | (is_unbounded & (parts <= max(NEARLY_WRONG, margin)))
            misses, weights = costs.g - margin * self._way * sizes, xp.where(chosen, ratio(xp, 1.0, sizes), 0.0)
            enough = max(allowed / 16, margin / 2)
            y, left = self._corrected(Correction(stack, y, on_faces=True), misses, weights, enough, reserve)
            if not left <= max(_UNSOLVED * worst, 2 * enough, allowed):
                break
            y = stack.admissible(y)
        return None

    def _corrected(
        self, correction: Correction, misses: Array, weights: Array, enough: float, reserve: float
    ) -> tuple[Array, float]:
        """By a factor if the steps that are left pay for one."""
        system, solver, steps = self._system, self._solver, self._steps - reserve
        cost = math.inf if solver is None else solver.time(correction.pieces(), weights > 0) / system.step_time
        if solver is not None and cost <= steps and not system.backend.anywhere(system.goal.is_overdue()):
            change = correction.by_factor(misses, weights, enough, solver)
        else:
            change, cost = correction.by_iteration(misses, weights, enough, steps), 0.0
        self._steps -= cost + change.steps + 1
        return change.y, change.left

    @cached_property
    def _solver(self) -> Solver | None:
        system, stack = self._system, self._stack
        if not stack.is_stored:
            return None
        ones = [
            system.backend.place.full(each.matrix.shape[0], 1, system.xp.float64) for each in (system, *stack.blocks)
        ]
        return system.backend.solver(list(normal_pieces(stack, ones[0], ones[1:])), system.backend, may_be_large=True)

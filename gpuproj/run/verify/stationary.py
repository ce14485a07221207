"""Whether the first-order conditions hold at a point, for a problem with a user's functions. That is no proof.

Each reduced cost has to point at a bound that x is on, or else be small: at most a part of the terms that it is the sum
of, plus what it changes by when each variable moves by a far smaller part of itself. No unit enters either.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuproj.helpers.arrays import Array, largest, ratio
from gpuproj.methods.base import Duals
from gpuproj.methods.proof.duality import reduced_costs, stacked
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.run.verify.nearest import EntryErrors, slacks_at

# The change of a reduced cost is the largest of so many random moves, since one alone may miss it.
_PROBES = 2
# Multipliers below one of these parts of the largest may be noise, which spoils every column that only they touch.
_NOISE_LEVELS = (0.0, 1e-6, math.inf)


class Slack(NamedTuple):
    """What the conditions may be missed by."""

    cancelling: float
    moves: Array


def first_order_errors(system: System, duals: Duals, slack: Slack) -> tuple[EntryErrors, Array]:
    """Measure the point of the duals, at which the system is linearised. Also return the multipliers that fit best."""
    xp, x, stack = system.xp, duals.x, Stack(system, with_terms=True)
    y = _on_tight_rows(stack, x, stack.admissible(stacked(stack, duals)), slack)
    change, best = _change(stack, duals, y, slack.moves), (EntryErrors(math.inf, math.inf), y)
    is_low, is_high = x - system.low <= slack.moves, system.high - x <= slack.moves
    for each in _without_noise(stack, y):
        costs = reduced_costs(stack, x, each)
        sizes = stack.reach(each)[0] + xp.abs(costs.g - costs.linear)
        sizes = sizes + system.over_terms(xp.abs(term.cost + 0 * x) for term in system.own_terms)
        misses = xp.where(xp.where(costs.g > 0, is_low, is_high), 0.0, xp.abs(costs.g))
        error = float(xp.max(xp.where(misses == 0, 0.0, misses / (slack.cancelling * sizes + change))))
        errors = EntryErrors(math.inf if math.isnan(error) else error, _complementarity(stack, x, each, slack))
        best = min(best, (errors, each), key=lambda pair: max(pair[0]))
        if errors.are_allowed:
            break
    return best


def _on_tight_rows(stack: Stack, x: Array, y: Array, slack: Slack) -> Array:
    system, xp, (of_rows, others) = stack.system, stack.system.xp, stack.cut(y)
    slacks = slacks_at(xp, of_rows, system.matrix.product(x), system.lower, system.upper)
    is_tight = xp.abs(slacks) * xp.where(of_rows > 0, system.units[1], system.units[0]) <= slack.cancelling
    return xp.concat([xp.where(is_tight, of_rows, 0.0), *others])


def _without_noise(stack: Stack, y: Array) -> Iterator[Array]:
    """Yield y with ever fewer multipliers of the rows and the sets."""
    xp, backend, count = stack.system.xp, stack.system.backend, Stack(stack.system).full(0).shape[0]
    own, of_terms = y[:count], [u for _, u in stack.of_terms(y)]
    (top,) = backend.read(*backend.total(maxima=[largest(xp, xp.abs(own))])[2])
    for level in _NOISE_LEVELS if top else (0.0,):
        yield xp.concat([xp.where(xp.abs(own) > level * top, own, 0.0), *of_terms])


def _change(stack: Stack, duals: Duals, y: Array, moves: Array) -> Array:
    """Find by how much each reduced cost changes with x, for the same multipliers."""
    system, xp, random = stack.system, stack.system.xp, np.random.default_rng(0)
    g, own = reduced_costs(stack, duals.x, y).g, y[: Stack(system).full(0).shape[0]]
    change = xp.zeros_like(g)
    for _ in range(_PROBES):
        x = system.within_bounds(duals.x + moves * system.adopt(random.uniform(-1, 1, g.shape[0])))
        moved = Stack(system.linearised(x), with_terms=True)
        found = xp.abs(reduced_costs(moved, x, moved.admissible(stacked(moved, duals._replace(x=x, y=own)))).g - g)
        change = xp.where(found < math.inf, xp.maximum(change, found), change)
    return change


def _complementarity(stack: Stack, x: Array, y: Array, slack: Slack) -> float:
    """Measure how far each set, and each term with multipliers, is from touching its tangent at x."""
    system, xp, errors = stack.system, stack.system.xp, [0 * stack.system.xp.sum(x[:0])]
    for k, (block, own) in enumerate(zip(stack.blocks, stack.split(y)[1], strict=True)):
        z, support = block.matrix.product(x), block.support(own)
        value = stack.terms[k - len(stack.sets)].value(x, z) if k >= len(stack.sets) else 0 * errors[0]
        size = xp.abs(value) + xp.sum(xp.abs(support)) + xp.sum(xp.abs(own) * (xp.abs(z) + block.row_norms))
        errors.append(ratio(xp, xp.abs(value + xp.sum(support) - xp.sum(own * z)), slack.cancelling * size))
    (error,) = system.backend.read(*system.backend.total(maxima=[xp.max(xp.stack(errors))])[2])
    return math.inf if math.isnan(error) else error

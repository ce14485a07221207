"""What the sets add to the verdicts of a batch. Each item's sets are measured by the rules of a single solve."""

import math
from typing import NamedTuple

from gpuproj.helpers.arrays import Array, Namespace, along_rows
from gpuproj.methods.item_sets import ItemSet
from gpuproj.run.batch.sets import ItemSets
from gpuproj.run.verify.gap import TWELVE_DIGITS


class SetMeasures(NamedTuple):
    """Each has a row for each item. All but the last are columns."""

    violation: Array
    max_residual: Array
    squares: Array
    """Of the distances, as the compromise point counts them."""
    gain: Array
    """What the objective may have gained by missing the sets."""
    lines: Array
    """For the report. For each set, stack by stack: how many members are violated, the worst excess, and its share."""


class Support(NamedTuple):
    """Of admissible multipliers. The others are columns."""

    u: Array
    value: Array
    size: Array
    weight: Array
    """The sum of the multipliers' sizes, on rows of length 1."""


def support_of(xp: Namespace, sets: ItemSets, x: Array, u: Array) -> Support:
    """For linearised sets it counts as reached at x, which leaves their check to `slack_of`."""
    own, terms = [], []
    for each, y in sets.split(u):
        if sets.penalty is None:
            flat = each.placed.admissible(each.runs.flat(y))
            y, (of_rows, of_sets) = each.runs.by_item(flat), each.placed.support_terms(flat)
            terms += [each.runs.by_item(of_rows), *([] if of_sets is None else [_by_item(xp, of_sets, x)])]
        else:
            terms.append(y * each.single.matrix.products(x))
        own.append(y)
    u, values = xp.concat(own, axis=1), xp.concat(terms, axis=1)
    weighted = xp.abs(u) * xp.concat([each.single.row_norms for each in sets.stacks])
    return Support(u, _sum(xp, values), _sum(xp, xp.abs(values)), _sum(xp, weighted))


def measure_sets(xp: Namespace, sets: ItemSets, x: Array, u: Array, tol: float, is_proof: bool) -> SetMeasures:
    zeros = xp.zeros_like(x[:, :1])
    if sets.penalty is not None:
        return SetMeasures(zeros, zeros, zeros, zeros, zeros[:, :0])
    found = [_measure(xp, each, x, y, tol, is_proof) for each, y in sets.split(u)]
    violation, max_residual, squares, gain, lines = (xp.concat(each, axis=1) for each in zip(*found, strict=True))
    return SetMeasures(_max(xp, violation), _max(xp, max_residual), _sum(xp, squares), _sum(xp, gain), lines)


def _measure(xp: Namespace, own: ItemSet, x: Array, u: Array, tol: float, is_proof: bool) -> SetMeasures:
    placed, at_x = own.placed, own.placed.linearise(xp.reshape(x, (-1,)))
    excesses, norms = xp.maximum(at_x.values if at_x.members is None else at_x.members[0], 0.0), at_x.norms(xp)
    violations, parts = at_x.violations(xp, norms), at_x.parts
    assert parts is not None
    violation, max_residual = _max(xp, _by_item(xp, violations, x)), _max(xp, _by_item(xp, excesses, x))
    # An infinite gradient would make any excess look like none.
    violation = xp.where((max_residual > 0) & ~xp.isfinite(_max(xp, _by_item(xp, norms, x))), math.inf, violation)
    excess = own.excess(own.single.matrix.products(x))
    gain = xp.where(violation > TWELVE_DIGITS, _sum(xp, xp.abs(u * excess)), 0.0)
    flat = own.runs.flat(xp.abs(u) / own.single.root_weights if is_proof else u)
    shares = placed.parts.sum(flat) if is_proof else placed.price(flat)
    lines = xp.stack([parts.sum(xp.astype(~(violations <= tol), x.dtype)), parts.max(excesses), shares], axis=1)
    squares = _sum(xp, own.single.weights * excess * excess)
    return SetMeasures(violation, max_residual, squares, gain, _by_item(xp, lines, x))


def slack_of(xp: Namespace, sets: ItemSets, x: Array, u: Array, step: Array, allowed: Array, tol: float) -> Array:
    """Measure how far z is from the projection of z + step · u, over what is allowed. Only a normal gives zero."""
    found = []
    for each, own in sets.split(u):
        single = each.single
        push = own / single.weights * (step if sets.penalty is None else 1 / sets.penalty)
        error = xp.abs(push - each.excess(single.matrix.products(x) + push))
        most = xp.maximum(allowed / single.root_weights, tol * single.parts.on_all_axes(single.unit))
        found.append(xp.where(error == 0, 0.0, error / most))
    return _max(xp, xp.concat(found, axis=1))


def _by_item(xp: Namespace, values: Array, like: Array) -> Array:
    return xp.reshape(values, (like.shape[0], -1))


def _sum(xp: Namespace, rows: Array) -> Array:
    return along_rows(xp.sum, rows)[:, None]


def _max(xp: Namespace, rows: Array) -> Array:
    return along_rows(xp.max, rows)[:, None]

"""A column whose best value needs no search is absorbed into the sides of its rows.

That holds if it is fixed, if it can move one way without harming any row, or if it is a slack: in one row only. The
sides widen by all that it can contribute, so a proof for the smaller model is one for the larger as it stands.
"""

import math
from dataclasses import replace

from gpuproj.helpers.arrays import Array, Namespace, clip, ratio
from gpuproj.run.formulation import Undo
from gpuproj.run.presolve.model import Model


def absorb_columns(model: Model) -> tuple[Model, Undo | None]:
    xp, entries = model.xp, model.entries
    has_lower, has_upper = model.numbers(xp.isfinite(model.lower)), model.numbers(xp.isfinite(model.upper))

    def harms_none(with_positive: Array, with_negative: Array) -> Array:
        harm = entries.positive.transposed(with_positive) - entries.negative.transposed(with_negative)
        return model.live & (model.source.backend.total(harm)[0] == 0)

    rising, falling = harms_none(has_upper, has_lower), harms_none(has_lower, has_upper)
    alone = model.over_columns(entries.pattern, model.numbers(model.live_rows)) == 1
    fixed = model.live & (model.low == model.high)
    harmless = (rising | falling) & ~fixed
    slack = model.live & alone & ~(harmless | fixed)
    gone = fixed | harmless | slack
    counts = (xp.count_nonzero(mask) for mask in (gone, slack, harmless))
    any_gone, any_slack, any_harmless = model.source.backend.read(*counts)
    if not any_gone:
        return model, None
    least, most = model.activities(xp.where(gone, model.low, 0.0), xp.where(gone, model.high, 0.0))

    def restore(x: Array) -> Array:
        x = xp.where(gone, model.x, x)
        if not (any_slack or any_harmless):
            return x
        z = entries.all.product(x)
        need = clip(xp, z, model.lower, model.upper) - z
        one_sided = xp.isinf(model.lower) | xp.isinf(model.upper)
        if any_slack:
            x = x + _shared_among_slacks(model, slack, x, xp.where(one_sided, 0.0, need))
        if any_harmless:
            # Far enough to meet every one of its rows by itself.
            inverse = entries.all.mapped(_reciprocals).view(entries.all.backend, 1 / entries.all.scale)
            x = x + xp.where(harmless, model.over_columns(inverse, xp.where(one_sided, need, 0.0)), 0.0)
        return xp.where(gone, clip(xp, x, model.low, model.high), x)

    low, high, x = (xp.where(gone, 0.0, vector) for vector in (model.low, model.high, model.x))
    lower, upper = model.lower - most, model.upper - least
    lower, upper = xp.where(xp.isnan(lower), -math.inf, lower), xp.where(xp.isnan(upper), math.inf, upper)
    return replace(model, lower=lower, upper=upper, low=low, high=high, live=model.live & ~gone, x=x), Undo(restore)


def _shared_among_slacks(model: Model, slack: Array, x: Array, need: Array) -> Array:
    """Each slack offers what it could do for its row alone, and all give the same part of their offer."""
    xp, matrix = model.xp, model.entries.all
    entry = model.over_columns(matrix, model.numbers(model.live_rows))
    wanted = model.over_columns(model.entries.pattern, need) / xp.where(slack, entry, math.inf)
    offer = xp.where(slack, clip(xp, wanted, model.low - x, model.high - x), 0.0)
    part = xp.minimum(ratio(xp, xp.abs(need), xp.abs(matrix.product(offer))), 1.0)
    return offer * model.over_columns(model.entries.pattern, part)


def _reciprocals(xp: Namespace, values: Array) -> Array:
    return 1 / xp.where(values != 0, values, math.inf)

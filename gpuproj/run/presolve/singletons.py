"""A row with one entry is a bound."""

import math
from dataclasses import replace

from gpuproj.helpers.arrays import Array, Operand, clip, ratio
from gpuproj.run.formulation import Undo
from gpuproj.run.presolve.model import Model


def tighten_bounds(model: Model) -> tuple[Model, Undo | None]:
    """The row stays until it is seen to be redundant.

    Products can add but not take a maximum. So a bound becomes the mean of those that rows imply and that are
    tighter, and later rounds come nearer to the tightest.
    """
    xp, matrix, pattern, live = model.xp, model.entries.all, model.entries.pattern, model.numbers(model.live)
    single = (pattern.product(live) == 1) & model.live_rows
    if not model.count_rows(single):
        return model, None
    entry = xp.where(single, matrix.product(live), 1.0)
    ends = model.lower / entry, model.upper / entry
    huge = float(xp.finfo(live.dtype).max)

    def raised(bound: Array, implied: Array) -> tuple[Array, Array, Array]:
        """The new bound, the rows that raise it, and the share of each in its column."""
        tighter = single & (implied > pattern.product(xp.maximum(bound, -huge)))
        count = model.over_columns(pattern, model.numbers(tighter))
        share = xp.where(model.live, ratio(xp, 1.0, count), 0.0)
        mean = share * model.over_columns(pattern, xp.where(tighter, implied, 0.0))
        return xp.maximum(bound, xp.where(share > 0, mean, -math.inf)), tighter, share

    low, raising, low_share = raised(model.low, xp.minimum(*ends))
    high, lowering, high_share = raised(-model.high, -xp.maximum(*ends))
    # Bounds that would cross only meet, and the row shows the conflict.
    low = xp.minimum(low, model.high)
    high = xp.maximum(-high, low)

    def lift(y: Array, rest: Operand) -> Array:
        """Where a proof leans on a new bound, the rows behind it take its place."""
        g = model.over_columns(matrix, y) + rest
        on_low = xp.where(raising, pattern.product(low_share * xp.maximum(g, 0.0)), 0.0)
        on_high = xp.where(lowering, pattern.product(high_share * xp.minimum(g, 0.0)), 0.0)
        return y - (on_low + on_high) / entry

    return replace(model, low=low, high=high, x=clip(xp, model.x, low, high)), Undo(lift=lift)

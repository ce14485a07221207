"""A side that no point within the bounds can pass is no limit. One that no such point can reach is a proof."""

import math
from dataclasses import replace

from gpuproj.run.formulation import Undo
from gpuproj.run.presolve.model import Model


def drop_redundant_sides(model: Model) -> tuple[Model, Undo | None]:
    xp, (least, most) = model.xp, model.activities(model.low, model.high)
    too_low, too_high = model.misses(model.lower - most, 0, by=1), model.misses(least - model.upper, 1, by=1)
    if model.count_rows(too_low | too_high):
        return replace(model, conflict=model.numbers(too_high) - model.numbers(too_low)), None
    lower = xp.where(model.misses(model.lower - least, 0), model.lower, -math.inf)
    upper = xp.where(model.misses(most - model.upper, 1), model.upper, math.inf)
    return replace(model, lower=lower, upper=upper), None

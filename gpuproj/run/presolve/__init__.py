"""Presolve: a smaller system with the same verdict, by masks and products alone, and the way back from it.

A rule is a function from a `Model` to a smaller one and its `Undo`. Nothing here is trusted: what comes back is
verified on the user's own data, and if it falls short the solve goes on there.
"""

from dataclasses import replace
from typing import NamedTuple

from gpuproj.helpers.arrays import Array
from gpuproj.methods.system import System
from gpuproj.run.formulation import Formulation, Undo
from gpuproj.run.presolve.columns import absorb_columns
from gpuproj.run.presolve.compaction import compact, scaled_system
from gpuproj.run.presolve.model import Model
from gpuproj.run.presolve.sides import drop_redundant_sides
from gpuproj.run.presolve.singletons import tighten_bounds
from gpuproj.run.settings import PRESOLVE

_RULES = (tighten_bounds, drop_redundant_sides, absorb_columns)


class Reduction(NamedTuple):
    formulation: Formulation
    x: Array
    size: tuple[int, int] = (0, 0)
    """The rows, over all processes, and the variables that are left to solve for."""
    conflict: Array | None = None
    """Multipliers for `lift`, if a rule came upon rows that cannot be met."""


def steps_before_presolve(system: System) -> float:
    """Choose how long to wait, so that presolve costs next to nothing where it would remove nothing."""
    xp, (entries, rows), n = system.xp, system.totals, system.matrix.shape[1]
    evident = _singletons(system) + system.backend.read(xp.count_nonzero(system.low == system.high))[0]
    line = entries / (rows + n)
    is_evident = evident >= PRESOLVE.evident_share * (rows + n) or (n > rows and line <= PRESOLVE.short_line / 2)
    is_worth_it = is_evident and line <= PRESOLVE.short_line and entries >= PRESOLVE.small
    return 0 if is_worth_it else max(PRESOLVE.least_steps, PRESOLVE.steps_an_entry * line)


def tighten(whole: Formulation, x: Array) -> tuple[Formulation, Array]:
    """The rules that keep every column and every solution, and so are sound with an objective and with sets."""
    system = whole.system
    if _singletons(system) * PRESOLVE.entries_a_singleton <= system.totals[0]:
        return whole, x
    model, undo = tighten_bounds(Model.of(system, system.within_bounds(x)))
    if undo is None:
        return whole, x
    model, _ = drop_redundant_sides(model)
    system = replace(system, lower=model.lower, upper=model.upper, low=model.low, high=model.high, bounded=True)
    return whole.then(replace(system, given_units=model.units), undo), model.x


def presolve(system: System, x: Array) -> Reduction:
    model, undos = Model.of(system, x), list[Undo]()
    size = stored = system.totals[1] + system.matrix.shape[1]
    for _ in range(PRESOLVE.rounds):
        for rule in _RULES:
            model, undo = rule(model)
            undos += [undo] if undo else []
            if model.conflict is not None:
                return Reduction(Formulation(system, system, tuple(undos)), model.x, conflict=model.conflict)
        before, (rows, columns) = size, model.live_counts()
        if not (rows and columns):
            return Reduction(Formulation(system, system, tuple(undos)), model.x)
        size = rows + columns
        is_last = size > PRESOLVE.progress * before or system.backend.anywhere(system.goal.is_overdue())
        if size <= (PRESOLVE.progress if is_last else PRESOLVE.compaction) * stored:
            model, undo = compact(model)
            undos, stored = [*undos, undo], size
        if is_last:
            break
    reduced, undo = scaled_system(model)
    return Reduction(Formulation(system, reduced, (*undos, undo)), model.x, (rows, columns))


def _singletons(system: System) -> float:
    return system.backend.read(*system.backend.total(sums=[system.xp.count_nonzero(system.matrix.lengths == 1)])[1])[0]

"""Presolve: a smaller system with the same verdict, by masks and products alone, and the way back from it.

A rule is a function from a `Model` to a smaller one and its `Undo`. Nothing here is trusted: what comes back is judged
on the user's own data, and if it falls short the solve goes on there.
"""

from dataclasses import dataclass, replace

from gpuproj.helpers.arrays import Array
from gpuproj.methods.limap.working_set import WARM
from gpuproj.methods.system import System
from gpuproj.run.presolve.columns import absorb_columns
from gpuproj.run.presolve.compaction import compact, scaled_system
from gpuproj.run.presolve.model import Model, Undo
from gpuproj.run.presolve.sides import drop_redundant_sides
from gpuproj.run.presolve.singletons import tighten_bounds

_RULES = (tighten_bounds, drop_redundant_sides, absorb_columns)
# A round costs about ten steps. Another follows if it left no more than this share of the rows and columns.
_MOST_ROUNDS, _ANOTHER_ROUND = 12, 0.97
# The matrix is copied when no more than this share of them is left.
_COMPACT = 0.7
# Presolve comes at once where it looks like paying: if this share of the rows and columns are singletons or fixed, or
# if there are more columns than rows, with no more than so many entries each.
_EVIDENT_SHARE, _SHORT_COLUMN = 0.01, 16
# Even then a warm solve, or one with fewer entries than this, often ends sooner, so it first gets so many steps.
_SMALL, _FEW_STEPS = 10_000, 50
# Otherwise it waits for these steps. Scans and dose matrices, with more entries a line than this, wait longer: there it
# seldom removes anything, and its copies of the matrix cost as much as hundreds of steps on a working set.
_PLAIN_STEPS, _LONG_LINE, _LONG_LINE_STEPS = 200, 40, 2000
# A singleton row that becomes a bound saves about as much as presolve spends on so many entries.
_ENTRIES_A_SINGLETON = 1000


@dataclass(frozen=True)
class Reduction:
    system: System | None
    """`None` if nothing is left to solve."""
    x: Array
    undos: list[Undo]
    conflict: Array | None
    """Multipliers for `lift`, if a rule came upon rows that cannot be met."""

    @property
    def size(self) -> tuple[int, int]:
        """The rows, over all processes, and the variables that are left."""
        return (0, 0) if self.system is None else (self.system.totals[1], self.system.matrix.shape[1])

    def restore(self, x: Array) -> Array:
        for undo in reversed(self.undos):
            x = undo.restore(x)
        return x

    def lift(self, y: Array, rest: Array = 0.0) -> Array:
        for undo in reversed(self.undos):
            y = undo.lift(y, rest)
        return y


def steps_before_presolve(system: System, violation: float) -> int:
    """So that presolve costs next to nothing where it would remove nothing."""
    xp, (entries, rows), n = system.xp, system.totals, system.matrix.shape[1]
    if entries > _LONG_LINE * (rows + n):
        return _LONG_LINE_STEPS
    singletons = system.backend.total(sums=[xp.count_nonzero(system.matrix.lengths == 1)])[1]
    evident = sum(system.backend.read(*singletons, xp.count_nonzero(system.low == system.high)))
    if evident < _EVIDENT_SHARE * (rows + n) and (n <= rows or entries > _SHORT_COLUMN * n):
        return _PLAIN_STEPS
    return _FEW_STEPS if violation < WARM or entries < _SMALL else 0


def has_singletons(system: System) -> bool:
    """Enough of them to be worth a copy of the matrix."""
    singletons = system.backend.total(sums=[system.xp.count_nonzero(system.matrix.lengths == 1)])[1]
    return system.backend.read(*singletons)[0] * _ENTRIES_A_SINGLETON > system.totals[0]


def tighten(system: System, x: Array) -> Reduction:
    """The rules that keep every column and every solution, and so are sound with an objective and with sets."""
    model, undo = tighten_bounds(Model.of(system, x))
    if undo is None:
        return Reduction(system, x, [], None)
    model, _ = drop_redundant_sides(model)
    sides = {"lower": model.lower, "upper": model.upper, "low": model.low, "high": model.high}
    return Reduction(replace(system, **sides, bounded=True, given_units=model.units), model.x, [undo], model.conflict)


def presolve(system: System, x: Array) -> Reduction:
    model, undos = Model.of(system, x), []
    size = system.totals[1] + system.matrix.shape[1]
    stored = size
    for _ in range(_MOST_ROUNDS):
        for rule in _RULES:
            model, undo = rule(model)
            undos += [undo] if undo else []
            if model.conflict is not None:
                return Reduction(None, model.x, undos, model.conflict)
        before, (rows, columns) = size, model.live_counts()
        if not (rows and columns):
            return Reduction(None, model.x, undos, None)
        size = rows + columns
        is_last = size > _ANOTHER_ROUND * before or system.backend.anywhere(system.goal.is_overdue())
        if size <= (_ANOTHER_ROUND if is_last else _COMPACT) * stored:
            model, undo = compact(model)
            undos, stored = [*undos, undo], size
        if is_last:
            break
    reduced, undo = scaled_system(model)
    return Reduction(reduced, model.x, [*undos, undo], None)

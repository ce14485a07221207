"""From the parts of a batch to its result."""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuproj.backends.protocol import Backend
from gpuproj.batch_result import BatchResult, Details, Proofs, SetLabel, SetLines
from gpuproj.constraints import PlacedSet
from gpuproj.display.report import Findings
from gpuproj.geometry.stacking import by_part
from gpuproj.helpers.arrays import Array, NativeArray, place_of, to_host
from gpuproj.helpers.foreign import as_given
from gpuproj.result import Result, Status
from gpuproj.run import messages
from gpuproj.run.batch.faults import Fault
from gpuproj.run.batch.inputs import Batch
from gpuproj.run.batch.placement import is_too_small_for_its_device
from gpuproj.run.batch.rows import ItemRows
from gpuproj.run.batch.standing import Part
from gpuproj.run.options import Options
from gpuproj.run.prepare import Original
from gpuproj.run.verify.items import Verdicts

_FIGURES = Verdicts._fields[Verdicts._fields.index("violation") :]
_STATUSES = np.array(list(Status), object)


class Share(NamedTuple):
    """What one process found."""

    parts: Sequence[Part]
    alone: dict[int, Result]
    ending: Status
    """Of the items that are undecided, unless they ran out of iterations."""


class _Latest:
    """Each item's entries in the last part that has it, on the batch's device."""

    def __init__(self, batch: Batch, shares: Sequence[Share]) -> None:
        self._home, self._parts = batch.home, [part for share in shares for part in share.parts]
        items = _in_a_row(part.items for part in self._parts)
        self._places = np.zeros(batch.size, int)
        self._places[items] = np.arange(items.size)
        self._is_in_order = np.array_equal(items, np.arange(batch.size))
        self._by_newton = _in_a_row(np.full(part.items.size, part.is_by_newton) for part in self._parts)[self._places]
        self.steps = _in_a_row(part.steps for part in self._parts)[self._places]
        endings = (np.full(part.items.size, _code(share.ending)) for share in shares for part in share.parts)
        self.endings = _in_a_row(endings)[self._places]
        self._has_rounded_side = _in_a_row(part.has_rounded_side for part in self._parts)[self._places]

    def field(self, name: str, width: int, dtype: Any = None) -> Array:
        home, xp = self._home, self._home.xp
        found = [home.put(getattr(part.verdicts, name)) for part in self._parts]
        if not found:
            return home.full((0, width), 0, xp.float64 if dtype is None else dtype)
        whole: Array = xp.concat(found) if found[1:] else found[0]
        return whole if self._is_in_order else xp.take(whole, home.put(self._places), axis=0)

    def figures(self, max_iter: float) -> NativeArray:
        """A record for each item, in one read by the host for each part."""
        steps = self.steps
        pieces = [np.zeros((0, len(_FIGURES)))]
        for part in self._parts:
            own, xp = [getattr(part.verdicts, name) for name in _FIGURES], place_of(part.verdicts.x).xp
            pieces.append(to_host(xp.concat([xp.astype(each, xp.float64, copy=False) for each in own], axis=1)))
        columns = np.concatenate(pieces)[self._places].T
        endings = np.where(steps >= max_iter, _code(Status.ITERATION_LIMIT), self.endings)
        names = [*_FIGURES, "iterations", "passes", "ending", "has_rounded_side", "is_by_newton"]
        others = steps, steps + 1.0, endings, self._has_rounded_side, self._by_newton
        return np.rec.fromarrays([*columns, *others], names=names)  # type: ignore[call-overload]


def conclude(batch: Batch, original: Original, options: Options, shares: Sequence[Share]) -> BatchResult:
    home, xp, (m, n), backend = batch.home, batch.home.xp, batch.problem.shape, original.system.backend
    latest, alone = _Latest(batch, shares), {item: each for share in shares for item, each in share.alone.items()}
    alone |= {item: _unsolved(batch, fault, backend) for item, fault in batch.faults.items()}
    figures = latest.figures(options.max_iter)
    status, is_proved = _STATUSES[figures.ending], figures.is_infeasible > 0
    status[figures.solves > 0], status[figures.is_optimal > 0] = Status.FEASIBLE, Status.OPTIMAL
    status[is_proved], gap = Status.INFEASIBLE, np.where(is_proved, math.inf, figures.gap)

    stacks = original.system.all_sets if batch.takes_its_sets else ()
    x, y = latest.field("x", n), latest.field("y", m + sum(each.matrix.shape[0] for each in stacks))
    proofs = _proofs(batch, original, y, is_proved) if is_proved.any() else None
    y = y if proofs is None else xp.where(home.put(is_proved[:, None]), 0.0, y)
    widths = [each.multipliers.shape[0] for each in alone.values() if each.multipliers is not None]
    if (missing := max(widths, default=0) - y.shape[1]) > 0:
        y = xp.concat([y, home.full((batch.size, missing), 0, y.dtype)], axis=1)
    remark = messages.ON_THE_HOST if is_too_small_for_its_device(batch, options) else ""
    for item, result in alone.items():
        x[item, :], y[item, :] = home.put(result.x), 0.0 if result.multipliers is None else home.put(result.multipliers)
        status[item], figures.violation[item], gap[item] = result.status, result.violation, result.gap
        own = {name: getattr(result, name) for name in ("x", "multipliers", "certificate")}
        own = {name: None if each is None else _given(batch, each) for name, each in own.items()}
        alone[item] = dataclasses.replace(result, message=result.message + remark, **own)
    # Only what a message needs, since a batch may be pickled.
    plain = dataclasses.replace(options, x0=None, backend=None)  # type: ignore[arg-type]
    describe = functools.partial(_message, plain, remark=remark + messages.about_compiling(), has_sets=bool(stacks))
    set_lines = _set_lines(stacks, latest) if stacks and batch.data.penalty is None else None
    details = Details(
        latest.field("excess", m), latest.field("violated", m, xp.bool), figures, alone, describe,
        batch.problem.groups, backend.name, backend.kernels, set_lines, proofs,
    )  # fmt: skip
    each_item = status == Status.OPTIMAL, figures.violation.copy(), gap, y
    success, violation, gap, y = (_given(batch, each) for each in each_item)
    return BatchResult(
        _given(batch, x), status, success, violation, gap, y, time.perf_counter() - options.started, details
    )


def _proofs(batch: Batch, original: Original, y: Array, is_proved: NativeArray) -> Proofs:
    home, xp, backend = batch.home, batch.home.xp, original.system.backend
    chosen, norms = home.put(np.flatnonzero(is_proved)), original.loaded.norms
    if batch.data.matrices is not None:
        matrices = backend.place.put(xp.take(batch.data.matrices, chosen, axis=0))
        norms = ItemRows.for_each_item(backend, matrices, is_rounded=False).norms
    certificates = xp.take(y, chosen, axis=0)
    conflicts = xp.abs(certificates[:, : batch.problem.shape[0]]) * home.put(norms)
    return Proofs(np.cumsum(is_proved) - 1, _given(batch, certificates), conflicts)


def _set_lines(stacks: Sequence[PlacedSet], latest: _Latest) -> SetLines:
    places = itertools.count()
    labels = [[SetLabel(name, rows, next(places)) for name, rows in _names_and_members(each)] for each in stacks]
    return SetLines(by_part(stacks, labels), latest.field("set_lines", 0))


def _names_and_members(sets: PlacedSet) -> Iterable[tuple[str, int]]:
    return zip(sets.names, sets.members.sizes.tolist(), strict=True)


def _unsolved(batch: Batch, fault: Fault, backend: Backend) -> Result:
    """Make the result of an item whose own data is at fault. Nothing was measured, so its violation is infinite."""
    excess = np.zeros(batch.problem.shape[0])
    excess[fault.rows] = math.inf
    status = Status.INFEASIBLE if fault.is_crossed else Status.STALLED
    message = (messages.crossed if fault.is_crossed else messages.masked)(fault.text)
    history: Any = np.rec.fromarrays([[0.0], [math.inf]], dtype=[("passes", float), ("violation", float)])
    return Result(
        x=fault.x, status=status, message=message, violation=math.inf, max_residual=math.inf, iterations=0, passes=0.0,
        seconds=0.0, history=history, certificate=None, method="dual", backend=backend.name, kernels=backend.kernels,
        _findings=Findings(batch.problem.groups, excess, excess > 0, None, []), objective=math.nan,
        bound=math.inf if fault.is_crossed else -math.inf, gap=math.inf,
    )  # fmt: skip


def _in_a_row(pieces: Iterable[NativeArray]) -> NativeArray:
    return np.concatenate([np.zeros(0, int), *pieces])


def _given(batch: Batch, array: Any) -> Any:
    return as_given(batch.home.put(array), batch.tensor_device)


def _code(status: Status) -> int:
    return list(Status).index(status)


def _message(options: Options, own: Any, remark: str = "", has_sets: bool = False) -> str:
    ending = Status.OPTIMAL if own.is_optimal else _STATUSES[own.ending]
    # A batch that an earlier release stored lacks the newer fields.
    note = (messages.ROUNDED_SIDE if getattr(own, "has_rounded_side", False) else "") + remark
    if getattr(own, "is_infeasible", False):
        return messages.no_solution(own.gap, has_sets) + note
    if own.solves:
        return (
            messages.best_point(options, ending, own.violation, own.objective, own.bound, own.gap, is_nearest=True)
            + note
        )
    return messages.undecided((), options, ending, own.violation) + note

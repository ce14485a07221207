"""From the parts of a batch to its result."""

import dataclasses
import functools
import math
import time
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuproj.backends.protocol import Backend
from gpuproj.batch_result import BatchResult, Details
from gpuproj.display.report import Findings
from gpuproj.helpers.arrays import Array, NativeArray, to_host
from gpuproj.helpers.foreign import as_given
from gpuproj.result import Result, Status
from gpuproj.run import messages
from gpuproj.run.batch.chunk import Part
from gpuproj.run.batch.faults import Fault
from gpuproj.run.batch.inputs import Batch
from gpuproj.run.options import Options
from gpuproj.run.prepare import Original
from gpuproj.run.verify.items import Verdicts

_FIGURES = Verdicts._fields[4:]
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
        # The first part of a chunk has all its items, in order.
        self._is_in_order = items.size == batch.size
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
        """A record for each item, in one read by the host."""
        xp, steps = self._home.xp, self.steps
        columns = to_host(xp.concat([xp.astype(self.field(name, 1), xp.float64) for name in _FIGURES], axis=1)).T
        endings = np.where(steps >= max_iter, _code(Status.ITERATION_LIMIT), self.endings)
        names = [*_FIGURES, "iterations", "passes", "ending", "has_rounded_side"]
        return np.rec.fromarrays([*columns, steps, steps + 1.0, endings, self._has_rounded_side], names=names)  # type: ignore[call-overload]


def conclude(batch: Batch, original: Original, options: Options, shares: Sequence[Share]) -> BatchResult:
    home, xp, (m, n), backend = batch.home, batch.home.xp, batch.problem.shape, original.system.backend
    latest, alone = _Latest(batch, shares), {item: each for share in shares for item, each in share.alone.items()}
    alone |= {item: _unsolved(batch, fault, backend) for item, fault in batch.faults.items()}
    figures = latest.figures(options.max_iter)
    status = _STATUSES[figures.ending]
    status[figures.solves > 0], status[figures.is_optimal > 0] = Status.FEASIBLE, Status.OPTIMAL

    x, y = latest.field("x", n), latest.field("y", m)
    width = max([m, *(each.multipliers.shape[0] for each in alone.values() if each.multipliers is not None)])
    y = y if width == m else xp.concat([y, home.full((batch.size, width - m), 0, y.dtype)], axis=1)
    for item, result in alone.items():
        x[item, :], y[item, :] = home.put(result.x), 0.0 if result.multipliers is None else home.put(result.multipliers)
        status[item], figures.violation[item], figures.gap[item] = result.status, result.violation, result.gap
        own = [
            None if each is None else _given(batch, each) for each in (result.x, result.multipliers, result.certificate)
        ]
        alone[item] = dataclasses.replace(result, x=own[0], multipliers=own[1], certificate=own[2])
    remark = messages.about_compiling()
    # Only what a message needs, since a batch may be pickled.
    describe = functools.partial(_message, dataclasses.replace(options, x0=None, backend=None), remark=remark)  # type: ignore[arg-type]
    details = Details(
        latest.field("excess", m), latest.field("violated", m, xp.bool), figures, alone, describe,
        batch.problem.groups, backend.name, backend.kernels,
    )  # fmt: skip
    each_item = status == Status.OPTIMAL, figures.violation.copy(), figures.gap.copy(), y
    success, violation, gap, y = (_given(batch, each) for each in each_item)
    return BatchResult(
        _given(batch, x), status, success, violation, gap, y, time.perf_counter() - options.started, details
    )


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


def _message(options: Options, own: Any, remark: str = "") -> str:
    ending = Status.OPTIMAL if own.is_optimal else _STATUSES[own.ending]
    # A batch that an earlier release stored has no such field.
    note = (messages.ROUNDED_SIDE if getattr(own, "has_rounded_side", False) else "") + remark
    if own.solves:
        return (
            messages.best_point(options, ending, own.violation, own.objective, own.bound, own.gap, is_nearest=True)
            + note
        )
    return messages.undecided((), options, ending, own.violation) + note

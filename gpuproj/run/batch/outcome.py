"""From the parts of a batch to its result."""

import dataclasses
import functools
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuproj.batch_result import BatchResult, Details
from gpuproj.helpers.arrays import Array, to_host
from gpuproj.helpers.foreign import as_given
from gpuproj.problem import Problem
from gpuproj.result import Result, Status
from gpuproj.run import messages
from gpuproj.run.batch.chunk import Part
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


def conclude(batch: Batch, original: Original, options: Options, shares: Sequence[Share]) -> BatchResult:
    home, xp, (m, n), backend = batch.home, batch.home.xp, batch.problem.shape, original.system.backend
    parts, alone = (
        [part for share in shares for part in share.parts],
        {k: v for each in shares for k, v in each.alone.items()},
    )
    items = np.concatenate([np.zeros(0, int), *(part.items for part in parts)])
    latest = np.zeros(batch.size, int)
    latest[items] = np.arange(items.size)

    def joined(name: str, width: int, dtype: Any = xp.float64) -> Array:
        found = [home.put(getattr(part.verdicts, name)) for part in parts] or [home.full((0, width), 0, dtype)]
        whole: Array = xp.concat(found) if found[1:] else found[0]
        return whole if items.size == batch.size else xp.take(whole, home.put(latest), axis=0)

    columns = to_host(xp.concat([xp.astype(joined(name, 1), xp.float64) for name in _FIGURES], axis=1)).T
    steps = np.concatenate([np.zeros(0, int), *(part.steps for part in parts)])[latest]
    endings = np.concatenate(
        [np.zeros(0, int), *(np.full(p.items.size, _code(s.ending)) for s in shares for p in s.parts)]
    )
    endings = np.where(steps >= options.max_iter, _code(Status.ITERATION_LIMIT), endings[latest])
    figures = np.rec.fromarrays(
        [*columns, steps, steps + 1.0, endings], names=[*_FIGURES, "iterations", "passes", "ending"]
    )  # type: ignore[call-overload]
    status = _STATUSES[
        np.select(
            [figures.is_optimal > 0, figures.solves > 0], [*map(_code, (Status.OPTIMAL, Status.FEASIBLE))], endings
        )
    ]

    x, y = joined("x", n), joined("y", m)
    width = max([m, *(each.multipliers.shape[0] for each in alone.values() if each.multipliers is not None)])
    y = y if width == m else xp.concat([y, home.full((batch.size, width - m), 0, y.dtype)], axis=1)
    for item, result in alone.items():
        x[item, :], y[item, :] = home.put(result.x), 0.0 if result.multipliers is None else home.put(result.multipliers)
        status[item], figures.violation[item], figures.gap[item] = result.status, result.violation, result.gap
        own = [
            None if each is None else _given(batch, each) for each in (result.x, result.multipliers, result.certificate)
        ]
        alone[item] = dataclasses.replace(result, x=own[0], multipliers=own[1], certificate=own[2])
    # Only what a message needs, since a batch may be pickled.
    describe = functools.partial(_message, dataclasses.replace(options, x0=None))  # type: ignore[arg-type]
    details = Details(
        joined("excess", m), joined("violated", m, xp.bool), figures, alone, describe, batch.problem.groups,
        backend.name, backend.kernels,
    )  # fmt: skip
    each_item = status == Status.OPTIMAL, figures.violation.copy(), figures.gap.copy(), y
    success, violation, gap, y = (_given(batch, each) for each in each_item)
    return BatchResult(
        _given(batch, x), status, success, violation, gap, y, time.perf_counter() - options.started, details
    )


def _given(batch: Batch, array: Any) -> Any:
    return as_given(batch.home.put(array), batch.tensor_device)


def _code(status: Status) -> int:
    return list(Status).index(status)


def _message(options: Options, own: Any) -> str:
    ending = Status.OPTIMAL if own.is_optimal else _STATUSES[own.ending]
    if own.solves:
        return messages.best_point(options, ending, own.violation, own.objective, own.bound, own.gap)
    return messages.undecided(Problem([[0.0]]), options, ending, own.violation, None)

"""What `project` returns."""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpuproj.display.report import Findings
from gpuproj.helpers.arrays import NativeArray, place_of
from gpuproj.helpers.foreign import native
from gpuproj.result import Result, Status


class Details(NamedTuple):
    """What only an item's own `Result` shows."""

    excess: NativeArray
    violated: NativeArray
    """These two have a row for each item, and stay on their device."""
    figures: NativeArray
    """On the host, a record for each item."""
    alone: Mapping[int, Result]
    """Of the items that went to the single solver."""
    describe: Callable[[np.record], str]
    groups: NativeArray | None
    backend: str
    kernels: str


@dataclass(frozen=True, eq=False)
class BatchResult:
    """The answers of `project`. `batch[k]` is the `Result` of item k.

    Attributes
    ----------
    x, multipliers
        A row for each item. The multipliers of an item that has none, such as an infeasible one, are zero.
    status
        A NumPy array of `Status`, since no other library holds text.
    success, violation, gap
        An entry for each item.
    seconds
        For the whole call.

    Examples
    --------
    >>> batch = gpuproj.project(gpuproj.Problem([[1]], bounds=(0, 9)), [5], upper=[[2], [-1]])
    >>> print(len(batch), batch[0].x.round(3), batch[1].status)
    2 [2.] infeasible
    """

    x: NativeArray
    status: NativeArray
    success: NativeArray
    violation: NativeArray
    gap: NativeArray
    multipliers: NativeArray
    seconds: float
    _details: Details = field(repr=False)

    def __len__(self) -> int:
        return len(self.status)

    def __iter__(self) -> Iterator[Result]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, item: int) -> Result:
        k, details = operator.index(item), self._details
        if not -len(self) <= k < len(self):
            raise IndexError(f"there is no item {k}: the batch has {len(self)}")
        if (k := k % len(self)) in details.alone:
            return details.alone[k]
        own, y = details.figures[k], native(self.multipliers[k, :])
        with (place := place_of(y)).active():
            findings = Findings(
                details.groups, details.excess[k, :], details.violated[k, :], None, [], (), place.xp.abs(y)
            )
        names = ["passes", "violation", "objective", "gap"]
        return Result(
            x=self.x[k, :], status=self.status[k], message=details.describe(own), violation=float(own.violation),
            max_residual=float(own.max_residual), iterations=int(own.iterations), passes=float(own.passes),
            seconds=self.seconds / len(self), history=np.rec.fromrecords([tuple(own[names])], names=names),  # type: ignore[call-overload]
            certificate=None, method="dual", backend=details.backend, kernels=details.kernels, _findings=findings,
            objective=float(own.objective), bound=float(own.bound), gap=float(own.gap),
            multipliers=self.multipliers[k, :], _warm=([None], 0.0, 0.0, 0.0), tangents=(None,),
        )  # fmt: skip

    def __repr__(self) -> str:
        counts = [f"{count} {each}" for each in Status if (count := np.count_nonzero(self.status == each))]
        return f"BatchResult({', '.join(counts) or 'no items'}, seconds={self.seconds:.3g})"

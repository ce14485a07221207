"""What `project` returns."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpuproj.display.report import Findings
from gpuproj.helpers.arrays import NativeArray, place_of, to_host
from gpuproj.helpers.foreign import native
from gpuproj.result import Result, Status


class SetLabel(NamedTuple):
    name: str
    members: int
    place: int
    """Among the `values`."""


class SetLines(NamedTuple):
    """The sets' lines of each item's report."""

    labels: Sequence[SetLabel]
    values: NativeArray
    """A row for each item. For each set it has how many members are violated, the worst excess, and its share."""

    def of_item(self, k: int) -> tuple[list[tuple[str, int, int, float]], list[float]]:
        own = to_host(self.values[k, :]).reshape(-1, 3)[[each.place for each in self.labels]].tolist()
        lines = [(name, members, int(row[0]), row[1]) for (name, members, _), row in zip(self.labels, own, strict=True)]
        return lines, [row[2] for row in own]


class Proofs(NamedTuple):
    """Of the items that the batch proved infeasible."""

    places: NativeArray
    """On the host: each such item's row in the two arrays."""
    certificates: NativeArray
    conflicts: NativeArray
    """The size of each row's multiplier, on unit rows."""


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
    sets: SetLines | None = None
    proofs: Proofs | None = None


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
        lines, shares = ([], []) if details.sets is None else details.sets.of_item(k)
        excess, conflict, prices = details.excess[k, :], None, None
        fields: dict[str, Any] = {"certificate": None, "gap": float(own.gap)}
        if details.proofs is not None and own.is_infeasible:
            row = int(details.proofs.places[k])
            conflict = details.proofs.conflicts[row, :]
            fields = {"certificate": details.proofs.certificates[row, :], "gap": math.inf}
        else:
            fields |= {"multipliers": self.multipliers[k, :], "_warm": ([None], 0.0, 0.0, 0.0), "tangents": (None,)}
            with (place := place_of(y)).active():
                prices = place.xp.abs(y[: excess.shape[0]])
        findings = Findings(details.groups, excess, details.violated[k, :], conflict, lines, shares, prices)
        latest = {"passes": own.passes, "violation": own.violation, "objective": own.objective, "gap": fields["gap"]}
        history = np.rec.fromrecords([tuple(latest.values())], names=list(latest))  # type: ignore[call-overload]
        return Result(
            x=self.x[k, :], status=self.status[k], message=details.describe(own), violation=float(own.violation),
            max_residual=float(own.max_residual), iterations=int(own.iterations), passes=float(own.passes),
            seconds=self.seconds / len(self), history=history,
            method="newton" if getattr(own, "is_by_newton", False) else "dual", backend=details.backend,
            kernels=details.kernels, _findings=findings, objective=float(own.objective), bound=float(own.bound),
            **fields,
        )  # fmt: skip

    def __repr__(self) -> str:
        counts = [f"{count} {each}" for each in Status if (count := np.count_nonzero(self.status == each))]
        return f"BatchResult({', '.join(counts) or 'no items'}, seconds={self.seconds:.3g})"

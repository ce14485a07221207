"""What a solve returns, and what it shows on the way."""

import os
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from gpuproj.display.report import Findings, describe, in_conflict
from gpuproj.helpers.arrays import NativeArray


class Status(StrEnum):
    """How a solve ended. The first four are verdicts, and the last four leave the question open.

    `stationary` is for a problem with a `Smooth` or a `Convex` function: x is feasible and meets the first-order
    conditions, which proves nothing about other points.

    Examples
    --------
    >>> status = gpuproj.solve([[1]], upper=1).status
    >>> status is gpuproj.Status.FEASIBLE, status == "feasible"
    (True, True)
    """

    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    OPTIMAL = "optimal"
    UNBOUNDED = "unbounded"
    STATIONARY = "stationary"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    STOPPED = "stopped"


@dataclass(frozen=True, eq=False)
class Iterate:
    """What a callback receives after each iteration.

    Attributes
    ----------
    iteration
        The number of iterations so far.
    x
        A copy of the current point, on the device that the solve runs on.
    violation
        The violation at x.

    Examples
    --------
    >>> seen = []
    >>> result = gpuproj.solve([[1, 1]], upper=-2, callback=seen.append)
    >>> seen[-1].iteration, seen[-1].x.round(3).tolist()
    (1, [-1.0, -1.0])
    """

    iteration: int
    x: NativeArray
    violation: float


@dataclass(frozen=True, eq=False)
class Result:
    """The answer of `solve`.

    Attributes
    ----------
    x
        A solution; with status `infeasible`, the point nearest to one; otherwise the best point seen. It lies within
        the bounds exactly, and is in the array library that A came in.
    violation
        The largest `excess / max(row norm, |violated side|)` at x, recomputed in float64 from the problem's own data.
    max_residual
        The largest excess at x, in the problem's own units.
    passes
        Matrix entries read by products, over twice the number stored.
    history
        A NumPy record array with the fields `passes` and `violation`: the start, then one entry an iteration.
        With an objective it also has `objective` and `gap`, as they were last measured.
    certificate
        With status `infeasible`, the multipliers that prove it: one for each row, then each constraint's. With
        `unbounded`, a ray from x along which the objective falls for ever. Otherwise `None`.
    objective, bound, gap
        The objective at x, a value that no solution is below, and their relative difference. `None` with no objective.
    multipliers
        Those that the bound comes from, with the layout and the signs of a certificate.
    tangents
        For each term of the objective, the tangent that takes its place in the bound, without the term's factor: the
        point of contact for a `Quadratic` or a `Smooth`, and otherwise the slope in each row. `Linear`, `Distance` and
        a `RelativeEntropy` of x need none, and have `None`. With status `infeasible`, they are the multipliers by
        which the domains of losses take part in the proof, if any does.

    Examples
    --------
    >>> result = gpuproj.solve([[1, 1]], lower=3, bounds=(0, 1))
    >>> print(result.status, result.success, result.x)
    infeasible False [1. 1.]
    """

    x: NativeArray
    status: Status
    message: str
    violation: float
    max_residual: float
    iterations: int
    passes: float
    seconds: float
    history: NativeArray
    certificate: NativeArray | None
    method: str
    backend: str
    kernels: str
    _findings: Findings = field(repr=False)
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    multipliers: NativeArray | None = None
    _warm: tuple[Any, ...] | None = field(default=None, repr=False)
    tangents: tuple[NativeArray | None, ...] | None = None
    _restart: tuple[Any, ...] | None = field(default=None, repr=False)

    @property
    def success(self) -> bool:
        """Whether x is a solution, and with an objective whether it is the best one, or is `stationary`."""
        return self.status in ([Status.FEASIBLE] if self.objective is None else [Status.OPTIMAL, Status.STATIONARY])

    def report(self, *, limit: int | None = 20) -> str:
        """A table of the `limit` most violated groups of rows, and the ones in conflict or what each costs."""
        return describe(self.message, self._findings, limit)

    def plot(self, path: str | os.PathLike[str] | None = None, *, ax: Any = None, label: str | None = None) -> Any:
        """Draw violation against passes, save it to `path` if given, and return the Matplotlib axes.

        Pass those axes as `ax` to add another result to the same plot.
        """
        from gpuproj.display.plot import draw_history

        return draw_history(self.history, label or self.method, ax, path)

    def __repr__(self) -> str:
        best = "" if self.objective is None else f"objective={self.objective:.7g}, gap={self.gap:.2g}, "
        return (
            f"Result({self.status}, {best}violation={self.violation:.2g}, iterations={self.iterations}, "
            f"passes={self.passes:.1f}, seconds={self.seconds:.3g}, {self.method} on {self.backend}/{self.kernels})"
        )


def warm_start_of(result: Result) -> tuple[Any, ...] | None:
    """What a later solve needs, beside x and the multipliers, to go on where this one ended."""
    return result._warm


def restart_of(result: Result) -> tuple[Any, ...] | None:
    """A direct solver's name, and its active set or its basis."""
    return result._restart


def conflicting_groups(result: Result) -> list[str]:
    return in_conflict(result._findings)

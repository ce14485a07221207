"""The base for a kind of cone with three entries."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gpuproj.constraints.cones import ConeConstraint, Cones
from gpuproj.geometry.curvature import Groups
from gpuproj.geometry.metric import Metric
from gpuproj.geometry.projection import Projection
from gpuproj.geometry.stacking import Group
from gpuproj.geometry.triples import OntoTriples, Shape, Slack, Triple, entries_of, interleaved
from gpuproj.helpers.arrays import Array, NativeArray, clip, ratio

# A slack is surely positive at so many roundings of its terms. Multipliers are put twice as far inside.
_ROUNDINGS = 4
# The nanoseconds that a step spends on the projections onto one cone.
_CONE_TIME = 300


class Triples(Cones):
    """A subclass gives the `Shape`, and describes the dual cone, in which the negatives of the multipliers lie."""

    _shape: ClassVar[Shape]
    has_metric = slows_limap = True

    def __init__(self, group: Group) -> None:
        self._exponents = np.concatenate([each._exponents for each in group.owners])
        self._a: Array = group.backend.place.put(self._exponents)
        super().__init__(group)
        self.projection_time = _CONE_TIME * self.runs.count
        self._allowance = _ROUNDINGS * float(self.xp.finfo(group.dtype).eps)

    @abstractmethod
    def _dual_slack(self, y: Triple) -> Slack:
        """Return the slack in the dual cone. It is negative if an entry has the wrong sign."""

    @abstractmethod
    def _dual_normal(self, y: Triple) -> Triple:
        """Return the gradient of that slack."""

    @abstractmethod
    def _inside_dual(self, y: Triple, part: float) -> Triple:
        """Move a point on the boundary of the dual cone until its slack is that part of its size."""

    @cached_property
    def projection(self) -> Projection:
        return OntoTriples(self.runs, self.center, self._shape, self._a)

    def project(self, v: Array) -> Array:
        return v + self.projection.moves(v)

    def _in_float64(self, vector: Array) -> Triple:
        return entries_of(self.xp, self.xp.astype(vector, self.xp.float64, copy=False))

    def _is_admissible(self, y: Array) -> Array:
        slack = self._dual_slack(self._in_float64(-y))
        return slack.value >= self._allowance * slack.size

    def admissible(self, y: Array) -> Array:
        xp, is_inside = self.xp, self._is_admissible(y)
        if self.backend.reads_are_free and bool(xp.all(is_inside)):
            return y
        moved = self._inside_dual(self._in_float64(self.projection.moves(y)), 2 * self._allowance)
        return xp.where(self.runs.spread(is_inside), y, -xp.astype(interleaved(xp, moved), y.dtype))

    def metric(self, y: Array) -> Metric:
        """Across the boundary a multiplier may move only by about its distance from there."""
        xp, groups, sizes = self.xp, Groups(self.runs), self.change_sizes(y)
        dual = entries_of(xp, -y)
        normal = xp.where(sizes > 0, sizes * interleaved(xp, self._dual_normal(dual)), 0.0)
        length = xp.sqrt(groups.totals(normal * normal))
        room = clip(xp, ratio(xp, self.runs.spread(self._dual_slack(dual).value), length), 0.0, 1.0)
        normal = ratio(xp, normal, length) * xp.sqrt(1 - room * room)
        return Metric.without(groups, sizes, normal)


class TripleConstraint(ConeConstraint):
    _exponents: NativeArray
    """One for each cone, on the host."""

    def __init__(self, B: Any, offset: Any, name: str) -> None:
        self._take(B, offset, name)
        rows = int(self.B.shape[0])
        if rows % 3:
            raise ValueError(f"each cone of {type(self).__name__} takes three rows of B, but B has {rows}")
        self.sizes = np.full(rows // 3, 3)
        self._exponents = np.ones(rows // 3)

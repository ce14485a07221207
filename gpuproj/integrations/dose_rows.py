"""Dose limits on structures as the constraints of one shared matrix, which has each voxel that counts once."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gpuproj.constraints import Quota
from gpuproj.geometry.shared import SharedMatrix
from gpuproj.helpers.arrays import HOST, NativeArray
from gpuproj.helpers.matrices import stacked_rows
from gpuproj.objectives import PowerMean


class Limit(NamedTuple):
    structure: str
    kind: str
    """"min" or "max", alone for every voxel, or followed by "_mean", "_dvh" or "_eud"."""
    voxels: NativeArray
    level: float
    fraction: float = 0.0
    """Of the voxels, that may pass a dose-volume limit."""
    exponent: float = 1.0
    """Of a gEUD."""

    @property
    def name(self) -> str:
        return f"{self.structure} {self.kind}"

    @property
    def side(self) -> str:
        return "lower" if self.kind.startswith("min") else "upper"

    def as_set(self, doses: SharedMatrix) -> Quota | PowerMean:
        """Return a dose-volume limit or a limit on a gEUD, on those doses of its voxels."""
        if self.kind.endswith("dvh"):
            return Quota(doses, self.fraction, **{self.side: self.level}, name=self.name)
        return PowerMean(doses, self.exponent, **{self.side: self.level}, name=self.name)


class DoseRows:
    """Each scenario has a row for each voxel, a second one where its limits cross, and a row for each mean."""

    def __init__(
        self, scenarios: Sequence[NativeArray], limits: Sequence[Limit], others: Sequence[NativeArray]
    ) -> None:
        """The scenarios' matrices have all voxels of the grid. `others` are those that an objective needs."""
        self._limits, self._count = limits, len(scenarios)
        needed = [each.voxels for each in limits if not each.kind.endswith("mean")]
        self._voxels = np.unique(np.concatenate([np.zeros(0, int), *needed, *others]))
        (lower, of_lower), (upper, of_upper) = self._tightest("min", -1), self._tightest("max", 1)
        crossed, means = (
            np.flatnonzero(lower > upper),
            [k for k, each in enumerate(limits) if each.kind.endswith("mean")],
        )
        on_means = [
            (limits[k].level, np.inf) if limits[k].side == "lower" else (-np.inf, limits[k].level) for k in means
        ]
        self._lower = np.concatenate(
            [np.where(lower > upper, -np.inf, lower), lower[crossed], [a for a, _ in on_means]]
        )
        self._upper = np.concatenate([upper, np.full(crossed.size, np.inf), [b for _, b in on_means]])
        added = np.concatenate([of_lower[crossed], means]).astype(int)
        self._owners = np.hstack([[np.where(lower > upper, -1, of_lower), of_upper], [added, np.full(added.size, -1)]])
        """The limits that each row has its sides from, or −1."""
        blocks = []
        for matrix in scenarios:
            blocks.append(scipy.sparse.csr_array(matrix)[np.concatenate([self._voxels, self._voxels[crossed]])])
            blocks += [_mean(matrix, limits[k].voxels).astype(matrix.dtype) for k in means]
        self._first, self._matrix = scenarios[0], SharedMatrix(stacked_rows(HOST, blocks))

    def _tightest(self, kind: str, sign: int) -> tuple[NativeArray, NativeArray]:
        sides, owners = np.full(self._voxels.size, sign * np.inf), np.full(self._voxels.size, -1)
        for k, each in sorted(enumerate(self._limits), key=lambda pair: -sign * pair[1].level):
            if each.kind == kind:
                rows = np.searchsorted(self._voxels, each.voxels)
                sides[rows], owners[rows] = each.level, k
        return sides, owners

    def of(self, voxels: NativeArray, scenario: int = 0) -> SharedMatrix:
        return self._matrix[scenario * self._lower.size + np.searchsorted(self._voxels, voxels)]

    def mean_of(self, voxels: NativeArray) -> NativeArray:
        """In the first scenario."""
        return _mean(self._first, voxels)

    def constraints(self) -> dict[str, Any]:
        """As keywords of `solve`. They hold in every scenario."""
        pairs, places = np.unique(self._owners, axis=1, return_inverse=True)
        groups = np.array([self._group(pair) for pair in pairs.T.tolist()], str)[places.ravel()]
        sets = [
            each.as_set(self.of(each.voxels, scenario))
            for scenario in range(self._count)
            for each in self._limits
            if each.kind.endswith(("dvh", "eud"))
        ]
        rows = {"lower": self._lower, "upper": self._upper, "groups": groups}
        tiled = {name: np.tile(vector, self._count) for name, vector in rows.items()}
        return {"A": self._matrix, **tiled, "bounds": (0, None), "constraints": sets}

    def structures_of(self, groups: Iterable[str]) -> list[str]:
        """Of groups of rows, and of the names of sets."""
        pairs = [*np.unique(self._owners, axis=1).T.tolist(), *([k] for k in range(len(self._limits)))]
        owners = {self._group(pair): pair for pair in pairs}
        return list(dict.fromkeys(self._limits[k].structure for group in groups for k in owners[group] if k >= 0))

    def _group(self, owners: Sequence[int]) -> str:
        return " and ".join(self._limits[k].name for k in owners if k >= 0) or "no limit"


def _mean(matrix: NativeArray, voxels: NativeArray) -> NativeArray:
    return scipy.sparse.csr_array(scipy.sparse.csr_array(matrix[voxels]).mean(axis=0, dtype=float)[None, :])

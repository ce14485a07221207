"""The selections inside the projections, in both their forms, against their definitions."""

import numpy as np
import pytest
from conic import tail_mean
from support import INF, backend_of, need_double

from gpuproj.constraints.tail_search import TailLevels
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.searches import Largest, RootOfSum, Threshold

KEYS = {
    "normal": lambda random, size: random.normal(size=size),
    "ties": lambda random, size: random.integers(-2, 3, size) * 1.0,
    "all equal": lambda random, size: np.full(size, random.normal()),
    "all scales": lambda random, size: random.normal(size=size) * 10.0 ** random.integers(-12, 13, size),
    "a cluster and outliers": lambda random, size: (
        random.normal(size=size) * np.where(random.random(size) < 0.1, 9, 1e-9)
    ),
    "far from zero": lambda random, size: random.normal(size=size) + random.choice([-1e6, 1e6]),
}


class Norms:
    def __init__(self, random, runs):
        self.search, self.keys = RootOfSum(runs), abs

    def check(self, run, keys, norm):
        assert norm == pytest.approx(np.sqrt(keys.sum()), rel=1e-13)


class Thresholds:
    def __init__(self, random, runs):
        self.radii, self.keys = random.choice([0, 1e-3, 0.3, 2], runs.count) * runs.sizes, abs
        self.search = Threshold(runs, radius=self.radii)

    def check(self, run, keys, threshold, norm):
        assert threshold >= 0 and norm == pytest.approx(keys.sum(), rel=1e-13)
        assert np.maximum(keys - threshold, 0).sum() == pytest.approx(min(norm, self.radii[run]), abs=1e-13 * norm)


class Edges:
    def __init__(self, random, runs):
        self.ranks, self.floors = random.integers(1, runs.sizes + 2), random.choice([0, -INF], runs.count)
        self.search, self.keys = Largest(runs, rank=self.ranks, floor=self.floors), np.array

    def check(self, run, keys, edge):
        assert edge == max([*np.sort(keys)[::-1], -INF][self.ranks[run] - 1], self.floors[run])


class Tails:
    def __init__(self, random, runs):
        self.k, self.keys = np.maximum(1, random.choice([0, 0.05, 0.25, 0.5, 1], runs.count) * runs.sizes), np.array
        self.search = TailLevels(runs, k=self.k, rank=np.ceil(self.k), floor=-INF)

    def check(self, run, keys, theta, fall, mean):
        """The conditions that make the moves a projection."""
        k, slack, moves = self.k[run], 1e-11 * abs(keys).max(), np.clip(keys - theta, 0, fall)
        assert mean == pytest.approx(tail_mean(keys, k / keys.size), abs=slack) and fall >= 0
        assert tail_mean(keys - moves, k / keys.size) == pytest.approx(min(mean, 0), abs=slack)
        assert moves.sum() / k == pytest.approx(fall, abs=slack)


def exercise(backend, kind, sizes, names, seed=0):
    """Each search starts from the last one's answer, however unlike the keys are."""
    random = np.random.default_rng(seed)
    case = kind(random, Runs(backend, sizes))
    for name in names:
        first = [KEYS[name](random, size) for size in sizes]
        for runs in ([case.keys(keys) for keys in first], [case.keys(1.01 * keys + 1e-3) for keys in first]):
            with np.errstate(all="ignore"):
                found = [backend.read(each) for each in backend.search(case.search, backend.place.put(np.hstack(runs)))]
            for run, (keys, *levels) in enumerate(zip(runs, *found, strict=True)):
                case.check(run, keys, *levels)


KINDS = [Norms, Thresholds, Edges, Tails]


@pytest.mark.parametrize("sizes", [[1], [300], [7] * 40, [1, 2, 3, 70, 5, 20, 2, 64, 65] * 2], ids=lambda s: len(s))
@pytest.mark.parametrize("kind", KINDS)
def test_levels(engine, kind, sizes):
    for seed in range(4):
        exercise(backend_of(engine), kind, sizes, KEYS, seed)


@pytest.mark.parametrize("kind", KINDS)
def test_a_nan_does_not_spoil_the_next_search(engine, kind):
    backend, keys = backend_of(engine), np.arange(1.0, 91)
    case = kind(np.random.default_rng(0), Runs(backend, [10, 80]))
    for given in (np.where(keys % 7, keys, np.nan), np.where(keys % 7, keys, INF), keys):
        with np.errstate(all="ignore"):
            found = [backend.read(each) for each in backend.search(case.search, backend.place.put(given))]
    for run, (own, *levels) in enumerate(zip(np.split(keys, [10]), *found, strict=True)):
        case.check(run, own, *levels)


@pytest.mark.parametrize("mode", [None, "address", "thread", "blocks", pytest.param("gpu", marks=pytest.mark.device)])
def test_blocks_share_a_long_run(mode, monkeypatch):
    if mode != "gpu":
        monkeypatch.setattr(need_double().RawModule, "sanitizer", mode)
    import cupy

    from gpuproj.backends.cuda.fused import CudaBackend
    from gpuproj.helpers.arrays import place_of

    sizes, names = ([3_000_000, 3, 100_000], KEYS) if mode == "gpu" else ([3100, 3, 100], ["normal"])
    exercise(CudaBackend(place_of(cupy.empty(0))), Edges, sizes, names, seed=1)

"""A batch with one item in ten infeasible beside one with none, and a batch of ten times the items."""

import argparse
import tracemalloc
from functools import partial

import numpy as np
from batches import by_gpuproj
from harness.reporting import add_output, interleaved, print_table, save
from problems.batches import Items, dense, grid, in_a_ball, own_matrices, with_conflicts

GROWING = {
    "dense": (dense, 1024),
    "grid 118": (partial(grid, 118), 256),
    "dense, ball": (lambda count: in_a_ball(partial(dense, count)), 256),
    "own matrices": (own_matrices, 1024),
}


def assert_proves(items: Items, k: int, y: np.ndarray) -> None:
    A, (low, high) = items.problem.A, items.problem.bounds
    g = np.where(abs(y @ A) <= 1e-12 * (abs(y) @ abs(A)), 0, y @ A)
    most = y @ np.where(y > 0, items.upper[k], np.where(y < 0, items.lower[k], 0))
    assert g @ np.where(g > 0, low, np.where(g < 0, high, 0)) > most


def conflicts(name: str, rounds: int) -> list:
    sound, spoilt = with_conflicts(name, 0), with_conflicts(name, 0.1)
    assert by_gpuproj(sound).success.all()
    batch = by_gpuproj(spoilt)
    assert list(batch.status) == ["optimal" if k % 10 else "infeasible" for k in range(len(batch))]
    for k in range(0, len(batch), 10):
        assert_proves(spoilt, k, batch[k].certificate)
    times = interleaved({"none": partial(by_gpuproj, sound), "a tenth": partial(by_gpuproj, spoilt)}, rounds)
    together = np.mean([batch[k].method == "newton" for k in range(0, len(batch), 10)])
    return [name, *times.values(), times["a tenth"] / times["none"], together]


def growth(name: str, rounds: int) -> list:
    (make, count), peaks = GROWING[name], []
    both = make(count), make(10 * count)
    for items in (both[0], *both):
        tracemalloc.start()
        assert by_gpuproj(items).success.all()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    small, large = interleaved({len(each.points): partial(by_gpuproj, each) for each in both}, rounds).values()
    return [name, count, large / small, peaks[2] / peaks[1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--conflicts", nargs="*", default=["dense", "grid 118"], help="of the batches in batches.py")
    parser.add_argument("--growth", nargs="*", choices=GROWING, default=list(GROWING))
    parser.add_argument("--rounds", type=int, default=5)
    add_output(parser)
    options = parser.parse_args()
    spoilt = [conflicts(name, options.rounds) for name in options.conflicts]
    print_table(["batch", "none infeasible, s", "a tenth, s", "ratio", "share proved together"], spoilt)
    grown = [growth(name, options.rounds) for name in options.growth]
    print_table(["batch", "items", "time grows by", "peak memory grows by"], grown)
    save(options.out, "batch_growth", {"conflicts": spoilt, "growth": grown})


if __name__ == "__main__":
    main()

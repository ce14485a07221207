"""Milliseconds an item for batches of nearest points, with set-up included, beside loops over other solvers.

Each loop runs on all cores, and reuses its set-up from item to item. It is timed on a sample of the items, and its
set-up is spread over all. Every answer is checked by one rule: a violation of at most 1e-6, and an objective within
1e-4 of the bound that gpuproj's multipliers prove, both computed here.
"""

import argparse
import importlib.util
import math
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.sparse
from harness.reporting import add_output, print_table, save
from peers import loops
from peers.linear import CORES, TOL
from problems.batches import BATCHES, Items
from problems.checks import row_sizes

import gpuproj

GAP = 1e-4


def bounds_of(items: Items, y: np.ndarray) -> np.ndarray:
    (problem, points, lower, upper, _), g = items, y @ items.problem.A
    x = (points - g).clip(*problem.bounds)
    return ((x - points) ** 2 / 2 + g * x).sum(axis=1) - (y * np.where(y > 0, upper, np.where(y < 0, lower, 0))).sum(
        axis=1
    )


def share_right(items: Items, x: np.ndarray, bounds: np.ndarray) -> float:
    """Of the first items. A peer's point is first clipped to the bounds."""
    A, (points, lower, upper) = scipy.sparse.csr_array(items.problem.A), items.part(slice(len(x)))[1:4]
    x = x.clip(*items.problem.bounds)
    side, values = (x @ A.T).clip(lower, upper), ((x - points) ** 2).sum(axis=1) / 2
    is_met = (abs(x @ A.T - side) <= TOL * np.maximum(row_sizes(A), abs(side))).all(axis=1)
    return float(np.mean(is_met & (abs(values - bounds[: len(x)]) <= GAP * values)))


def by_gpuproj(items: Items) -> gpuproj.BatchResult:
    problem = gpuproj.Problem(items.problem.A, bounds=items.problem.bounds, constraints=items.problem.constraints)
    return gpuproj.project(problem, items.points, lower=items.lower, upper=items.upper, matrix=items.matrices)


def by_loop(pool: ProcessPoolExecutor, name: str, items: Items, sample: int, bounds: np.ndarray) -> float:
    """Infinite if it gets more than a tenth wrong."""
    parts = np.array_split(np.arange(min(sample, len(items.points))), CORES)
    jobs = [pool.submit(loops.timed, name, items.part(part)) for part in parts]
    x, set_up, each = zip(*(job.result() for job in jobs), strict=True)
    if share_right(items, np.vstack(x), bounds) < 0.9:
        return math.inf
    return max(set_up) / len(items.points) + statistics.mean(each) / CORES


def race(pool: ProcessPoolExecutor, name: str, peers: list[str], options: argparse.Namespace) -> dict[str, float]:
    items, times = BATCHES[name](), {solver: [] for solver in ["gpuproj", *peers]}
    batch = by_gpuproj(items)
    bounds = bounds_of(items, batch.multipliers)
    assert batch.success.all() and share_right(items, batch.x, bounds) == 1
    sample = max(2 * CORES, options.sample // sum(items.problem.shape))
    for _ in range(options.rounds):
        started = time.perf_counter()
        by_gpuproj(items)
        times["gpuproj"].append((time.perf_counter() - started) / len(batch))
        for peer in peers:
            times[peer] += [] if math.inf in times[peer] else [by_loop(pool, peer, items, sample, bounds)]
    return {solver: 1e3 * statistics.median(each) for solver, each in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", nargs="+", choices=BATCHES, default=list(BATCHES))
    parser.add_argument("--peers", nargs="*", choices=loops.PEERS, default=list(loops.PEERS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--sample", type=int, default=40_000, help="over an item's rows and variables: the items of a loop"
    )
    add_output(parser)
    options = parser.parse_args()
    peers, rows = [each for each in options.peers if importlib.util.find_spec(loops.PEERS[each][0])], []
    with ProcessPoolExecutor(CORES, initializer=loops.one_thread) as pool:
        for name in options.batches:
            # A factor of a scan takes seconds an item.
            found = race(pool, name, [each for each in peers if each == "solve" or "scans" not in name], options)
            fastest = min(
                (value for solver, value in found.items() if solver not in ("gpuproj", "solve")),
                default=found.get("solve", math.nan),
            )
            rows.append([name, *(found.get(solver, "") for solver in ["gpuproj", *peers]), fastest / found["gpuproj"]])
            print(rows[-1], flush=True)
    print_table(["batch", "gpuproj", *peers, "lead"], rows)
    save(options.out, "batches", rows)


if __name__ == "__main__":
    main()

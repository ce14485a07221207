"""Seconds to a checked answer with losses, beside the usual method for each job.

gpuproj has to prove its answer. A peer is told the least value, and stops within 1e-4 of it. Every answer is checked
in NumPy. Each peer runs at the best of its settings, and the solvers then take turns. IPOPT needs `casadi`.
"""

import argparse
import math
import statistics
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from harness.reporting import add_output, print_table, save
from peers import losses as peers
from peers.racing import race
from problems import losses as problems

import gpuproj

GAP = 1e-4


class Job(NamedTuple):
    task: Any
    solve: Callable[..., gpuproj.Result]
    """It starts from the matrices, and so includes checking them."""
    peers: dict[str, tuple[Callable[..., np.ndarray], list[dict]]]
    is_told: bool = True


def emission(is_variation: bool, scale: float = 1) -> Job:
    size, angles = round(256 * scale ** (1 / 3)), round(120 * scale ** (1 / 3))
    task = problems.emission(size, angles, is_variation)

    def solve(**settings: float) -> gpuproj.Result:
        penalty = gpuproj.TotalVariation((size, size)) if is_variation else gpuproj.Squares(task.D)
        objective = gpuproj.Poisson(task.R, task.counts, task.background) + task.strength * penalty
        return gpuproj.solve(minimize=objective, bounds=(0, None), **settings)

    if is_variation:
        return Job(
            task, solve, {"Chambolle-Pock": (peers.chambolle_pock, [{"ratio": r} for r in (1, 0.5, 2, 0.25, 4)])}
        )
    subsets = [{"subsets": count, "step": step} for count in (20, 10) for step in (1, 0.5)]
    return Job(
        task, solve, {"L-BFGS-B": (peers.lbfgsb, [{"memory": m} for m in (3, 5, 10)]), "SVRG": (peers.svrg, subsets)}
    )


def raking(is_bounded: bool, scale: float = 1) -> Job:
    task = problems.raking(round(1e6 * scale), is_bounded)
    A, totals = task.matrix(), task.totals.ravel()

    def solve() -> gpuproj.Result:
        return gpuproj.solve(A, totals, lower=totals, bounds=task.bounds, minimize=gpuproj.RelativeEntropy(task.prior))

    return Job(task, solve, {"IPF": (peers.proportional_fitting, [{}])}, is_told=False)


def transport(clusters: int, scale: float = 1) -> Job:
    task = problems.transport(round(1000 * scale**0.5), clusters)
    A, totals = task.matrix(), np.r_[task.supply, task.demand]

    def solve() -> gpuproj.Result:
        objective = gpuproj.Linear(task.cost) + task.epsilon * gpuproj.RelativeEntropy()
        return gpuproj.solve(A, totals, lower=totals, minimize=objective)

    return Job(task, solve, {"Sinkhorn": (peers.sinkhorn, [{}])}, is_told=False)


def regression(scale: float = 1) -> Job:
    task = problems.regression(round(4000 * scale))

    def solve(**settings: float) -> gpuproj.Result:
        budget, loss = (
            gpuproj.NormBound(np.eye(task.low.size), 0, task.radius, 1),
            gpuproj.Logistic(task.X, task.labels),
        )
        return gpuproj.solve(task.A, 0, bounds=(task.low, None), constraints=[budget], minimize=loss, **settings)

    def conic(task: problems.Regression, aim: float, **settings: Any) -> np.ndarray:
        return peers.through_cvxpy(task, **settings)

    scs = [{"solver": "SCS", "eps_abs": eps, "eps_rel": eps, "time_limit_secs": 20} for eps in (1e-4, 1e-6, 1e-7)]
    return Job(task, solve, {"Clarabel": (conic, [{"solver": "CLARABEL"}]), "SCS": (conic, scs)})


def plan() -> Job:
    task = problems.plan()

    def solve(**settings: float) -> gpuproj.Result:
        limits = [gpuproj.PowerMean(B, a, **{"lower" if a < 0 else "upper": limit}) for B, a, limit in task.limits]
        return gpuproj.solve(constraints=limits, minimize=gpuproj.PowerMean(*task.cost), bounds=(0, None), **settings)

    return Job(task, solve, {"IPOPT": (peers.ipopt, [{"memory": memory} for memory in (0, 30)])})


JOBS: dict[str, Callable[..., Job]] = {
    "emission, squares": partial(emission, False),
    "emission, variation": partial(emission, True),
    "raking": partial(raking, False),
    "raking, bounded": partial(raking, True),
    "transport": partial(transport, 0),
    "transport, clusters": partial(transport, 5),
    "logistic": regression,
    "gEUD": plan,
}


def race_on(job: Job, rounds: int) -> dict[str, dict]:
    task, aim = job.task, math.inf
    if job.is_told:
        aim = (1 + GAP) * job.solve(gap=GAP / 10).objective
    job.solve()

    def time_once(solver: str, setting: dict, most: float) -> float:
        started, peers.PATIENCE = time.perf_counter(), most
        if solver == "gpuproj":
            x = result.x if (result := job.solve()).status == "optimal" else None
        else:
            x = job.peers[solver][0](task, *[aim] * job.is_told, **setting)
        seconds = time.perf_counter() - started
        is_right = x is not None and (not job.is_told or task.value(x) <= aim)
        return seconds if is_right and (not hasattr(task, "error") or task.error(x) <= problems.TOLERANCE) else math.inf

    return race({"gpuproj": [{}], **{name: each[1] for name, each in job.peers.items()}}, time_once, rounds, limit=150)


def growth(name: str, rounds: int) -> list:
    """Compare a job with one that has ten times the entries."""
    found = []
    for job in (JOBS[name](scale=scale) for scale in (1, 10)):
        tracemalloc.start()
        result = job.solve()
        memory = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert result.status == "optimal"
        found.append((statistics.median(job.solve().seconds for _ in range(rounds)), memory, result.iterations))
    return [name, *np.divide(found[1], found[0])[:2].tolist(), found[0][2], found[1][2]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--growth", action="store_true", help="time and memory at ten times the size, with no peers")
    add_output(parser)
    options, rows = parser.parse_args(), []
    if options.growth:
        rows = [growth(name, options.rounds) for name in options.jobs if name != "gEUD"]
        print_table(["job", "time grows by", "memory grows by", "steps", "at ten times"], rows)
        return save(options.out, "losses-growth", rows)
    for name in options.jobs:
        found = race_on(JOBS[name](), options.rounds)
        own = found.pop("gpuproj")["median"]
        rows += [
            [name, own, peer, best["setting"], best["median"], best["median"] / own] for peer, best in found.items()
        ]
        print(*rows[-len(found) :], sep="\n", flush=True)
    print_table(["job", "gpuproj", "peer", "its setting", "its seconds", "lead"], rows)
    return save(options.out, "losses", rows)


if __name__ == "__main__":
    main()

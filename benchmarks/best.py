"""Seconds to a checked answer with sets and objectives, beside other solvers.

Every answer has to have a violation of at most 1e-6 and an objective within 1e-4 of the least. The least comes from a
solve to a gap of 1e-5 or less, which its bound vouches for. A task that no peer finishes has no lead.
"""

import argparse
import math
import statistics

import numpy as np
import problems
from harness.reporting import add_output, print_table, save
from peers.conic import Task, passes_check
from peers.racing import race, run_once, stored

import gpuproj
from gpuproj import generators


def by_cvxpy(solver: str, *settings: dict) -> tuple[str, list[dict]]:
    return "through_cvxpy", [{"solver": solver, **setting} for setting in settings or [{}]]


def eps(value: float) -> dict:
    return {"eps_abs": value, "eps_rel": value}


STEP_RATIOS = (3e-7, 1e-7, 1e-6, 3e-8, 3e-6, 1e-8)
SOLVERS = {
    "gpuproj": ("gpuproj", [{}]),
    "gpuproj in CVXPY": ("gpuproj_in_cvxpy", [{}]),
    "HiGHS": by_cvxpy("HIGHS"),
    "SCS": by_cvxpy("SCS", eps(1e-7)),
    "Clarabel": by_cvxpy("CLARABEL"),
    "OSQP": by_cvxpy("OSQP", eps(1e-7) | {"max_iter": 10**8}),
    "PIQP": by_cvxpy("PIQP"),
    "PDLP": ("pdlp", [{"eps": 5e-7}]),
    "L-BFGS-B": ("dual_lbfgsb", [{"memory": 10}]),
    "CP, SciPy": ("chambolle_pock", [{"ratio": ratio, "library": "scipy"} for ratio in STEP_RATIOS]),
    "CP, PyProximal": ("chambolle_pock", [{"ratio": ratio, "library": "pyproximal"} for ratio in STEP_RATIOS]),
}
CONIC, NEAREST = ["SCS", "Clarabel"], ["L-BFGS-B", "PDLP", "SCS", "OSQP", "PIQP", "Clarabel"]


def least_variation() -> Task:
    scan = problems.scan()
    smooth = {"constraints": [gpuproj.NormBound(*scan)], "minimize": gpuproj.TotalVariation((128, 128))}
    result = gpuproj.solve(**smooth, bounds=(0, 1), gap=1e-5)
    assert result.success
    return Task(128**2, (0, 1), scan=scan, least=result.objective)


def bounded_variation(factor: float) -> Task:
    task = least_variation()
    return task._replace(variation=factor * task.least, least=None)


def tail_means() -> Task:
    target, core, _ = problems.tg119_structures()
    return Task(core.shape[1], (0, np.inf), tails=((target, 0.05, -1, 50), (target, 0.1, 1, 55), (core, 0.1, 1, 25)))


def nearest(problem: gpuproj.Problem) -> Task:
    result = gpuproj.solve(problem, minimize=gpuproj.Distance(), gap=1e-5)
    assert result.success
    return Task(problem.shape[1], problem.bounds, tuple(problems.plain(problem)), least=result.objective)


TASKS = {
    "scan, 1.1": (lambda: bounded_variation(1.1), CONIC),
    "scan, 0.9": (lambda: bounded_variation(0.9), CONIC),
    "tg119 tail means": (tail_means, CONIC),
    "least variation": (least_variation, ["CP, SciPy", "CP, PyProximal"]),
    "nearest zlatev-20": (lambda: nearest(problems.PROBLEMS["zlatev-20"]()), NEAREST),
    "nearest random": (lambda: nearest(problems.PROBLEMS["random"]()), NEAREST),
    "nearest tomography": (lambda: nearest(generators.tomography(96, 60)), [*NEAREST, "HiGHS", "gpuproj in CVXPY"]),
    "nearest tg119": (lambda: nearest(problems.tg119()), NEAREST),
}


def race_on(name: str, peers: list[str], rounds: int, limit: float) -> dict[str, dict]:
    task = TASKS[name][0]()
    with stored(task) as source:

        def time_once(solver: str, setting: dict, most: float) -> float:
            answer = run_once(SOLVERS[solver][0], setting, source, most, "peers.conic")
            if not answer or answer["seconds"] > most:
                return math.inf
            is_right = answer.get("status") == "infeasible" if name == "scan, 0.9" else passes_check(task, answer["x"])
            return float(answer["seconds"]) if is_right else math.inf

        solvers = ["gpuproj", *(peer for peer in TASKS[name][1] if peer in peers)]
        return race({solver: SOLVERS[solver][1] for solver in solvers}, time_once, rounds, limit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--peers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=20, help="seconds for each run")
    add_output(parser)
    options, results, rows = parser.parse_args(), {}, []
    for name in options.tasks:
        found = results[name] = race_on(name, options.peers, options.rounds, options.limit)
        print(name, {solver: (round(best["median"], 3), best["setting"]) for solver, best in found.items()}, flush=True)
        own = found["gpuproj"]["median"]
        if peers := [(best["median"], solver) for solver, best in found.items() if "gpuproj" not in solver]:
            seconds, peer = min(peers)
            rows.append(
                [name, own, peer, seconds, seconds / own] if seconds < math.inf else [name, own, "none", "", ""]
            )
        else:
            rows.append([name, own, "not run", "", ""])
    print_table(["task", "gpuproj", "fastest peer", "its seconds", "lead"], rows)
    if leads := [row[-1] for row in rows if row[0].startswith("nearest") and row[-1]]:
        print(f"Lead on the {len(leads)} nearest points that a peer finds: {statistics.geometric_mean(leads):.1f}×")
    save(options.out, "best", results)


if __name__ == "__main__":
    main()

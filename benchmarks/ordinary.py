"""Textbook models through CVXPY: the default, LIMAP alone, Clarabel, SCS and OSQP.

Each time includes CVXPY's compilation of a fresh model. The default may hand a model to Clarabel or HiGHS, and the
table says who decided. An answer counts if it misses no constraint by more than 1e-4 of its constant side or of 1, and
its objective is within 2e-4 of the first that counted. One of gpuproj's that is `optimal` and does not count is wrong.
In a lead, a miss counts as the limit, or as the other's time if that is longer. One that no peer solves is left out.
"""

import argparse
import math
import statistics
import time
import warnings
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np
from harness.reporting import add_output, print_table, save
from problems import curved, textbook

from gpuproj.integrations.conic import rewriting
from gpuproj.integrations.cvxpy import GPUPROJ


class AsCones(GPUPROJ):
    """The default on CVXPY's own form, with no term recognised."""

    def solve_via_data(self, *arguments: Any, **keywords: Any) -> Any:
        with mock.patch.object(rewriting, "spellings", lambda _: []):
            return super().solve_via_data(*arguments, **keywords)


FAMILIES = {"textbook": textbook.MODELS, "first": textbook.FIRST_SET, "curved": curved.MODELS}
MODELS = textbook.MODELS | curved.MODELS
OWN = ("default", "LIMAP", "as cones")
SOLVERS = {
    "Clarabel": lambda limit: {"solver": "CLARABEL", "time_limit": limit},
    "default": lambda limit: {"solver": GPUPROJ(), "time_limit": limit},
    "LIMAP": lambda limit: {"solver": GPUPROJ(method="limap"), "time_limit": limit},
    "as cones": lambda limit: {"solver": AsCones(), "time_limit": limit},
    "SCS": lambda limit: {"solver": "SCS", "time_limit_secs": limit, "eps": 1e-6},
    "OSQP": lambda limit: {"solver": "OSQP", "time_limit": limit, "eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 10**7},
}


def miss(constraint: Any) -> float:
    sides = [np.max(np.abs(each.value)) for each in constraint.args if each.is_constant()]
    return np.max(constraint.violation()) / max([1.0, *sides])


UNSOLVED = {"seconds": math.inf, "value": None, "is_wrong": False, "by": "-"}


def run(name: str, scale: float, seed: int, settings: dict[str, Any], least: float | None) -> dict[str, Any]:
    model, started = MODELS[name](np.random.default_rng(seed), scale), time.perf_counter()
    try:
        model.solve(**settings)
    except cp.SolverError:
        return UNSOLVED
    seconds, is_optimal = time.perf_counter() - started, model.status == "optimal"
    value = float(model.objective.value) if is_optimal else None
    counts = is_optimal and max(map(miss, model.constraints), default=0) <= 1e-4
    counts = counts and (least is None or abs(value - least) <= 2e-4 * abs(least))
    is_wrong = (is_optimal and not counts) or model.status in ("infeasible", "unbounded")
    by = getattr(model.solver_stats.extra_stats, "method", "-")
    return {
        "seconds": seconds if counts else math.inf,
        "value": value if counts else None,
        "is_wrong": is_wrong,
        "by": by,
    }


def measure(name: str, solvers: list[str], options: argparse.Namespace) -> dict[str, Any]:
    """The median run of each. They take turns, and one that misses is not run again."""
    runs: dict[str, list[dict[str, Any]]] = {solver: [] for solver in solvers}
    if not options.patience:
        runs["Clarabel"].append(UNSOLVED)
    for _ in range(options.rounds):
        for solver, done in runs.items():
            if not done or done[-1]["seconds"] < math.inf:
                values = [each[0]["value"] for each in runs.values() if each and each[0]["value"] is not None]
                settings = SOLVERS[solver](options.limit * (options.patience if solver == "Clarabel" else 1))
                done.append(run(name, options.scale, options.seed, settings, values[0] if values else None))
    middles = {solver: sorted(done, key=lambda each: each["seconds"])[len(done) // 2] for solver, done in runs.items()}
    return {solver: middles[solver] | {"is_wrong": any(each["is_wrong"] for each in runs[solver])} for solver in runs}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS)
    parser.add_argument("--family", choices=FAMILIES, default="textbook", help="the models, if none are named")
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS)[1:], default=["default", "LIMAP", "SCS", "OSQP"])
    parser.add_argument("--scale", type=float, default=1, help="10 for ten times the data")
    parser.add_argument("--limit", type=float, default=10, help="seconds for each run")
    parser.add_argument("--patience", type=float, default=10, help="Clarabel gets so many times that; 0 skips it")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    add_output(parser)
    options, results = parser.parse_args(), {}
    solvers = ["Clarabel", *options.solvers]
    warnings.simplefilter("ignore")
    # Loads the kernels.
    for name in ("lasso", "denoising"):
        MODELS[name](np.random.default_rng(0), 1).solve(solver=GPUPROJ(method="limap"), max_iter=250)
    for name in options.models or FAMILIES[options.family]:
        found = results[name] = measure(name, solvers, options)
        print(name, *(f"{solver} {each['seconds']:.3g} {each['by']}" for solver, each in found.items()), flush=True)

    def lead(solver: str, peers: list[str]) -> float:
        pairs = ((min(each[peer]["seconds"] for peer in peers), each[solver]["seconds"]) for each in results.values())
        leads = [a / (b if b < math.inf else max(options.limit, a)) for a, b in pairs if a < math.inf]
        return statistics.geometric_mean(leads) if leads else math.nan

    rows = [
        [name, *(each[s]["seconds"] for s in solvers), each.get("default", {}).get("by")]
        for name, each in results.items()
    ]
    rows.append(["lead over Clarabel", *(lead(each, ["Clarabel"]) for each in solvers), ""])
    if "SCS" in solvers:
        rows.append(["lead over the faster of it and SCS", *(lead(each, ["Clarabel", "SCS"]) for each in solvers), ""])
    print_table(["model", *solvers, "the default by"], rows)
    own = [(name, solver) for name in results for solver in options.solvers if solver in OWN]
    print("Wrong:", [pair for pair in own if results[pair[0]][pair[1]]["is_wrong"]] or "none")
    save(options.out, "ordinary", results)


if __name__ == "__main__":
    main()

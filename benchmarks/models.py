"""Verdicts on public linear programs, beside OR-Tools PDLP and HiGHS.

Every run has a process of its own, and a peer gets the best of its settings on each model. Every point is checked here
by one rule, with SciPy alone, and so is every certificate of gpuproj's. A peer's `infeasible` is taken on trust for a
model that is known to be. `feasible` is right for such a model too, if the point does meet the tolerance.
"verdict" is the default with `compromise=False`.
"""

import argparse
import math
from collections import Counter
from pathlib import Path

import problems
from harness.reporting import add_output, print_table, save, shifted_mean
from peers.linear import SETTINGS, TOL, Data
from peers.racing import run_once, stored

SOLVERS = {
    "gpuproj": ("gpuproj", [{}]),
    "verdict": ("gpuproj", [{"compromise": False}]),
    "limap": ("gpuproj", [{"method": "limap"}]),
    "PDLP": ("pdlp", SETTINGS["pdlp"]),
    "HiGHS": ("highs", [{"solver": "simplex", "as_given": True}, *SETTINGS["highs"][1:3]]),
}
OUTCOMES = ("solved", "proved infeasible", "undecided", "wrong")


def outcome(data: Data, has_solution: bool, answer: dict) -> str:
    if answer.get("status") == "infeasible":
        proves = "certificate" not in answer or problems.proves(data, answer["certificate"])
        return "proved infeasible" if proves and not has_solution else "wrong"
    if "x" in answer and answer["x"].shape == data.bounds[0].shape and problems.violation(data, answer["x"]) <= TOL:
        return "solved"
    return "wrong" if answer.get("status") == "feasible" else "undecided"


def best_run(solver: str, data: Data, source: Path, has_solution: bool, limit: float) -> dict:
    best = {"outcome": "undecided", "seconds": math.inf}
    for setting in SOLVERS[solver][1]:
        answer = run_once(SOLVERS[solver][0], setting, source, min(limit, best["seconds"]))
        found = {"outcome": outcome(data, has_solution, answer), "by": str(answer.get("method", setting))}
        if found["outcome"] == "wrong":
            return found | {"seconds": math.inf}
        if found["outcome"] != "undecided" and answer["seconds"] < min(limit, best["seconds"]):
            best = found | {"seconds": float(answer["seconds"])}
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folders", nargs="+", default=["large", "netlib", "infeasible"])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seconds", type=float, default=10)
    add_output(parser)
    options = parser.parse_args()
    results: dict[str, dict] = {}
    for folder in options.folders:
        for path in sorted((problems.data_folder() / folder).glob("*.mps*")):
            data, has_solution = problems.plain(problems.model(path)), not problems.is_infeasible(path)
            with stored(data) as source:
                found = {name: best_run(name, data, source, has_solution, options.seconds) for name in options.solvers}
            if peers := [found[name] for name in ("PDLP", "HiGHS") if name in found]:
                found["the faster peer"] = min(peers, key=lambda run: run["seconds"])
            results.setdefault(f"{folder}, {'feasible' if has_solution else 'infeasible'}", {})[path.name] = found
            print(
                path.name, {name: (run["outcome"], round(run["seconds"], 2)) for name, run in found.items()}, flush=True
            )
    rows = []
    for group, models in results.items():
        for solver in next(iter(models.values())):
            runs = [found[solver] for found in models.values()]
            counts, mean = (
                Counter(run["outcome"] for run in runs),
                shifted_mean([r["seconds"] for r in runs], options.seconds),
            )
            by_highs = sum(run.get("by") == "highs" for run in runs) if solver in ("gpuproj", "verdict") else ""
            rows.append([group, solver, *(counts[name] for name in OUTCOMES), by_highs, mean])
    print_table(["models", "solver", *OUTCOMES, "decided by HiGHS", "shifted mean, s"], rows)
    save(options.out, "models", results)


if __name__ == "__main__":
    main()

"""Seconds to a verified violation of 1e-6, set-up included, beside other solvers.

Every run has a process of its own and all the cores. A first round tries each solver's settings. Its best is then
timed in further rounds, interleaved with the others, unless it was too slow to matter.
"""

import argparse
import math
import statistics
from pathlib import Path

import numpy as np
import problems
from harness.reporting import add_output, draw_bars, print_table, save
from peers import linear
from peers.linear import SETTINGS, TOL, Data
from peers.racing import race, run_once, stored
from problems.suites import HEADLINE

import gpuproj

LABELS = {"gpuproj": "gpuproj", "lbfgsb": "L-BFGS-B", "pdlp": "PDLP", "suppy": "SupPy", "highs": "HiGHS", "scs": "SCS"}


def half_squares(data: Data, x: np.ndarray) -> float:
    r, _ = linear.residual(*linear.unit_rows(data), x)
    return float(r @ r / 2)


def time_once(solver: str, setting: dict, data: Data, source: Path, limit: float) -> float:
    """Infinite unless the answer passes the check in time."""
    if not (answer := run_once(solver, setting, source, limit)):
        return math.inf
    x, seconds = answer["x"], float(answer["seconds"])
    if x.shape != data.bounds[0].shape or seconds > limit:
        return math.inf
    if data.least is not None:
        if solver == "gpuproj" and not problems.proves(data, answer.get("certificate", np.zeros(data.lower.size))):
            return math.inf
        return seconds if half_squares(data, x.clip(*data.bounds)) <= data.least * (1 + TOL) else math.inf
    return seconds if problems.violation(data, x) <= TOL else math.inf


def race_on(name: str, solvers: list[str], rounds: int, limit: float) -> dict[str, dict]:
    problem = problems.PROBLEMS[name]()
    data = problems.plain(problem)
    if name.endswith("impossible"):
        # Only these two find the least violation.
        solvers = [solver for solver in solvers if solver in ("gpuproj", "lbfgsb")]
        data = data._replace(least=half_squares(data, gpuproj.solve(problem).x))
    with stored(data) as source:
        settings = {solver: SETTINGS[solver] for solver in solvers}
        return race(
            settings, lambda solver, setting, most: time_once(solver, setting, data, source, most), rounds, limit
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=problems.PROBLEMS, default=HEADLINE)
    parser.add_argument("--peers", nargs="+", choices=list(LABELS)[1:], default=list(LABELS)[1:])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--limit", type=float, default=20, help="seconds for each run")
    add_output(parser)
    options = parser.parse_args()
    solvers, results, rows, leads = ["gpuproj", *options.peers], {}, [], []
    for name in problems.available(options.problems):
        found = results[name] = race_on(name, solvers, options.rounds, options.limit)
        medians = {solver: best["median"] for solver, best in found.items()}
        lead = min(seconds for solver, seconds in medians.items() if solver != "gpuproj") / medians["gpuproj"]
        # Where no peer finishes, the lead is unknown.
        leads += [] if name.endswith("impossible") or lead == math.inf else [lead]
        rows.append([name, *(medians.get(solver, "") for solver in solvers), f"{lead:.1f}×" if lead < math.inf else ""])
        print(name, {solver: (round(best["median"], 3), best["setting"]) for solver, best in found.items()}, flush=True)
    print_table(["problem", *(LABELS[solver] for solver in solvers), "lead"], rows)
    if leads:
        print(f"Lead on the {len(leads)} feasible problems that a peer solves: {statistics.geometric_mean(leads):.1f}×")
    save(options.out, "headline", results)
    bars = {LABELS[s]: [found[s]["median"] if s in found else math.nan for found in results.values()] for s in solvers}
    label = f"seconds\n×: unsolved in {options.limit:g} s    ○: has no such mode"
    draw_bars(options.out / "peers.png", list(results), bars, label)


if __name__ == "__main__":
    main()

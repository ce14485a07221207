"""What a small problem and a first run cost: Python's own time, and the compiler's.

With --against, the set-up and the step are also timed in another checkout, in turns with this one.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.optimize
from harness.reporting import add_output, interleaved, print_table, save

import gpuproj

# The least of many runs, in milliseconds. The tolerance is out of reach, so that every run takes all its steps.
OVERHEADS = """
import json, timeit, gpuproj
problem, found = gpuproj.generators.zlatev(600, 500, 10), {}
def least(steps, **settings):
    solve = lambda: gpuproj.solve(problem.A, problem.upper, method="limap", max_iter=steps, tol=0, **settings)
    return 1000 * min(timeit.repeat(solve, number=1, repeat=40))
found["set-up"] = least(0)
for kernels in ("library", "fused"):
    found[f"a step, {kernels}"] = (least(20, kernels=kernels) - least(0, kernels=kernels)) / 20
print(json.dumps(found))
"""


def tiny(rounds: int) -> dict[str, float]:
    A, upper, c = np.array([[1.0, 2], [3, 1]]), np.array([4.0, 6]), np.array([-1.0, -1])
    jobs = {
        "SciPy's linprog": lambda: scipy.optimize.linprog(c, A, upper),
        "any point": lambda: gpuproj.solve(A, upper, x0=[5, 5]),
        "nearest point": lambda: gpuproj.solve(A, upper, minimize=gpuproj.Distance([3, 3])),
        "linear objective": lambda: gpuproj.solve(A, upper, bounds=(0, None), minimize=gpuproj.Linear(c)),
    }
    for name, x in (("nearest point", [1.6, 1.2]), ("linear objective", [1.6, 1.2])):
        assert jobs[name]().status == "optimal" and np.allclose(jobs[name]().x, x, atol=1e-3), name
    return {name: 1000 * seconds for name, seconds in interleaved(jobs, rounds).items()}


def overheads(checkouts: dict[str, Path], rounds: int) -> dict[str, dict[str, float]]:
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in checkouts}
    for _ in range(rounds):
        for name, folder in checkouts.items():
            printed = subprocess.run([sys.executable, "-c", OVERHEADS], cwd=folder, capture_output=True, check=True)
            runs[name].append(json.loads(printed.stdout))
    return {name: {key: statistics.median(run[key] for run in each) for key in each[0]} for name, each in runs.items()}


def first_runs(rounds: int) -> dict[str, dict[str, float]]:
    """Whole processes, with Numba's cache empty and filled."""
    commands = {
        "the demo": ["-m", "gpuproj", "demo"],
        "Zlatev 20": ["-c", "import gpuproj; assert gpuproj.solve(gpuproj.generators.zlatev()).success"],
    }
    with tempfile.TemporaryDirectory() as caches:

        def run(command: list[str], cache: str) -> None:
            settings = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, *command], env=settings, capture_output=True, check=True)

        return {
            name: interleaved(
                {
                    "empty": lambda c=command: run(c, tempfile.mkdtemp(dir=caches)),
                    "warm": lambda c=command: run(c, caches),
                },
                rounds,
            )
            for name, command in commands.items()
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="CHECKOUT", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    add_output(parser)
    options = parser.parse_args()
    small = tiny(100 * options.rounds)
    print_table(["2 × 2", "ms", "over linprog"], [[k, ms, ms / small["SciPy's linprog"]] for k, ms in small.items()])
    checkouts = {"this checkout": Path(__file__).parents[1]} | (
        {"the other": options.against} if options.against else {}
    )
    costs = overheads(checkouts, options.rounds)
    print_table(["600 × 500, ms", *costs["this checkout"]], [[name, *each.values()] for name, each in costs.items()])
    first = first_runs(options.rounds)
    print_table(["seconds", "empty cache", "warm"], [[name, *each.values()] for name, each in first.items()])
    save(options.out, "start", {"tiny": small, "overheads": costs, "first runs": first})


if __name__ == "__main__":
    main()

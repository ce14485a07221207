"""What a small problem and a first run cost: Python's own time, and the compiler's.

With --against, the set-up, the step and the first calls are also timed in another checkout, in turns with this one.
"""

import argparse
import collections
import itertools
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
FIRST_CALL = """
import time, numpy as np, gpuproj
from gpuproj import NormBound, Quota, Squares, TotalVariation
size = 96
image, A = gpuproj.generators.phantom(size), gpuproj.generators.tomography(size, 40).A
x, random = image.ravel(), np.random.default_rng(0)
noise = 0.05 * random.standard_normal(A.shape[0])
data, radius, rows = A @ x + noise, np.linalg.norm(noise), dict(lower=A @ x - 0.1, upper=A @ x + 0.1, bounds=(0, 1))
variation = np.hypot(np.diff(image, axis=0, append=image[-1:]), np.diff(image, axis=1, append=image[:, -1:])).sum()
{}
started = time.perf_counter()
assert call()
print(time.perf_counter() - started)
"""
JOBS = {
    "rows and bounds": "call = lambda: gpuproj.solve(A, **rows).success",
    "a NormBound and a TotalVariation": """
sets = [NormBound(A, data, radius), TotalVariation(image.shape, variation)]
call = lambda: gpuproj.solve(constraints=sets, bounds=(0, 1)).success
""",
    "Squares plus TotalVariation": """
terms = Squares(A, data) + TotalVariation(image.shape)
call = lambda: gpuproj.solve(minimize=terms, bounds=(0, 1), gap=1e-2).status == "optimal"
""",
    "a Quota": """
quota = Quota(A, 0.25, upper=np.quantile(A @ x, 0.8))
call = lambda: gpuproj.solve(A, **rows, constraints=[quota]).success
""",
    "a batch of 8": """
points = x + 0.1 * random.standard_normal((8, x.size))
call = lambda: gpuproj.project(gpuproj.Problem(A, **rows), points, tol=1e-4, gap=1e-2).success.all()
""",
    "CVXPY, with cones": """
import cvxpy
from gpuproj.integrations.cvxpy import GPUPROJ
v = cvxpy.Variable(image.shape, bounds=[0, 1])
model = cvxpy.Problem(cvxpy.Minimize(cvxpy.tv(v)), [cvxpy.norm(A @ v.flatten("C") - data) <= 2 * radius])
call = lambda: model.solve(solver=GPUPROJ(), gap=1e-2) and model.status == "optimal"
""",
}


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


def first_runs(checkouts: dict[str, Path], rounds: int) -> dict[str, dict[str, float]]:
    """The seconds of a process's first call, with the cache of kernels empty and full."""
    runs: dict[str, dict[str, list[float]]] = {job: collections.defaultdict(list) for job in JOBS}
    for job, _, (name, folder) in itertools.product(JOBS, range(rounds), checkouts.items()):
        with tempfile.TemporaryDirectory() as cache:
            # Earlier releases know only the second name.
            settings = os.environ | {"GPUPROJ_CACHE_DIR": cache, "NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-c", FIRST_CALL.format(JOBS[job])]
            for state in ("empty", "full"):
                printed = subprocess.run(command, env=settings, cwd=folder, capture_output=True, check=True)
                runs[job][f"{name}, {state}"].append(float(printed.stdout))
    return {job: {key: statistics.median(times) for key, times in each.items()} for job, each in runs.items()}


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
    first = first_runs(checkouts, options.rounds)
    print_table(["seconds, by cache", *first["a Quota"]], [[name, *each.values()] for name, each in first.items()])
    save(options.out, "start", {"tiny": small, "overheads": costs, "first runs": first})


if __name__ == "__main__":
    main()

"""Solve a generated problem with the methods side by side, and prove another one infeasible."""

import argparse

import numpy as np

from gpuproj import generators
from gpuproj.problem import Problem
from gpuproj.run.options import BACKENDS
from gpuproj.solve import solve


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", choices=BACKENDS, default="numpy")


def run(options: argparse.Namespace) -> int:
    problem = generators.zlatev(6000, 5000, 20)
    # On the CPU, compiling would be most of the first method's time.
    kernels = "library" if options.backend == "numpy" else "auto"
    print(f"A x <= b for a Zlatev matrix: {problem.shape[0]} rows, {problem.shape[1]} variables\n")
    print(f"{'method':<14}{'status':<17}{'iterations':>10}{'passes':>9}{'seconds':>9}{'violation':>11}")
    for method in ("auto", "daccim", "acipa", "ipacim", "epacim"):
        result = solve(problem, method=method, backend=options.backend, kernels=kernels)
        name = method if method == result.method else f"{method} ({result.method})"
        figures = f"{result.iterations:>10}{result.passes:>9.1f}{result.seconds:>9.3f}{result.violation:>11.1e}"
        print(f"{name:<14}{result.status:<17}{figures}", flush=True)

    print("\nx + y <= 1 with x >= 0.75, y >= 0.5 and x - y <= 3\n")
    rows = Problem(
        [[1, 1], [1, 0], [0, 1], [1, -1]],
        [1, np.inf, np.inf, 3],
        lower=[-np.inf, 0.75, 0.5, -np.inf],
        groups=["x + y <= 1", "x >= 0.75", "y >= 0.5", "x - y <= 3"],
    )
    print(solve(rows, backend=options.backend).report())
    return 0

"""The CPU kernels: one fused pass beside SciPy's two products and a plain read of the matrix; a DACCIM iteration with
each kind of kernels; and how a default solve's time and memory grow with the matrix."""

import argparse
import statistics
import tracemalloc

import numpy as np
import problems
from harness.reporting import add_output, interleaved, print_table, save

import gpuproj
from gpuproj.backends.choice import usable_cores
from gpuproj.backends.cpu.fused import JitBackend
from gpuproj.backends.cpu.jit import INTEGER, LANES, Kernel, Sum, in_lanes

DEFAULT = ["zlatev-20", "zlatev-100", "random", "tomography", "tg119-tight", "zlatev-100-x10", "random-20m"]
HEADLINE = ["zlatev-100", "random", "tg119-tight"]
STEPS = 40


@Kernel
def read_through(shard, values, indices):
    total, checksum = Sum(), Sum(INTEGER)
    for k in in_lanes(*shard.part(values.shape[0]), 4 * LANES):
        total.add(values[k])
        checksum.add(indices[k])
    return [total, checksum]


def measure(problem: gpuproj.Problem, rounds: int) -> dict[str, float]:
    # SciPy would convert float32 entries in every product, so it gets a float64 copy for nothing.
    A, doubles = problem.A, problem.A.astype(float, copy=False)
    # A point some way into a solve, where a typical share of the rows is violated.
    x = gpuproj.solve(problem, method="daccim", max_iter=STEPS).x
    matrix = JitBackend(usable_cores()).matrix(A, np.float64)
    r = matrix.sweep(x, problem.lower, problem.upper)[1].r
    jobs = {
        "read": lambda: read_through(usable_cores(), A.data, A.indices),
        "pass": lambda: matrix.sweep(x, problem.lower, problem.upper),
        "products": lambda: (doubles @ x, doubles.T @ r),
    }
    seconds = interleaved(jobs, 3 * rounds)
    settings = {"method": "daccim", "max_iter": STEPS}
    jobs = {name: lambda name=name: gpuproj.solve(problem, kernels=name, **settings) for name in ("fused", "library")}
    seconds |= {name: whole / STEPS for name, whole in interleaved(jobs, rounds).items()}
    tracemalloc.start()
    gpuproj.solve(A, problem.upper, lower=problem.lower, bounds=problem.bounds)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds | {"nonzeros": A.nnz, "bytes of A": A.data.nbytes + A.indices.nbytes, "peak bytes": peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=problems.PROBLEMS, default=DEFAULT)
    parser.add_argument("--rounds", type=int, default=7)
    add_output(parser)
    options = parser.parse_args()
    results = {
        name: measure(problems.PROBLEMS[name](), options.rounds) for name in problems.available(options.problems)
    }
    gains = {name: found["library"] / found["fused"] for name, found in results.items()}
    timed = ("read", "pass", "products", "fused", "library")
    header = [
        "problem",
        "nonzeros",
        "read, ms",
        "fused pass, ms",
        "SciPy, ms",
        "DACCIM fused, ms",
        "library, ms",
        "gain",
    ]
    print_table(
        [*header, "A, MB", "solve, MB"],
        [
            [name, f"{found['nonzeros'] / 1e6:.1f} M", *(1e3 * found[job] for job in timed), f"{gains[name]:.1f}×",
             found["bytes of A"] / 1e6, found["peak bytes"] / 1e6]
            for name, found in results.items()
        ],
    )  # fmt: skip
    if set(HEADLINE) <= set(gains):
        print(f"Geometric mean on {', '.join(HEADLINE)}: {statistics.geometric_mean(map(gains.get, HEADLINE)):.1f}×")
    save(options.out, "kernels", results)


if __name__ == "__main__":
    main()

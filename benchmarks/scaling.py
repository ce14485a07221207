"""A solve on one single-threaded MPI rank and on several: time, matrix memory, and the bandwidth that bounds both.

Run it with plain `python`. It starts `mpiexec` itself, with the rank counts taking turns.
"""

import argparse
import json
import resource
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from harness.reporting import add_output, print_table, save

import gpuproj

ROW_ENTRIES = 500
METHODS = ("daccim", "auto")


def on_each_rank(nonzeros: int) -> None:
    from mpi4py import MPI

    comm, m = MPI.COMM_WORLD, nonzeros // ROW_ENTRIES
    rows = slice(m * comm.rank // comm.size, m * (comm.rank + 1) // comm.size)
    problem = gpuproj.generators.random(m, m // 5, 5 * ROW_ENTRIES / m, rows=rows)
    A, found = problem.A, {}
    for method in METHODS:
        settings = {"comm": comm, "threads": 1, "method": method}
        gpuproj.solve(problem, max_iter=10, **settings)
        result = gpuproj.solve(A, problem.upper, **settings)
        assert result.success
        found[method] = max(comm.allgather(result.seconds))
    comm.Barrier()
    started = time.perf_counter()
    for _ in range(5):
        np.max(A.data)
    found["read GB/s"] = 5e-9 * comm.allreduce(A.data.nbytes) / max(comm.allgather(time.perf_counter() - started))
    found["matrix MB"] = max(comm.allgather(A.data.nbytes + A.indices.nbytes + A.indptr.nbytes)) / 1e6
    found["peak MB"] = max(comm.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)) / 1e3
    if comm.rank == 0:
        print(json.dumps(found))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nonzeros", type=int, default=50_000_000)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--as-rank", action="store_true", help=argparse.SUPPRESS)
    add_output(parser)
    options = parser.parse_args()
    if options.as_rank:
        on_each_rank(options.nonzeros)
        return
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    runs = {ranks: [] for ranks in options.ranks}
    for _ in range(options.rounds):
        for ranks, found in runs.items():
            command = [
                mpiexec,
                "-n",
                str(ranks),
                sys.executable,
                __file__,
                "--as-rank",
                f"--nonzeros={options.nonzeros}",
            ]
            found.append(json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))
    medians = {
        ranks: {key: statistics.median(run[key] for run in found) for key in found[0]} for ranks, found in runs.items()
    }
    first = medians[options.ranks[0]]
    print_table(
        [
            "ranks",
            *(f"{key}, s" if key in METHODS else key for key in first),
            *(f"{method} gain" for method in METHODS),
        ],
        [[ranks, *row.values(), *(f"{first[m] / row[m]:.2f}×" for m in METHODS)] for ranks, row in medians.items()],
    )
    save(options.out, "scaling", runs)


if __name__ == "__main__":
    main()

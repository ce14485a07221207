"""The time of one step of LIMAP on a public model, and of a solve beside a busy process.

With --against, the same step is timed in another checkout of gpuproj, in turns with this one.
"""

import argparse
import os
import statistics
import subprocess
import sys

import problems
from harness.reporting import add_output, print_table, save
from peers.racing import stored

STEP = """
import inspect, pickle, sys, gpuproj
A, lower, upper, bounds, *_ = pickle.load(open(sys.argv[1], "rb"))
problem = gpuproj.Problem(A, upper, lower=lower, bounds=bounds)
settings = {"presolve": False} if "presolve" in inspect.signature(gpuproj.solve).parameters else {}
_, short, long = (gpuproj.solve(problem, method="limap", max_iter=steps, **settings) for steps in (20, 20, 140))
print((long.seconds - short.seconds) / (long.iterations - short.iterations))
"""


def step_seconds(source: os.PathLike, checkout: str | None = None) -> float:
    command = [sys.executable, "-c", STEP, source]
    return float(subprocess.run(command, cwd=checkout, capture_output=True, check=True).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=["pds-100", "INF-Arts"])
    parser.add_argument("--against", metavar="CHECKOUT")
    parser.add_argument("--rounds", type=int, default=3)
    add_output(parser)
    options, results = parser.parse_args(), {}
    for name in options.models:
        runs: dict[str, list[float]] = {"quiet": [], "beside a busy process": []}
        with stored(problems.plain(problems.model(problems.data_folder() / "large" / f"{name}.mps.gz"))) as source:
            for _ in range(options.rounds):
                runs["quiet"].append(step_seconds(source))
                with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
                    try:
                        runs["beside a busy process"].append(step_seconds(source))
                    finally:
                        busy.kill()
                if options.against:
                    runs.setdefault("the other checkout", []).append(step_seconds(source, options.against))
        results[name] = {label: 1000 * statistics.median(seconds) for label, seconds in runs.items()}
    print_table(["ms a step", *runs], [[name, *found.values()] for name, found in results.items()])
    save(options.out, "steps", results)


if __name__ == "__main__":
    main()

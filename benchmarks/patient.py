"""Three tasks on a head-and-neck patient of OpenKBP, beside SciPy's L-BFGS-B and pyRadPlan's own optimiser.

It needs the pyradplan extra, which computes the dose matrix once. That takes about two minutes and 6 GB, and is kept in
the user's cache folder. Every answer is checked here, by counting voxels. The patient is by Babier, Zhang, Mahmood,
Moore, Purdie, McNiven and Chan (Medical Physics 48, 2021), and the doses are by pyRadPlan (DKFZ).
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

from harness.reporting import add_output, print_table, save
from peers import planning
from problems import data_folder, patients

HERE = Path(__file__).resolve().parent
# The task, whether it has quotas, and the solver.
RUNS = [
    ("goals", True, "gpuproj"), ("goals", True, "L-BFGS-B"), ("goals", True, "pyRadPlan"), ("goals", False, "gpuproj"),
    ("best", False, "gpuproj"), ("best", True, "gpuproj"),
    ("conflict", False, "gpuproj"), ("conflict", True, "gpuproj"),
]  # fmt: skip


def run_apart(request: tuple, checkout: Path) -> dict:
    """In a process of its own, for its peak memory."""
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, "-m", "peers.planning", json.dumps(request)]
    answer = subprocess.run(command, cwd=HERE, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(answer.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patient", type=Path, help="its folder; by default openkbp in GPUPROJ_DATA")
    parser.add_argument("--coarse", type=int, default=1, help="make voxels and beamlets so many times as wide")
    parser.add_argument("--tasks", nargs="+", choices=patients.TASKS, default=patients.TASKS)
    parser.add_argument("--beside", type=Path, help="another checkout of gpuproj, for the tasks with rows only")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=150, help="seconds for each run")
    parser.add_argument("--in-one-process", action="store_true", help="quicker, but the memory then means nothing")
    add_output(parser)
    options = parser.parse_args()
    cache = patients.cached(options.patient or data_folder() / "openkbp", options.coarse)
    runs = [(*run, HERE.parent) for run in RUNS if run[0] in options.tasks]
    if options.beside:
        runs += [(task, False, "gpuproj", options.beside) for task in options.tasks if task != "goals"]
    found = {run: [] for run in sorted(runs, key=lambda run: patients.TASKS.index(run[0]))}
    for _ in range(options.rounds):
        for run, answers in found.items():
            request = str(cache), *run[:3], options.limit
            answers.append(planning.main(*request) if options.in_one_process else run_apart(request, run[3]))
            print(*run, answers[-1], flush=True)
    rows = []
    for (task, has_quotas, solver, checkout), answers in found.items():
        name = solver if checkout == HERE.parent else checkout.name
        seconds, memory = (statistics.median(each[key] for each in answers) for key in ("seconds", "memory"))
        rows.append([task, "quotas" if has_quotas else "rows", name, seconds, memory, answers[-1]["outcome"]])
    print_table(["task", "with", "solver", "seconds", "memory, over the matrix's", "outcome"], rows)
    save(options.out, "patient", rows)
    if not all(
        each["is_right"] for run, answers in found.items() if run[2:] == ("gpuproj", HERE.parent) for each in answers
    ):
        sys.exit("An answer of gpuproj's failed its check.")


if __name__ == "__main__":
    main()

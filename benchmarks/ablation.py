"""What each heuristic is worth: every suite is solved with all of them, and again with one turned off.

A problem counts as lost if it is no longer decided within `--patience` times its time, and half a second more. The
slowdown is a geometric mean over the problems that the default decides, and a lost one counts as that limit. A run is
repeated only if it looked at the heuristic, and one with the very same iterations and passes counts as unchanged. Each
solve has one thread, and as many run at once as there are cores.
"""

import argparse
import contextlib
import math
import queue
import statistics
from concurrent.futures import ThreadPoolExecutor

from harness.reporting import add_output, print_table, save
from harness.worker import Worker
from problems.suites import suites

from gpuproj.backends.choice import usable_cores

NEVER = math.inf
OUTER, DIRECTIONS, MULTIPLIERS, CERTIFICATES = (
    f"methods.limap.settings.{name}." for name in ("OUTER", "DIRECTIONS", "MULTIPLIERS", "CERTIFICATES")
)
SCHEDULE, PRESOLVE, SIMPLEX = (f"run.settings.{name}." for name in ("SCHEDULE", "PRESOLVE", "SIMPLEX"))
LAGRANGIAN, SCHEDULER = "methods.limap.lagrangian.Lagrangian.", "run.scheduler.feasibility."
# The names to change, each with the value that turns the heuristic off.
HEURISTICS = {
    "Working set": (OUTER + "working_share", 0),
    "A working set that only grows, in the end": (OUTER + "grow_only_from", NEVER),
    "A wide working set after a warm start": (OUTER + "warm", 0),
    "Steps on a copy without the tiny entries": (OUTER + "sparsified_from", NEVER),
    "Back to the whole matrix after a bad prediction": (OUTER + "sparsified_error", NEVER),
    "More patience after a stall": (OUTER + "stalled_failures", 0),
    "No search for a certificate while f falls": (OUTER + "stagnation", 0),
    "L-BFGS pairs in float32": (DIRECTIONS + "float32_from", NEVER),
    "A stretched direction": (DIRECTIONS + "stretch", 1),
    "More pairs where rows are long": (DIRECTIONS + "large_memory", 0),
    "The dual method": ("run.settings.DUAL.least_size", NEVER),
    "Newton's method": ("methods.limap.stages._linear_solver", None),
    "Newton's method early, where it is cheap": (DIRECTIONS + "cheap_wait", 80),
    "Newton's method looked at early, with an objective": (DIRECTIONS + "first_steps", NEVER),
    "Newton's method late, where it is costly": (DIRECTIONS + "wait", 3),
    "Newton's method: longer stages, larger penalty": (DIRECTIONS + "newton_share", 1, MULTIPLIERS + "newton_shift", 1),
    "Newton's method: repeated solves at bounds": (DIRECTIONS + "newton_solves", 1),
    "Newton's method: barrier term": (DIRECTIONS + "barrier", 0),
    "Newton's method in the space of the rows": ("backends.cpu.row_space_solver.RowSpaceSolver.time", NEVER),
    "Newton's method by conjugate gradients": ("methods.limap.stages._suits_conjugate_gradients", False),
    "A small first penalty beside matrices": (MULTIPLIERS + "costly_distance", 0.03),
    "A larger penalty after easy Newton steps": (MULTIPLIERS + "easy_steps", -1),
    "Room for the repair in a curved cone": ("methods.proof.repair._ROOM", 0),
    "Noise dropped before a repair": ("methods.proof.repair._NOISY", NEVER),
    "A quick ordering goes first": ("run.settings.INTERIOR.quick_ordering", 0),
    "Clarabel early beside cones of three entries": ("run.settings.DIRECT.least_steps_with_triples", 400),
    "A fresh start for a nearest point": ("run.settings.RESTARTS.most", 0),
    "A larger penalty where steps end exactly": (LAGRANGIAN + "only_multipliers_lag", None),
    "Inner tolerance from the last update": (LAGRANGIAN + "note_response", None),
    "Balance of the two parts of the gap": (LAGRANGIAN + "balance", None),
    "A softer envelope for the bound": (MULTIPLIERS + "softening", 1),
    "Fewer looks where there are only bounds": (OUTER + "look_cost", 0),
    "More pairs for an entropy": ("run.settings.DUAL.most_pairs", 0),
    "Polish before convergence": (CERTIFICATES + "near_residual", 0),
    "Presolve": (SCHEDULER + "steps_before_presolve", NEVER),
    "Presolve at once, where it evidently pays": (PRESOLVE + "short_line", 0),
    "Singleton rows as bounds, with an objective": (PRESOLVE + "entries_a_singleton", 0),
    "Column scaling, with an objective": ("run.settings.SCALING.spread", NEVER),
    "HiGHS": ("run.solvers.highs.Highs.is_available", None),
    "Clarabel": ("run.solvers.clarabel.Clarabel.is_available", None),
    "Clarabel's second, strict attempt": ("run.settings.INTERIOR.strict", 1e-8),
    "A quick direct solver goes first": ("run.settings.DIRECT.least_steps", 0),
    "HiGHS only when progress is slow": (SCHEDULE + "horizon", 0),
    "HiGHS in one go, on a small model": (SIMPLEX + "quick_time", 0),
    "HiGHS's first, sparse iterations for free": (SIMPLEX + "free_share", 0),
    "HiGHS without its presolve, on a large model": (SIMPLEX + "most_presolved", NEVER),
    "A search for any point, beside the objective": (SCHEDULE + "feasibility_from", NEVER),
    "Feasibility restored before a limit": (SCHEDULE + "wind_down", NEVER),
}
# These change the time of a step, or of another solver, and not the iterations.
ALWAYS_TIMED = ("float32_from", "stagnation", "quick_time", "most_presolved", "strict", "_NOISY")
# So that the default's own time does not drift from that of the others.
RETIMED_AFTER = 8


def measure(worker: Worker, suite: str, case: str, options: argparse.Namespace) -> dict | None:
    """For each heuristic: whether the problem is lost without it, and the slowdown."""
    changes = {title: HEURISTICS[title] for title in options.heuristics}
    first = worker.run(suite, case, options.limit, watched=[change[0] for change in changes.values()])
    if not first.is_decided:
        return None
    found, used = dict.fromkeys(changes, (False, 1.0)), [title for title in changes if changes[title][0] in first.used]
    for number, title in enumerate(used):
        if number % RETIMED_AFTER == 0:
            seconds = worker.run(suite, case, 2 * options.limit).seconds
        limit = options.patience * seconds + 0.5
        run = worker.run(suite, case, limit, zip(changes[title][::2], changes[title][1::2], strict=True))
        is_same = run[2:4] == first[2:4] and not changes[title][0].endswith(ALWAYS_TIMED)
        found[title] = (False, 1.0 if is_same else run.seconds / seconds) if run.is_decided else (True, limit / seconds)
    return found


def main() -> None:
    cases = suites()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--heuristics", nargs="+", choices=HEURISTICS, default=list(HEURISTICS))
    parser.add_argument("--limit", type=float, default=5, help="seconds in which the default has to decide a problem")
    parser.add_argument("--patience", type=float, default=3)
    parser.add_argument("--every", type=int, default=1, help="of a suite of over 30 problems, take every so many")
    add_output(parser)
    options, idle, results, rows = parser.parse_args(), queue.Queue(), {}, []

    def on_a_worker(job: tuple[str, str]) -> dict | None:
        worker = idle.get()
        try:
            return measure(worker, *job, options)
        finally:
            idle.put(worker)

    jobs = [(s, case) for s in options.suites for case in list(cases[s])[:: options.every if len(cases[s]) > 30 else 1]]
    with contextlib.ExitStack() as stack, ThreadPoolExecutor(usable_cores()) as pool:
        for _ in range(usable_cores()):
            worker = stack.enter_context(contextlib.closing(Worker(threads=1)))
            worker.warm_up()
            idle.put(worker)
        for (suite, case), found in zip(jobs, pool.map(on_a_worker, jobs), strict=True):
            if found is not None:
                results.setdefault(suite, {})[case] = found
                save(options.out, "ablation", results)
    for title in options.heuristics:
        runs = {suite: [each[title] for each in found.values()] for suite, found in results.items()}
        slowdowns = {suite: statistics.geometric_mean(ratio for _, ratio in each) for suite, each in runs.items()}
        worst = max(slowdowns, key=slowdowns.get)
        rows.append([title, sum(lost for each in runs.values() for lost, _ in each), slowdowns[worst], worst])
    print({suite: len(found) for suite, found in results.items()})
    print_table(["without", "problems lost", "largest slowdown", "on"], rows)


if __name__ == "__main__":
    main()

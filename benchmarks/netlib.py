"""Verdicts on the Netlib LP collection and on John W. Chinneck's infeasible LPs, beside OR-Tools PDLP.

Every point, and every certificate of gpuproj's, is checked here with SciPy alone. `feasible` is right for a model of
the infeasible collection too, if the point does meet the tolerance.
"""

import argparse
import concurrent.futures
import multiprocessing
from collections import Counter

import peer_solvers
import problems
from peer_solvers import TOL, Data
from reporting import add_output, print_table, save

import gpuproj

OUTCOMES = ("solved", "proved infeasible", "undecided", "wrong")


def run_pdlp(data: Data, seconds: float):
    from ortools.pdlp import solve_log_pb2

    result = peer_solvers.pdlp_result(data, seconds, eps=TOL / 2)
    reason = result.solve_log.termination_reason
    return result.primal_solution, reason == solve_log_pb2.TERMINATION_REASON_PRIMAL_INFEASIBLE


def outcome(data: Data, collection: str, x, called_feasible: bool, called_infeasible: bool) -> str:
    if called_infeasible:
        return "proved infeasible" if collection == "infeasible" else "wrong"
    if x.shape == data.bounds[0].shape and problems.violation(data, x) <= TOL:
        return "solved"
    return "wrong" if called_feasible else "undecided"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--no-peer", action="store_true")
    add_output(parser)
    options = parser.parse_args()
    results, counts = {}, {}
    # OR-Tools brings its own HiGHS, which cannot share a process with the one that reads the files.
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as elsewhere:
        for collection in ("netlib", "infeasible"):
            for path in sorted((problems.data_folder() / collection).glob("*.mps*")):
                problem = problems.model(path)
                data = problems.plain(problem)
                ours = gpuproj.solve(problem, time_limit=options.seconds)
                found = {"gpuproj": outcome(data, collection, ours.x, ours.success, ours.status == "infeasible")}
                if ours.certificate is not None and not problems.proves(data, ours.certificate):
                    found["gpuproj"] = "wrong"
                if not options.no_peer:
                    x, infeasible = elsewhere.submit(run_pdlp, data, options.seconds).result()
                    found["PDLP"] = outcome(data, collection, x, False, infeasible)
                for solver, verdict in found.items():
                    counts.setdefault((collection, solver), Counter())[verdict] += 1
                results[path.name] = found | {"seconds": ours.seconds, "iterations": ours.iterations}
                print(path.name, results[path.name], flush=True)
    print_table(
        ["collection", "solver", *OUTCOMES], [[*key, *(count[o] for o in OUTCOMES)] for key, count in counts.items()]
    )
    save(options.out, "netlib", results)


if __name__ == "__main__":
    main()

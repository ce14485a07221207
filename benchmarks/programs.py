"""`optimal` on the quadratic programs of Maros and Mészáros, and on Netlib's linear ones with their objectives.

The least values are those of qp/optima.csv, and of HiGHS. An `optimal` is wrong if its point fails the check,
or its objective is more than 1e-4 above the least. One that far below it is counted apart: the tolerance on the rows
allows that, where the multipliers are huge.
"""

import argparse
import csv
from collections import Counter

import problems
import scipy.optimize
from harness.reporting import add_output, print_table, save

import gpuproj

OUTCOMES = ("optimal", "optimal, and below the least", "undecided", "wrong")


def outcome(problem: gpuproj.Problem, result: gpuproj.Result, least: float) -> str:
    if result.status != "optimal":
        return "wrong" if result.status in ("infeasible", "unbounded") else "undecided"
    (_, term), x = problem.minimize.terms[0], result.x
    error = (term.c @ x + (x @ (term.P @ x) / 2 if hasattr(term, "P") else 0) - least) / max(abs(least), 1e-6)
    return "wrong" if error > 1.001e-4 or problems.violation(problem, x) > 1e-6 else OUTCOMES[int(error < -1.001e-4)]


def quadratic():
    with open(problems.data_folder() / "qp" / "optima.csv") as file:
        for row in csv.DictReader(file):
            path = problems.data_folder() / "qp" / f"{row['problem']}.mat"
            yield row["problem"], problems.quadratic_program(path), float(row["optimum"])


def linear():
    for path in sorted((problems.data_folder() / "netlib").glob("*.mps*")):
        problem = problems.model(path, objective=True)
        rows = scipy.optimize.LinearConstraint(problem.A, problem.lower, problem.upper)
        yield (
            path.name,
            problem,
            scipy.optimize.milp(problem.minimize.terms[0][1].c, constraints=rows, bounds=problem.bounds).fun,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=5)
    parser.add_argument("--method", default="auto")
    add_output(parser)
    options, results, rows = parser.parse_args(), {}, []
    # Loads the kernels.
    gpuproj.solve(gpuproj.generators.zlatev(), minimize=gpuproj.Distance())
    for collection in (quadratic, linear):
        counts = Counter()
        for name, problem, least in collection():
            result = gpuproj.solve(problem, time_limit=options.seconds, method=options.method)
            results[name] = {"outcome": outcome(problem, result, least), "seconds": result.seconds, "by": result.method}
            counts.update([results[name]["outcome"], result.method])
            print(name, results[name]["outcome"], result, flush=True)
        rows.append([collection.__name__, *(counts[name] for name in (*OUTCOMES, "highs", "clarabel"))])
    print_table(["programs", *OUTCOMES, "decided by HiGHS", "by Clarabel"], rows)
    save(options.out, "programs", results)


if __name__ == "__main__":
    main()

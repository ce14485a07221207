"""A solve after a small change, by `replace` and from the last answer, beside a cold solve of the changed problem."""

import argparse

import problems
from harness.reporting import add_output, interleaved, print_table, save

import gpuproj


def measure(problem: gpuproj.Problem, rounds: int) -> dict[str, float]:
    last = gpuproj.solve(problem).x
    upper = problems.tightened(problem, last)
    jobs = {
        "cold": lambda: gpuproj.solve(problem.A, upper, lower=problem.lower, bounds=problem.bounds),
        "warm": lambda: gpuproj.solve(problem.replace(upper=upper), x0=last),
    }
    results = {name: job() for name, job in jobs.items()}
    assert all(result.success for result in results.values())
    seconds = {f"{name}, s": value for name, value in interleaved(jobs, rounds).items()}
    return seconds | {f"{name} passes": result.passes for name, result in results.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    add_output(parser)
    options = parser.parse_args()
    names = problems.available(["zlatev-100", "tomography", "tg119-tight"])
    results = {name: measure(problems.PROBLEMS[name](), options.rounds) for name in names}
    print_table(["problem", *results[names[0]]], [[name, *found.values()] for name, found in results.items()])
    save(options.out, "repeated", results)


if __name__ == "__main__":
    main()

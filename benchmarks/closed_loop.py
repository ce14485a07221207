"""Milliseconds a solve over a run of control problems: cold, warm, and by OSQP with its set-up kept.

Every answer is checked here against Clarabel's: a violation of at most 1e-6, and an objective within 1e-4. OSQP has the
loosest of its tolerances at which all its answers pass.
"""

import argparse
import os
from functools import partial

import numpy as np
import scipy.sparse
from harness.reporting import add_output, interleaved, print_table, save
from problems.control import Program, balancing, by_clarabel, masses
from problems.sources import data_folder

import gpuproj


def by_gpuproj(programs: list[Program], *, warm: bool) -> list[np.ndarray]:
    first, result, points = programs[0], None, []
    problem = gpuproj.Problem(first.A, first.upper, lower=first.lower, bounds=(first.low, first.high))
    objective = gpuproj.Quadratic(first.P, first.q)
    for each in programs:
        objective = objective if each.q is first.q else gpuproj.Quadratic(each.P, each.q)
        changed = problem.replace(lower=each.lower, upper=each.upper, minimize=objective)
        result = gpuproj.solve(changed, x0=result if warm else None)
        assert result.status == "optimal"
        points.append(result.x)
    return points


def by_osqp(programs: list[Program], tolerance: float) -> list[np.ndarray]:
    import osqp

    first, solver, points = programs[0], osqp.OSQP(), []
    bounded = np.flatnonzero(np.isfinite(first.low) | np.isfinite(first.high))
    A = scipy.sparse.vstack(
        [scipy.sparse.csr_array(first.A), scipy.sparse.eye_array(first.q.size, format="csr")[bounded]]
    )
    for each in programs:
        sides = {"l": np.append(each.lower, each.low[bounded]), "u": np.append(each.upper, each.high[bounded])}
        if each is first:
            settings = {"eps_abs": tolerance, "eps_rel": tolerance, "verbose": False, "max_iter": 10**6}
            solver.setup(scipy.sparse.csc_matrix(each.P), each.q, scipy.sparse.csc_matrix(A), **sides, **settings)
        else:
            solver.update(q=each.q, **sides)
        points.append(solver.solve(raise_error=False).x.copy())
    return points


def is_right(program: Program, x: np.ndarray, best: np.ndarray) -> bool:
    z, norms = program.A @ x, np.sqrt((program.A**2).sum(axis=1))
    excess = np.maximum(program.lower - z, z - program.upper) / np.maximum(norms, np.maximum(abs(z), 1e-300))
    value, least = (v @ (program.P @ v) / 2 + program.q @ v for v in (x, best))
    return max(*excess, *(program.low - x), *(x - program.high)) <= 1e-6 and abs(value - least) <= 1e-4 * abs(least)


def measure(programs: list[Program], rounds: int) -> dict[str, float]:
    best = [by_clarabel(each) for each in programs]

    def passes(points: list[np.ndarray]) -> bool:
        return all(map(is_right, programs, points, best))

    tolerance = next(each for each in 10.0 ** np.arange(-4, -11, -1) if passes(by_osqp(programs, each)))
    jobs = {name: partial(by_gpuproj, programs, warm=name == "warm") for name in ("cold", "warm")}
    assert all(passes(job()) for job in jobs.values())
    seconds = interleaved(jobs | {"OSQP": partial(by_osqp, programs, tolerance)}, rounds)
    return {name: 1e3 * each / len(programs) for name, each in seconds.items()} | {"its tolerance": tolerance}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    add_output(parser)
    options = parser.parse_args()
    runs = {"masses": masses(), "masses, pushed hard": masses(noise=0.5, seed=1)}
    if "GPUPROJ_DATA" in os.environ:
        runs["wheeled robot"] = balancing(data_folder() / "control" / "whlipbal.npz")
    results = {name: measure(programs, options.rounds) for name, programs in runs.items()}
    print_table(["problem", *results["masses"]], [[name, *found.values()] for name, found in results.items()])
    save(options.out, "closed_loop", results)


if __name__ == "__main__":
    main()

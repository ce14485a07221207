"""The public models with exponential, power and semidefinite cones, and nearest correlation matrices beside SCS.

Each of gpuproj's verdicts is checked here by the tests' own definitions, and each value against the published one.
"""

import argparse
import math
import sys
import time
import tracemalloc
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.io
import scipy.sparse
from harness.reporting import add_output, interleaved, print_table, save
from problems import conic_files, data_folder
from problems.curved import invalid_correlations

import gpuproj
from gpuproj.helpers.arrays import HOST

sys.path.append(str(Path(__file__).parents[1] / "tests"))

# The checks make a dense copy of the cones' matrices.
_MOST_CHECKED = 5e7


def outcome(problem: gpuproj.Problem, result: gpuproj.Result, least: float) -> str:
    import conic

    if result.status not in ("optimal", "infeasible", "unbounded"):
        return "undecided"
    is_right = result.status == {math.inf: "infeasible", -math.inf: "unbounded"}.get(least, "optimal")
    if is_right and result.status == "optimal":
        is_right = abs(result.objective - least) <= 1.1e-4 * abs(least) and result.bound <= least + 2e-6 * abs(least)
        small = [each for each in problem.constraints if math.prod(each.B.shape) <= _MOST_CHECKED]
        is_right = is_right and all(conic.holds(each, result.x, 1.001e-6) for each in small)
    return result.method if is_right else "wrong"


def files(limit: float) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for path, least in conic_files.least_values(data_folder() / "cones").items():
        problem, row = conic_files.read(path), found.setdefault(path.name.split(".")[0], [])
        for method in ("auto", "limap"):
            result = gpuproj.solve(problem, method=method, time_limit=limit, compromise=False)
            row += [outcome(problem, result, least), result.seconds]
    print_table(["model", "the default", "seconds", "LIMAP alone", "seconds"], [[k, *row] for k, row in found.items()])
    print(*(Counter(row[k] for row in found.values()) for k in (0, 2)), sep="\n")
    return found


def nearest_correlation(C: np.ndarray) -> gpuproj.Result:
    n = len(C)
    diagonal = scipy.sparse.csr_array((np.ones(n), (np.arange(n), (n + 1) * np.arange(n))), shape=(n, n * n))
    return gpuproj.solve(diagonal, 1, lower=1, constraints=[gpuproj.Semidefinite(n)], minimize=gpuproj.Distance(C))


def by_scs(C: np.ndarray) -> np.ndarray:
    """On the packed triangle and without CVXPY, which is its quickest form."""
    import scs

    (rows, columns), X = np.triu_indices(len(C)), np.empty_like(C)
    factors, eye = np.where(rows == columns, 1, math.sqrt(2)), scipy.sparse.eye_array(rows.size, format="csr")
    data = {"P": eye.tocsc(), "c": -factors * C[rows, columns], "b": np.r_[np.ones(len(C)), np.zeros(rows.size)]}
    data["A"] = scipy.sparse.vstack([eye[rows == columns], -eye], format="csc")
    found = scs.solve(data, {"z": len(C), "s": [len(C)]}, eps_abs=1e-6, eps_rel=1e-6, verbose=False)
    X[rows, columns] = X[columns, rows] = found["x"] / factors
    return X


def assert_is_correlation(X: np.ndarray, least: float = 1e-12) -> None:
    assert abs(np.diag(X) - 1).max() <= 1e-6 and np.linalg.eigvalsh(X)[0] >= -least * len(X)


def correlation(order: int, rounds: int) -> dict[str, float]:
    C = invalid_correlations(np.random.default_rng(0), order)
    result = nearest_correlation(C)
    assert_is_correlation(X := result.x.reshape(C.shape))
    assert result.status == "optimal" and abs(X - by_scs(C)).max() <= 1e-4
    times = interleaved({"gpuproj": lambda: nearest_correlation(C), "SCS": lambda: by_scs(C)}, rounds)
    print_table(["order", *times, "lead"], [[order, *times.values(), times["SCS"] / times["gpuproj"]]])
    return times


def real_correlation() -> dict[str, float]:
    """Count the decompositions, with or without eigenvectors. LAPACK's own three matrices are not traced."""
    C, linalg = scipy.io.loadmat(data_folder() / "correlation" / "bccd16.mat")["A"], HOST.xp.linalg
    calls: list[str] = []

    def counted(name: str) -> Any:
        decompose = getattr(linalg, name)
        return mock.patch.object(linalg, name, lambda matrices: (calls.append(name), decompose(matrices))[1])

    tracemalloc.start()
    with counted("eigh"), counted("eigvalsh"):
        started, result = time.perf_counter(), nearest_correlation(C)
    found = {"seconds": time.perf_counter() - started, "decompositions": len(calls)}
    found["matrices at the peak"] = tracemalloc.get_traced_memory()[1] / (8 * C.size)
    tracemalloc.stop()
    assert result.status == "optimal"
    assert_is_correlation(result.x.reshape(C.shape))
    print_table(["order", *found], [[len(C), *found.values()]])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=["files", "correlation", "real"])
    parser.add_argument("--limit", type=float, default=10, help="seconds for each file")
    parser.add_argument("--order", type=int, default=500)
    parser.add_argument("--rounds", type=int, default=3)
    add_output(parser)
    options = parser.parse_args()
    parts = {
        "files": lambda: files(options.limit),
        "correlation": lambda: correlation(options.order, options.rounds),
        "real": real_correlation,
    }
    save(options.out, "cones", {name: parts[name]() for name in options.parts or parts})


if __name__ == "__main__":
    main()

"""The forward and backward passes of the PyTorch layer, in milliseconds an item, beside the layers that are installed.

Each gets its quickest setting that reaches a violation of 1e-6, or else its most exact. One that is slow is timed on a
sample of the items. A gradient counts as right within 1e-4 of one from a dense solve of the optimality conditions.
"""

import argparse
import importlib.util
import statistics
import time
import warnings

import numpy as np
import scipy.linalg
import scipy.sparse
from harness.reporting import add_output, print_table, save
from peers.layers import LAYERS, Layer, split
from peers.linear import TOL
from problems.batches import BATCHES, Items
from problems.checks import row_sizes

import gpuproj

_GRADIENT = 1e-4


def exact_gradients(items: Items, incoming: np.ndarray) -> np.ndarray:
    """An active set is mended until the dense solve meets every row, with multipliers of the right signs."""
    E, C, lower, upper = split(items)
    Z, loads = scipy.linalg.null_space(E), items.upper[: len(incoming), : len(E)]
    points, B, found = items.points[: len(incoming)], C @ Z, []
    centres = points + np.linalg.lstsq(E, (loads - points @ E.T).T, rcond=None)[0].T
    sides = {"lower": items.lower[: len(points)], "upper": items.upper[: len(points)]}
    guesses = gpuproj.project(items.problem, points, **sides, tol=1e-10, gap=1e-9).x @ C.T
    for centre, guess, own in zip(centres @ C.T, guesses, incoming @ Z, strict=True):
        is_upper, is_active = upper - guess < 1e-6, np.minimum(upper - guess, guess - lower) < 1e-6
        for _ in range(10):
            inverse, pulls = np.linalg.pinv(B[is_active], rcond=1e-10), np.zeros(len(B))
            step = inverse @ (np.where(is_upper, upper, lower) - centre)[is_active]
            z, pulls[is_active] = centre + B @ step, step @ inverse
            is_missed, is_wrong = (
                abs(z - z.clip(lower, upper)) > 1e-9,
                np.where(is_upper, -1, 1) * pulls * (lower < upper) < -1e-9,
            )
            if is_right := not (is_missed | is_wrong).any():
                break
            is_upper, is_active = np.where(is_missed, z > upper, is_upper), (is_active & ~is_wrong) | is_missed
        found.append(Z @ (own - inverse @ (B[is_active] @ own)) if is_right else np.full(len(Z), np.nan))
    return np.array(found)


def measure(layer: Layer, items: Items, count: int, incoming: np.ndarray, exact: np.ndarray) -> list[float]:
    """Forward, backward, the worst violation, the median error of a gradient, and the share that are right."""
    (points, lower, upper), A = (each[:count] for each in items[1:]), scipy.sparse.csr_array(items.problem.A)
    started = time.perf_counter()
    x, gradients, forward = layer(points, upper[:, lower[0] == upper[0]], incoming[:count])
    total, side = time.perf_counter() - started, (x @ A.T).clip(lower, upper)
    violation = max(
        (abs(x @ A.T - side) / np.maximum(row_sizes(A), abs(side))).max(), abs(x - x.clip(*items.problem.bounds)).max()
    )
    errors = np.linalg.norm(gradients[: len(exact)] - exact[:count], axis=1) / np.linalg.norm(exact[:count], axis=1)
    return [
        1e3 * forward / count,
        1e3 * (total - forward) / count,
        violation,
        np.nanmedian(errors),
        np.mean(errors <= _GRADIENT),
    ]


def race(name: str, solvers: list[str], options: argparse.Namespace) -> list[list]:
    items, chosen = BATCHES[name](), {}
    # Not with the seed of the dense matrix, whose rows project to zero.
    incoming = np.random.default_rng(1).normal(size=items.points.shape)
    exact = exact_gradients(items, incoming[: options.checked])
    for solver in solvers:
        count, tried = len(incoming) if solver == "gpuproj" else options.sample[solver], []
        for setting in LAYERS[solver][2]:
            layer = LAYERS[solver][1](items, **setting)
            first = measure(layer, items, count, incoming, exact)
            # Only Pinet compiles, and a second run of the others would tell nothing new.
            found = measure(layer, items, count, incoming, exact) if solver == "Pinet" else first
            tried.append(((found[2] > TOL, found[2] if found[2] > TOL else found[0] + found[1]), layer, count))
        chosen[solver] = min(tried, key=lambda each: each[0])[1:]
    runs = [
        {solver: measure(layer, items, count, incoming, exact) for solver, (layer, count) in chosen.items()}
        for _ in range(options.rounds)
    ]
    return [
        [name, solver, *(float(statistics.median(each)) for each in zip(*(run[solver] for run in runs), strict=True))]
        for solver in solvers
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--batches", nargs="+", choices=[each for each in BATCHES if "scans" not in each], default=["dense", "grid 118"]
    )
    parser.add_argument("--peers", nargs="*", choices=list(LAYERS)[1:], default=list(LAYERS)[1:])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--checked", type=int, default=1024, help="the most items whose gradients are checked")
    parser.set_defaults(sample={"qpth": 64, "cvxpylayers": 8, "Pinet": 256})
    add_output(parser)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    solvers = ["gpuproj", *(each for each in options.peers if importlib.util.find_spec(LAYERS[each][0]))]
    for name in options.batches:
        rows += race(name, solvers, options)
        print(*rows[-len(solvers) :], sep="\n", flush=True)
    print_table(["batch", "layer", "forward", "backward", "violation", "median error", "share right"], rows)
    save(options.out, "layers", rows)


if __name__ == "__main__":
    main()

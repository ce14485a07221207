"""The forward and backward passes of the PyTorch layer, in milliseconds an item, beside the layers that are installed.

Each gets its quickest setting that reaches a violation of 1e-6, or else its most exact. One that is slow is timed on a
sample of the items. A gradient counts as right within 1e-4 of one from a dense solve of the optimality conditions.
"""

import argparse
import importlib.util
import re
import statistics
import time
import warnings

import numpy as np
import scipy.linalg
import scipy.sparse
from harness.reporting import add_output, print_table, save
from peers.layers import LAYERS, Layer, split, takes
from peers.linear import TOL
from problems.batches import FOR_LAYERS, Items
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


def gradients_at_answers(items: Items, incoming: np.ndarray) -> np.ndarray:
    """For a ball or the items' own matrices. What is tight is read off an answer with more digits."""
    problem, points, lower, upper, matrices = items.part(slice(len(incoming)))
    answers = gpuproj.project(problem, points, lower=lower, upper=upper, matrix=matrices, tol=1e-11, gap=1e-10).x
    A, found = scipy.sparse.csr_array(problem.A).toarray(), []
    for k, x in enumerate(answers):
        rows = np.vstack([A if matrices is None else matrices[k], np.eye(x.size)])
        z, sides = rows @ x, (np.append(lower[k], problem.bounds[0]), np.append(upper[k], problem.bounds[1]))
        face, shrink = scipy.linalg.null_space(rows[np.minimum(z - sides[0], sides[1] - z) < 1e-8]), 1.0
        for ball in problem.constraints:
            if np.linalg.norm(x - ball.center) > ball.radius - 1e-8:
                normal = (x - ball.center) @ face
                shrink = 1 + (points[k] - x) @ face @ normal / (normal @ normal)
                face = face @ scipy.linalg.null_space(normal[None])
        found.append(face @ (incoming[k] @ face) / shrink)
    return np.array(found)


def violation_of(items: Items, x: np.ndarray) -> float:
    problem, _, lower, upper, matrices = items
    if matrices is None:
        z, sizes = x @ problem.A.T, row_sizes(scipy.sparse.csr_array(problem.A))
    else:
        z, sizes = np.einsum("kij,kj->ki", matrices, x), np.linalg.norm(matrices, axis=2)
    side = z.clip(lower, upper)
    of_balls = (np.linalg.norm(x - each.center, axis=1).max() / each.radius - 1 for each in problem.constraints)
    return max((abs(z - side) / np.maximum(sizes, abs(side))).max(), abs(x - x.clip(*problem.bounds)).max(), *of_balls)


def measure(layer: Layer, items: Items, count: int, incoming: np.ndarray, exact: np.ndarray) -> list[float]:
    """Forward, backward, the worst violation, the median error of a gradient, and the share that are right."""
    _, points, lower, upper, matrices = own = items.part(slice(count))
    loads, started = upper[:, lower[0] == upper[0]] if matrices is None else upper, time.perf_counter()
    x, gradients, forward = layer(points, loads, incoming[:count])
    total, violation = time.perf_counter() - started, violation_of(own, x)
    # At a vertex the gradient is zero.
    sizes = np.maximum(np.linalg.norm(exact[:count], axis=1), 0.01 * np.linalg.norm(incoming[0]))
    errors = np.linalg.norm(gradients[: len(exact)] - exact[:count], axis=1) / sizes
    return [
        1e3 * forward / count,
        1e3 * (total - forward) / count,
        violation,
        np.nanmedian(errors),
        np.mean(errors <= _GRADIENT),
    ]


def race(name: str, solvers: list[str], options: argparse.Namespace) -> list[list]:
    items, chosen = FOR_LAYERS[name](), {}
    # Not with the seed of the dense matrix, whose rows project to zero.
    incoming = np.random.default_rng(1).normal(size=items.points.shape)
    is_plain = items.matrices is None and not items.problem.constraints
    exact = (exact_gradients if is_plain else gradients_at_answers)(items, incoming[: options.checked])
    solvers = [each for each in solvers if any(takes(each, items, setting) for setting in LAYERS[each][2])]
    for solver in solvers:
        count, tried = min(len(incoming), options.sample.get(solver, 0) // sum(items.problem.shape)), []
        count = len(incoming) if solver == "gpuproj" else max(4, count)
        for setting in (each for each in LAYERS[solver][2] if takes(solver, items, each)):
            layer = LAYERS[solver][1](items, **setting)
            first = measure(layer, items, count, incoming, exact)
            # Only these two set up at their first call, and a second run of the others would tell nothing new.
            found = measure(layer, items, count, incoming, exact) if solver in ("Pinet", "Moreau") else first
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
    usual = [each for each in FOR_LAYERS if not re.search(r"\d{4}", each)]
    parser.add_argument("--batches", nargs="+", choices=FOR_LAYERS, default=usual)
    parser.add_argument("--peers", nargs="*", choices=list(LAYERS)[1:], default=list(LAYERS)[1:])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--checked", type=int, default=1024, help="the most items whose gradients are checked")
    # Over an item's rows and variables: the items that each peer is timed on.
    parser.set_defaults(sample={"Moreau": 32_000, "qpth": 32_000, "cvxpylayers": 2000, "Pinet": 64_000})
    add_output(parser)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    solvers = ["gpuproj", *(each for each in options.peers if importlib.util.find_spec(LAYERS[each][0]))]
    for name in options.batches:
        rows += (found := race(name, solvers, options))
        print(*found, sep="\n", flush=True)
    print_table(["batch", "layer", "forward", "backward", "violation", "median error", "share right"], rows)
    save(options.out, "layers", rows)


if __name__ == "__main__":
    main()

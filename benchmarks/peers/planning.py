"""One solver on one task of `problems/patients.py`, as a process that prints its time, its memory and its outcome."""

import json
import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from problems import patients

import gpuproj

# The peers aim so many Gy inside each limit, since a penalty leaves a small miss.
_INSIDE = 0.2
# That of the objectives in pyRadPlan's own examples.
_PRIORITY = 1000


def by_gpuproj(D: Any, masks: dict, task: str, limits: tuple, seconds: float) -> Any:
    # An earlier checkout has no SharedMatrix.
    dose, (lower, upper, quotas) = getattr(gpuproj, "SharedMatrix", lambda matrix: matrix)(D), limits
    return gpuproj.solve(
        dose, upper, lower=lower, bounds=(0, None), time_limit=seconds, gap=1e-2,
        constraints=[gpuproj.Quota(dose[mask], share, lower=level) for mask, share, level in quotas],
        minimize=gpuproj.Squares(dose, weights=patients.weights(masks)) if task == "best" else None,
    )  # fmt: skip


class _Met(Exception):
    """With the weights, since SciPy's callback comes only after a whole line search."""


def by_lbfgsb(D: Any, masks: dict, task: str, limits: tuple, seconds: float) -> np.ndarray:
    """On the squared misses in Gy, with the worst voxels of each quota left out. It stops once the goals are met."""
    (lower, upper, quotas), deadline = limits, time.perf_counter() + seconds

    def misses(x: np.ndarray) -> tuple[float, np.ndarray]:
        # In the matrix's own float32, which SciPy would otherwise convert for each product.
        dose = (D @ x.astype(D.dtype)).astype(float)
        if patients.meets(dose, *limits) or time.perf_counter() > deadline:
            raise _Met(x.astype(D.dtype))
        miss = dose - dose.clip(lower + _INSIDE, upper - _INSIDE)
        for mask, share, level in quotas:
            short = np.minimum(dose[mask] - level - _INSIDE, 0)
            short[np.argsort(short)[: int(share * short.size)]] = 0
            miss[mask] += short
        return miss @ miss / 2, (miss.astype(D.dtype) @ D).astype(float)

    try:
        bounds, options = scipy.optimize.Bounds(0, np.inf), {"ftol": 0, "gtol": 0}
        return scipy.optimize.minimize(misses, np.zeros(D.shape[1]), jac=True, bounds=bounds, options=options).x
    except _Met as met:
        return met.args[0]


def by_pyradplan(D: Any, masks: dict, task: str, limits: tuple, seconds: float) -> np.ndarray:
    """Its own objectives and its SciPy solver, as its planning problem calls them, on the body's rows of its matrix.

    It is stopped once the goals are met.
    """
    from pyRadPlan.optimization.objectives import MinDVH, SquaredOverdosing
    from pyRadPlan.optimization.solvers import get_solver

    example, deadline, last = patients.example, time.perf_counter() + seconds, {}
    goals = [
        (masks[name], SquaredOverdosing(d_max=most - _INSIDE)) for name, most in example.ORGANS.items() if name in masks
    ]
    goals += [(mask, MinDVH(d=level + _INSIDE, v_min=100 - 50 * share)) for mask, share, level in limits[2]]

    def dose_at(x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, last.get("x")):
            last.update(x=x.copy(), dose=(D @ x.astype(D.dtype)).astype(float))
            if patients.meets(last["dose"], *limits) or time.perf_counter() > deadline:
                raise _Met(x.astype(D.dtype))
        return last["dose"]

    def gradient(x: np.ndarray) -> np.ndarray:
        slopes = np.zeros(D.shape[0], D.dtype)
        for mask, goal in goals:
            slopes[mask] += _PRIORITY * goal.compute_gradient(dose_at(x)[mask])
        return (slopes @ D).astype(float)

    solver = get_solver("scipy")
    solver.objective = lambda x: np.asarray(
        _PRIORITY * sum(goal.compute_objective(dose_at(x)[mask]) for mask, goal in goals)
    )
    solver.gradient, solver.bounds, solver.display, solver.abs_obj_tol = gradient, (0.0, np.inf), False, 1e-12
    try:
        return np.asarray(solver.solve(np.zeros(D.shape[1]))[0])
    except _Met as met:
        return met.args[0]


def _in_float64(D: Any, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
    """A few rows at a time."""
    blocks = [slice(start, start + 4096) for start in range(0, D.shape[0], 4096)]
    return (
        sum(vector[rows] @ D[rows] for rows in blocks)
        if transposed
        else np.concatenate([D[rows] @ vector for rows in blocks])
    )


def _judge(D: Any, masks: dict, task: str, limits: tuple, found: Any) -> tuple[bool, str]:
    x, status = np.asarray(getattr(found, "x", found), float), str(getattr(found, "status", ""))
    dose, (lower, upper, _) = _in_float64(D, x), limits
    if task == "conflict":
        y = np.zeros(D.shape[0]) if found.certificate is None else found.certificate[: D.shape[0]]
        sides = y @ np.where(y > 0, upper, np.where(y < 0, lower, 0))
        is_proved = sides < 0 and (_in_float64(D, y, True) >= -1e-12 * _in_float64(D, abs(y), True)).all()
        return bool(is_proved), f"{status}, {'proved' if is_proved else 'NOT PROVED'}"
    is_met = patients.meets(dose, *limits) and bool((x >= 0).all())
    outcome = ", ".join(filter(None, [status, "goals met" if is_met else "GOALS MISSED"]))
    if task == "goals":
        return is_met, outcome
    value = patients.weights(masks) @ dose**2 / 2
    return is_met and bool(found.bound <= value), f"{outcome}, {value:.4g}, bound {found.bound:.4g}"


def _memory(name: str) -> int:
    """In bytes, or zero where the system does not say."""
    status = Path("/proc/self/status")
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", status.read_text())[1]) if status.exists() else 0


def main(cache: str, task: str, has_quotas: bool, solver: str, seconds: float) -> dict:
    D, masks = patients.load(Path(cache))
    solve = {"gpuproj": by_gpuproj, "L-BFGS-B": by_lbfgsb, "pyRadPlan": by_pyradplan}[solver]
    # A part of the patient loads the code.
    rows = slice(D.shape[0] // 2, D.shape[0] // 2 + min(2500, D.shape[0] // 2))
    part = {name: mask[rows] for name, mask in masks.items() if mask[rows].any()}
    for _ in range(2 if solver == "gpuproj" else 1):
        solve(D[rows], part, task, patients.limits(part, task, has_quotas), 1.5)
    limits, before, started = patients.limits(masks, task, has_quotas), _memory("VmRSS"), time.perf_counter()
    found = solve(D, masks, task, limits, seconds)
    seconds, added = time.perf_counter() - started, _memory("VmHWM") - before
    is_right, outcome = _judge(D, masks, task, limits, found)
    return {
        "seconds": seconds,
        "memory": added / (D.data.nbytes + D.indices.nbytes),
        "is_right": is_right,
        "outcome": outcome,
    }


if __name__ == "__main__":
    print(json.dumps(main(*json.loads(sys.argv[1]))))

"""Solvers for problems with sets or objectives, each as `solve(task, seconds, **setting) -> x` or a dict.

Run with `python -m`, it times one of them in this process. A solver that is reached through CVXPY reports its own
seconds, so that CVXPY's compilation does not count against it.
"""

import json
import pickle
import sys
import time
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

from peers import linear
from peers.linear import TOL, Data

GAP = 1e-4


class Task(NamedTuple):
    """Some of: rows; ‖R x − sinogram‖ <= noise; tail means; a bound on the total variation, or the least of it."""

    n: int
    bounds: tuple[Any, Any]
    rows: tuple | None = None
    """A `Data`. With rows, the task is the nearest point to zero."""
    scan: tuple[Any, np.ndarray, float] | None = None
    variation: float | None = None
    tails: tuple = ()
    """Each is a matrix, a fraction, a sign and a limit."""
    least: float | None = None

    @property
    def minimises_variation(self) -> bool:
        return self.scan is not None and self.variation is None


def differences(n: int) -> Any:
    size = round(n**0.5)
    one = scipy.sparse.diags_array([np.append(-np.ones(size - 1), 0), np.ones(size - 1)], offsets=[0, 1])
    eye = scipy.sparse.eye_array(size)
    return scipy.sparse.vstack([scipy.sparse.kron(one, eye), scipy.sparse.kron(eye, one)], format="csr")


def variation(x: np.ndarray) -> float:
    image = x.reshape(round(x.size**0.5), -1)
    return float(np.hypot(*(np.diff(image, axis=k, append=image.take([-1], k)) for k in (0, 1))).sum())


def violation(task: Task, x: np.ndarray) -> float:
    """By the manual's rule: each excess over its limit, or over the size of its gradient if that is larger."""

    def relative(excess: float, limit: float, gradient: np.ndarray) -> float:
        return excess / max(abs(limit), min(np.linalg.norm(gradient), 100))

    worst = [np.max(abs(x - x.clip(*task.bounds)))]
    if task.rows:
        data = Data(*task.rows)
        worst.append(linear.residual(data.A, data.lower, data.upper, np.maximum(data.sizes, 1e-300), x)[1])
    if task.scan:
        R, sinogram, noise = task.scan
        length = np.linalg.norm(misfit := R @ x - sinogram)
        worst.append(relative(length - noise, noise, R.T @ misfit / length) if length > noise else 0)
    if task.variation is not None:
        worst.append(variation(x) / task.variation - 1)
    for B, fraction, sign, limit in task.tails:
        k = fraction * B.shape[0]
        mean = np.sort(sign * (B @ x))[::-1] @ np.clip(k - np.arange(B.shape[0]), 0, 1) / k
        worst.append((mean - sign * limit) / limit)
    return float(max(worst))


def objective(task: Task, x: np.ndarray) -> float:
    return variation(x) if task.minimises_variation else float(x @ x / 2)


def passes_check(task: Task, x: np.ndarray) -> bool:
    if x.shape != (task.n,) or not np.isfinite(x).all():
        return False
    return (task.least is None or abs(objective(task, x) / task.least - 1) <= GAP) and violation(task, x) <= TOL


def gpuproj(task: Task, seconds: float, **setting: Any) -> dict:
    import gpuproj as g

    sets = [g.TailMean(B, f, **{"upper" if sign > 0 else "lower": limit}) for B, f, sign, limit in task.tails]
    shape, rows = (round(task.n**0.5),) * 2, {}
    sets += [g.NormBound(*task.scan)] if task.scan else []
    sets += [] if task.variation is None else [g.TotalVariation(shape, task.variation)]
    if task.rows:
        rows = dict(zip(("A", "lower", "upper"), task.rows, strict=False))
    minimize = g.TotalVariation(shape) if task.minimises_variation else g.Distance() if task.rows else None
    result = g.solve(**rows, bounds=task.bounds, constraints=sets, minimize=minimize, time_limit=seconds, **setting)
    return {"x": result.x, "status": str(result.status), "passes": result.passes}


def cvxpy_model(task: Task) -> tuple[Any, Any]:
    import cvxpy as cp

    x = cp.Variable(task.n)
    low, high = (np.broadcast_to(side, task.n) for side in task.bounds)
    limits, goal = [(scipy.sparse.eye_array(task.n, format="csr"), low, high)], 0
    if task.rows:
        limits, goal = [*limits, linear.rows_of_size_one(Data(*task.rows))], cp.sum_squares(x) / 2
    kept = [
        sign * (M[i] @ x) <= sign * side[i]
        for M, lower, upper in limits
        for sign, side in ((1, upper), (-1, lower))
        if (i := np.isfinite(side)).any()
    ]
    if task.scan:
        total = cp.sum(cp.norm(cp.reshape(differences(task.n) @ x, (2, -1), order="C"), axis=0))
        kept.append(cp.norm(task.scan[0] @ x - task.scan[1]) <= task.scan[2])
        kept, goal = (kept, total) if task.minimises_variation else ([*kept, total <= task.variation], 0)
    for B, fraction, sign, limit in task.tails:
        edge = cp.Variable()
        kept.append(edge + cp.sum(cp.pos(sign * (B @ x) - edge)) / (fraction * B.shape[0]) <= sign * limit)
    return cp.Problem(cp.Minimize(goal), kept), x


def through_cvxpy(task: Task, seconds: float, solver: str, **options: Any) -> dict:
    model, x = cvxpy_model(task)
    limit = {"SCS": "time_limit_secs", "OSQP": "time_limit", "CLARABEL": "time_limit", "HIGHS": "time_limit"}
    options |= {limit[solver]: seconds} if solver in limit else {}
    data, chain, inverse = model.get_problem_data(solver, solver_opts=options)
    started = time.perf_counter()
    raw = chain.solve_via_data(model, data, solver_opts=options)
    own = time.perf_counter() - started
    model.unpack_results(raw, chain, inverse)
    return {"x": np.zeros(0) if x.value is None else x.value.clip(*task.bounds), "status": model.status, "seconds": own}


def gpuproj_in_cvxpy(task: Task, seconds: float) -> dict:
    """Here CVXPY's compilation does count."""
    from gpuproj.integrations.cvxpy import GPUPROJ

    model, x = cvxpy_model(task)
    model.solve(solver=GPUPROJ(), time_limit=seconds)
    return {"x": x.value.clip(*task.bounds), "status": model.status}


class _Reached(Exception):
    pass


def dual_lbfgsb(task: Task, seconds: float, memory: int) -> np.ndarray:
    """A multiplier for each finite side. The point is minus their combination, clipped. It is told when it is there."""
    deadline, (A, lower, upper, sizes) = time.perf_counter() + seconds, linear.unit_rows(Data(*task.rows))
    above, below, transpose = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower)), A.T

    def negated_dual(multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        y = np.zeros(A.shape[0])
        y[above] = multipliers[: above.size]
        y[below] -= multipliers[above.size :]
        x = (-(transpose @ y)).clip(*task.bounds)
        z = A @ x
        side, excess = z.clip(lower, upper), np.concatenate([z[above] - upper[above], lower[below] - z[below]])
        is_there = abs(x @ x / 2 / task.least - 1) <= GAP and (abs(z - side) / abs(side).clip(sizes)).max() <= TOL
        if is_there or time.perf_counter() > deadline:
            raise _Reached(x)
        return -(x @ x / 2 + multipliers @ excess), -excess

    options = {"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9}
    start, bounds = np.zeros(above.size + below.size), scipy.optimize.Bounds(0, np.inf)
    try:
        with linear.blas().limit(limits=1):
            scipy.optimize.minimize(negated_dual, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    except _Reached as reached:
        return reached.args[0]
    return np.zeros(0)


def pdlp(task: Task, seconds: float, eps: float) -> dict:
    return linear.pdlp(Data(*task.rows), seconds, eps, gap=GAP / 2)


def chambolle_pock(task: Task, seconds: float, ratio: float, library: str) -> np.ndarray:
    """With both blocks scaled to one norm, and `ratio` between the primal and the dual step.

    It is told when it is there, every tenth step, by a test that starts with the cheap part.
    """
    deadline, (R, sinogram, noise), D = time.perf_counter() + seconds, task.scan, differences(task.n)
    x = np.ones(task.n)
    for _ in range(8):
        x = R.T @ (R @ (x / np.linalg.norm(x)))
    scale, x, steps = (8 / np.linalg.norm(x)) ** 0.5, np.zeros(task.n), 0
    K = scipy.sparse.vstack([scale * R, D], format="csr")
    # The two blocks are largest on opposite ends of the spectrum, so ‖K‖² is hardly more than that of each.
    m, tau, sigma = R.shape[0], ratio**0.5 / 2.9, 1 / ratio**0.5 / 2.9

    def look(x: np.ndarray) -> None:
        nonlocal steps
        steps += 1
        if steps % 10 == 0 and (passes_check(task, x) or time.perf_counter() > deadline):
            raise _Reached(x)

    try:
        if library == "pyproximal":
            import pylops
            import pyproximal

            parts = [pyproximal.EuclideanBall(scale * sinogram, scale * noise), pyproximal.L21(2)]
            terms = pyproximal.Box(*task.bounds), pyproximal.VStack(parts, nn=[m, 2 * task.n])
            pyproximal.optimization.primaldual.PrimalDual(
                *terms, pylops.MatrixMult(K), x, tau, sigma, niter=10**6, callback=look
            )
        y, ahead, transpose = np.zeros(K.shape[0]), x, K.T.tocsr()
        while True:
            y += sigma * (K @ ahead)
            y[:m] -= sigma * scale * sinogram
            y[:m] *= max(0, 1 - sigma * scale * noise / np.linalg.norm(y[:m]))
            arrows = y[m:].reshape(2, -1)
            arrows /= np.maximum(1, np.sqrt(np.einsum("ij,ij->j", arrows, arrows)))
            following = (x - tau * (transpose @ y)).clip(*task.bounds)
            x, ahead = following, 2 * following - x
            look(x)
    except _Reached as reached:
        return reached.args[0]


def main(name: str, setting: str, seconds: str, source: str, target: str) -> None:
    solve, options = globals()[name], json.loads(setting)
    with open(source, "rb") as file:
        task = Task(*pickle.load(file))
    if name in ("gpuproj", "gpuproj_in_cvxpy", "dual_lbfgsb", "chambolle_pock"):
        solve(task, min(float(seconds), 3) if "gpuproj" in name else 0.05, **options)
    elif name == "pdlp":
        import ortools.pdlp.python.pdlp  # noqa: F401
    started = time.perf_counter()
    answer = solve(task, float(seconds), **options)
    np.savez(
        target, **{"seconds": time.perf_counter() - started} | (answer if isinstance(answer, dict) else {"x": answer})
    )


if __name__ == "__main__":
    main(*sys.argv[1:])

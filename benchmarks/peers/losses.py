"""The usual methods for problems with losses. Those that prove nothing are told the value at which to stop."""

import time

import numpy as np
import scipy.optimize
from problems.losses import TOLERANCE, Emission, Plan, Raking, Regression, Transport
from scipy.special import kl_div

# A peer that has not arrived after so many seconds is given up.
PATIENCE = 60


def _flat_image(task: Emission) -> np.ndarray:
    return np.full(task.R.shape[1], (task.counts - task.background).sum() / task.R.sum())


def lbfgsb(task: Emission, aim: float, memory: int) -> np.ndarray:
    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        mean, d = task.R @ x + task.background, task.D @ x
        gradient = task.R.T @ (1 - task.counts / mean) + task.strength * (task.D.T @ d)
        return kl_div(task.counts, mean).sum() + task.penalty(d), gradient

    def look(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if intermediate_result.fun <= aim:
            raise StopIteration

    settings = {"jac": True, "method": "L-BFGS-B", "options": {"maxcor": memory, "ftol": 0, "gtol": 0}}
    bounds = scipy.optimize.Bounds(0, np.inf)
    return scipy.optimize.minimize(value_and_gradient, _flat_image(task), bounds=bounds, callback=look, **settings).x


def chambolle_pock(task: Emission, aim: float, ratio: float) -> np.ndarray:
    """With Pock and Chambolle's diagonal steps, and the differences scaled to weigh as much as the scan."""
    R, x, deadline = task.R, _flat_image(task), time.perf_counter() + PATIENCE
    weight = R.sum() / x.size / 4
    tau, sigma = ratio / (R.sum(axis=0) + 4 * weight), 1 / (ratio * np.maximum(R.sum(axis=1), 1e-9))
    u, v, z, d = np.zeros(R.shape[0]), np.zeros((2, x.size)), R @ x, task.D @ x
    z_before, d_before = z, d
    while kl_div(task.counts, z + task.background).sum() + task.penalty(d) > aim and time.perf_counter() < deadline:
        u = u + sigma * (2 * z - z_before + task.background)
        u = (1 + u - np.sqrt((u - 1) ** 2 + 4 * sigma * task.counts)) / 2
        v = v + weight / (2 * ratio) * (2 * d - d_before).reshape(2, -1)
        v /= np.maximum(1, np.sqrt(v[0] ** 2 + v[1] ** 2) / task.strength)
        x = np.maximum(x - tau * (R.T @ u + task.D.T @ v.ravel()), 0)
        z_before, d_before, z, d = z, d, R @ x, task.D @ x
    return x


def svrg(task: Emission, aim: float, subsets: int, step: float) -> np.ndarray:
    """Stochastic variance-reduced gradients over subsets of angles, with the harmonic mean of the preconditioners of
    MLEM and of the penalty, as in the entry that won PETRIC (Ehrhardt, Kereta and Schramm).
    """
    rows, random = np.arange(task.counts.size).reshape(task.angles, -1), np.random.default_rng(0)
    blocks = [(task.R[own], task.counts[own]) for own in (rows[k::subsets].ravel() for k in range(subsets))]
    x, sensitivity, deadline = _flat_image(task), task.R.sum(axis=0), time.perf_counter() + PATIENCE
    laplacian, floor = task.strength * (task.D.T @ task.D).tocsr(), 0.1 * x[0]
    while time.perf_counter() < deadline:
        means = [R @ x + task.background for R, _ in blocks]
        value = sum(kl_div(counts, mean).sum() for (_, counts), mean in zip(blocks, means, strict=True))
        if not value + x @ (laplacian @ x) / 2 > aim:
            break
        anchors = [R.T @ (1 - counts / mean) for (R, counts), mean in zip(blocks, means, strict=True)]
        whole, scale = sum(anchors), step / (sensitivity / (x + floor) + 8 * task.strength)
        for k in np.r_[random.permutation(subsets), random.permutation(subsets)]:
            R, counts = blocks[k]
            change = R.T @ (1 - counts / (R @ x + task.background)) - anchors[k]
            x = np.maximum(x - scale * (subsets * change + whole + laplacian @ x), 0)
    return x


def proportional_fitting(task: Raking) -> np.ndarray:
    """It has no bounds."""
    x, worst = task.prior.copy(), np.inf
    while worst > TOLERANCE:
        worst = 0.0
        for line, totals in zip(task.categories, task.totals, strict=True):
            factors = totals / np.bincount(line, x)
            x *= factors[line]
            worst = max(worst, abs(factors - 1).max())
    return x


def sinkhorn(task: Transport) -> np.ndarray:
    kernel, v = np.exp(-task.cost / task.epsilon), np.ones(task.demand.size)
    while True:
        u = task.supply / (kernel @ v)
        sums = u @ kernel
        if abs(v * sums / task.demand - 1).max() <= TOLERANCE:
            return (u[:, None] * kernel * v).ravel()
        v = task.demand / sums


def through_cvxpy(task: Regression, solver: str, **settings: float) -> np.ndarray:
    import cvxpy as cp

    x, has_bound = cp.Variable(task.X.shape[1]), np.isfinite(task.low)
    loss = cp.sum(cp.logistic(cp.multiply(1 - 2 * task.labels, task.X @ x)))
    limits = [task.A @ x <= 0, x[has_bound] >= task.low[has_bound], cp.norm1(x) <= task.radius]
    cp.Problem(cp.Minimize(loss), limits).solve(solver=solver, **settings)
    return x.value


def ipopt(task: Plan, aim: float, memory: int) -> np.ndarray:
    """Through CasADi, with a quasi-Newton Hessian, or for a memory of 0 the exact one. SciPy does the products."""
    import casadi

    pieces, n, seen = [task.cost, *((B, a) for B, a, _ in task.limits)], task.cost[0].shape[1], {}
    deadline, found = time.perf_counter() + PATIENCE, []

    def at(x: object) -> tuple[np.ndarray, np.ndarray]:
        x = np.array(x).ravel()
        if x.tobytes() not in seen:
            doses = [np.maximum(B @ x, 0) for B, _ in pieces]
            means = [np.mean(d**a) ** (1 / a) for d, (_, a) in zip(doses, pieces, strict=True)]
            slopes = [
                B.T @ (d / mean) ** (a - 1) / d.size for d, mean, (B, a) in zip(doses, means, pieces, strict=True)
            ]
            seen.clear()
            seen[x.tobytes()] = np.array(means), np.array(slopes)
            misses = [
                np.sign(a) * (mean / limit - 1) for mean, (_, a, limit) in zip(means[1:], task.limits, strict=True)
            ]
            if (means[0] <= aim and max(*misses, -x.min()) <= TOLERANCE) or time.perf_counter() > deadline:
                found.append(x)
        return seen[x.tobytes()]

    dense = [B[B.sum(axis=1) > 0].toarray() for B, _ in pieces] if not memory else []

    def hessian(x: object, _: object, *multipliers: object) -> object:
        total, factors = np.zeros((n, n)), np.concatenate([np.ravel(each) for each in multipliers])
        for B, (whole, a), factor, mean, slope in zip(dense, pieces, factors, *at(x), strict=True):
            rows = B * ((B @ np.ravel(x) / mean) ** (a / 2 - 1) / np.sqrt(whole.shape[0]))[:, None]
            total += factor * (a - 1) / mean * (rows.T @ rows - np.outer(slope, slope))
        return casadi.DM(casadi.Sparsity.upper(n), total[np.tril_indices(n)])

    class Function(casadi.Callback):
        def __init__(self, name: str, inputs: list, outputs: list, function: object, jacobian: object = None) -> None:
            super().__init__()
            self.inputs, self.outputs, self.function, self.jacobian_of = inputs, outputs, function, jacobian
            self.construct(name, {})

        def get_n_in(self) -> int:
            return len(self.inputs)

        def get_sparsity_in(self, k: int) -> object:
            return casadi.Sparsity.dense(*self.inputs[k])

        def get_sparsity_out(self, k: int) -> object:
            return casadi.Sparsity.upper(n) if self.function is hessian else casadi.Sparsity.dense(*self.outputs[k])

        def eval(self, arguments: list) -> list:
            return [self.function(*arguments)]

        def has_jacobian(self) -> bool:
            return self.jacobian_of is not None

        def get_jacobian(self, *_: object) -> object:
            return self.jacobian_of

    k, x = len(pieces), casadi.MX.sym("x", n)
    jacobian = Function("slopes", [(n, 1), (k, 1)], [(k, n)], lambda x, _: at(x)[1])
    means = Function("means", [(n, 1)], [(k, 1)], lambda x: at(x)[0], jacobian)
    sizes = {"x": n, "f": 1, "g": k - 1, "lam_x": n, "lam_g": k - 1, "lam_p": 0}
    stop = Function("stop", [(sizes[name], 1) for name in casadi.nlpsol_out()], [(1, 1)], lambda *_: len(found))
    options = {"hessian_approximation": "limited-memory", "limited_memory_max_history": memory} if memory else {}
    options |= {"print_level": 0, "sb": "yes", "tol": 1e-12, "acceptable_iter": 0, "bound_relax_factor": 0}
    options |= {"max_iter": 10**6, "mu_strategy": "adaptive"}
    settings = {"ipopt": options, "print_time": False, "iteration_callback": stop}
    if not memory:
        settings["hess_lag"] = Function("hessian", [(n, 1), (0, 1), (1, 1), (k - 1, 1)], [(n, n)], hessian)
    solver = casadi.nlpsol("plan", "ipopt", {"x": x, "f": means(x)[0], "g": means(x)[1:]}, settings)
    sides = np.array([(limit, np.inf) if a < 0 else (-np.inf, limit) for _, a, limit in task.limits])
    target, _, dose = task.limits[0]
    last = solver(x0=dose / (target @ np.ones(n)).mean(), lbx=0, lbg=sides[:, 0], ubg=sides[:, 1])["x"]
    return found[0] if found else np.array(last).ravel()

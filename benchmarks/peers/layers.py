"""Layers that project, each as a function from points, loads and an incoming gradient to the answer and two gradients.

The loads are the sides of the equations. The other sides and the bounds are the same in every item. Where each item has
its own matrix, the loads are its upper sides.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from problems.batches import Items

Layer = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, float]]


def split(items: Items) -> tuple[np.ndarray, ...]:
    """Dense: the equations, and the other rows and the bounds with their two sides."""
    A, (low, high) = scipy.sparse.csr_array(items.problem.A).toarray(), items.problem.bounds
    is_equation, is_bounded = items.lower[0] == items.upper[0], np.isfinite(low) | np.isfinite(high)
    others = np.vstack([A[~is_equation], np.eye(low.size)[is_bounded]])
    sides = (
        np.append(rows[0][~is_equation], own[is_bounded]) for rows, own in ((items.lower, low), (items.upper, high))
    )
    return A[is_equation], others, *sides


def _in_torch(forward: Callable[..., Any], items: Items) -> Layer:
    """If the items have their own matrices, those are a third input, and get gradients too."""
    import torch

    def run(points: np.ndarray, loads: np.ndarray, incoming: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        own = [] if items.matrices is None else [items.matrices[: len(points)]]
        inputs = [torch.tensor(each, requires_grad=True) for each in (points, loads, *own)]
        started = time.perf_counter()
        x = forward(*inputs)
        seconds = time.perf_counter() - started
        x.backward(torch.tensor(incoming))
        return x.detach().numpy(), inputs[0].grad.numpy(), seconds

    return run


def by_gpuproj(items: Items) -> Layer:
    import torch

    from gpuproj.integrations.torch import Projection

    layer, count = Projection(items.problem), int(np.sum(items.lower[0] == items.upper[0]))
    others = [torch.tensor(side[0, count:]) for side in (items.lower, items.upper)]

    def forward(points: Any, loads: Any) -> Any:
        lower, upper = (torch.cat([loads, side.expand(len(loads), -1)], 1) for side in others)
        return layer(points, lower=lower, upper=upper)

    if items.matrices is not None:
        return _in_torch(lambda p, h, G: layer(p, upper=h, matrix=G), items)
    return _in_torch(forward, items)


def _one_sided(items: Items) -> tuple[np.ndarray, ...]:
    """E x = loads, F x = its sides, and G x <= its sides."""
    E, C, lower, upper = split(items)
    is_fixed = lower == upper
    above, below = ~is_fixed & np.isfinite(upper), ~is_fixed & np.isfinite(lower)
    return E, C[is_fixed], upper[is_fixed], np.vstack([C[above], -C[below]]), np.append(upper[above], -lower[below])


def by_qpth(items: Items, eps: float) -> Layer:
    import torch
    from qpth.qp import QPFunction

    E, F, fixed, G, limits = map(torch.tensor, _one_sided(items))
    eye, both, solve = (
        torch.eye(E.shape[1], dtype=E.dtype),
        torch.cat([E, F]),
        QPFunction(eps=eps, verbose=-1, check_Q_spd=False),
    )
    if items.matrices is not None:
        return _in_torch(lambda p, h, G: solve(eye, -p, G, h, torch.empty(0), torch.empty(0)), items)
    return _in_torch(lambda p, b: solve(eye, -p, G, limits, both, torch.cat([b, fixed.expand(len(b), -1)], 1)), items)


def by_moreau(items: Items, solver: str, tolerance: float = 1e-8) -> Layer:
    import moreau
    import torch
    from moreau.torch import Solver

    E, F, fixed, G, limits = _one_sided(items)
    n, rows, sides, balls = E.shape[1], [E, F, G], [fixed, limits], items.problem.constraints
    for ball in balls:
        rows, sides = [*rows, np.zeros((1, n)), np.eye(n)], [*sides, [ball.radius], ball.center]
    A = scipy.sparse.csr_array(np.vstack(rows) if items.matrices is None else np.ones(items.matrices.shape[1:]))
    cones = moreau.Cones(num_zero_cones=len(E) + len(F), num_nonneg_cones=len(G), so_cone_dims=[n + 1] * len(balls))
    accuracy = moreau.IPMSettings(tol_feas=tolerance, tol_gap_abs=tolerance, tol_gap_rel=tolerance)
    pattern = torch.arange(n + 1), torch.arange(n), torch.tensor(A.indptr).long(), torch.tensor(A.indices).long()
    ones, values, sides = map(torch.tensor, (np.ones(n), A.data, np.concatenate(sides)))

    @functools.cache
    def solver_for(count: int) -> Any:
        settings = moreau.Settings(solver=solver, batch_size=count, enable_grad=True, ipm_settings=accuracy)
        return Solver(n, A.shape[0], *pattern, cones, settings)

    def forward(points: Any, loads: Any, matrices: Any = None) -> Any:
        solve, count = solver_for(len(points)).solve, len(points)
        if matrices is not None:
            return solve(ones.expand(count, -1), matrices.flatten(1), -points, loads).x
        return solve(ones, values, -points, torch.cat([loads, sides.expand(count, -1)], 1)).x

    return _in_torch(forward, items)


def by_cvxpylayers(items: Items, **solver_args: Any) -> Layer:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    E, F, fixed, G, limits = _one_sided(items)
    x, point, loads = cp.Variable(E.shape[1]), cp.Parameter(E.shape[1]), cp.Parameter(len(E))
    rows = [
        scipy.sparse.csr_array(E) @ x == loads,
        scipy.sparse.csr_array(G) @ x <= limits,
        *[F @ x == fixed] * bool(len(F)),
        *(cp.norm(x - ball.center) <= ball.radius for ball in items.problem.constraints),
    ]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), rows), [point, loads], [x])
    return _in_torch(lambda p, b: layer(p, b, solver_args=solver_args)[0], items)


def by_pinet(items: Items, steps: int, sigma: float) -> Layer:
    import jax

    jax.config.update("jax_enable_x64", True)
    import pinet

    E, C, lower, upper = split(items)
    equations = pinet.EqualityConstraint(E[None], np.zeros((1, len(E), 1)), var_b=True)
    layer = pinet.Project(
        equations, pinet.AffineInequalityConstraint(C[None], lower[None, :, None], upper[None, :, None])
    )

    def forward(points: Any, loads: Any) -> Any:
        given = pinet.ProjectionInstance(points[..., None], pinet.EqualityConstraintsSpecification(loads[..., None]))
        return layer.call(y_raw=given, sigma=sigma, n_iter=steps, n_iter_bwd=25)[0].x[..., 0]

    def run(points: np.ndarray, loads: np.ndarray, incoming: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        started = time.perf_counter()
        x, pull_back = jax.vjp(forward, points, loads)
        x, seconds = np.asarray(x), time.perf_counter() - started
        return x, np.asarray(pull_back(incoming)[0]), seconds

    return run


def takes(name: str, items: Items, setting: dict[str, Any]) -> bool:
    """Say whether that layer, as it is set up here, takes the items' ball or their own matrices."""
    if items.problem.constraints:
        return name in ("gpuproj", "cvxpylayers") or setting.get("solver") == "ipm"
    return items.matrices is None or name in ("gpuproj", "Moreau", "qpth")


# The module that each needs, and its settings, from the quickest to the most exact.
LAYERS = {
    "gpuproj": ("torch", by_gpuproj, [{}]),
    "Moreau": (
        "moreau",
        by_moreau,
        [{"solver": "active_set"}, {"solver": "ipm", "tolerance": 1e-6}, {"solver": "ipm"}],
    ),
    "qpth": ("qpth", by_qpth, [{"eps": 1e-6}, {"eps": 1e-12}]),
    "cvxpylayers": ("cvxpylayers", by_cvxpylayers, [{"solve_method": "Clarabel"}, {"eps": 1e-7, "max_iters": 3000}]),
    "Pinet": (
        "pinet",
        by_pinet,
        [{"steps": 100, "sigma": 1.0}, {"steps": 100, "sigma": 0.1}, {"steps": 1000, "sigma": 0.1}],
    ),
}

"""Layers that project, each as a function from points, loads and an incoming gradient to the answer and two gradients.

The loads are the sides of the equations. The other sides and the bounds are the same in every item.
"""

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


def _in_torch(forward: Callable[[Any, Any], Any]) -> Layer:
    import torch

    def run(points: np.ndarray, loads: np.ndarray, incoming: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        inputs, started = [torch.tensor(each, requires_grad=True) for each in (points, loads)], time.perf_counter()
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

    return _in_torch(forward)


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
    return _in_torch(lambda p, b: solve(eye, -p, G, limits, both, torch.cat([b, fixed.expand(len(b), -1)], 1)))


def by_cvxpylayers(items: Items, **solver_args: Any) -> Layer:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    E, F, fixed, G, limits = _one_sided(items)
    x, point, loads = cp.Variable(E.shape[1]), cp.Parameter(E.shape[1]), cp.Parameter(len(E))
    rows = [
        scipy.sparse.csr_array(E) @ x == loads,
        scipy.sparse.csr_array(G) @ x <= limits,
        *[F @ x == fixed] * bool(len(F)),
    ]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), rows), [point, loads], [x])
    return _in_torch(lambda p, b: layer(p, b, solver_args=solver_args)[0])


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


# The module that each needs, and its settings, from the quickest to the most exact.
LAYERS = {
    "gpuproj": ("torch", by_gpuproj, [{}]),
    "qpth": ("qpth", by_qpth, [{"eps": 1e-6}, {"eps": 1e-12}]),
    "cvxpylayers": ("cvxpylayers", by_cvxpylayers, [{"solve_method": "Clarabel"}, {"eps": 1e-7, "max_iters": 3000}]),
    "Pinet": (
        "pinet",
        by_pinet,
        [{"steps": 100, "sigma": 1.0}, {"steps": 100, "sigma": 0.1}, {"steps": 1000, "sigma": 0.1}],
    ),
}

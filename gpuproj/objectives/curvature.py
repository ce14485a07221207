"""Tests that a matrix is symmetric and positive semidefinite, as far as a few products can show it."""

import numpy as np
import scipy.linalg

from gpuproj.helpers import checks
from gpuproj.helpers.arrays import NativeArray, Place, first_true, is_operator, is_sparse

# Rounding in the data may leave P this far from semidefinite, or from symmetric. Beyond that it shows.
_NEGATIVE = 1e-9
_ASYMMETRY = 1e-9
# Lanczos finds an eigenvalue that stands apart in about so many products.
_LANCZOS_STEPS = 30


def precision_of(P: NativeArray) -> float:
    """An operator that does not say may compute in float32."""
    return float(np.finfo(np.float32 if "32" in str(getattr(P, "dtype", "32")) else np.float64).eps)


def require_no_negative_curvature(curvature: float, size: float, eps: float) -> None:
    """Raise if vᵀPv is negative beyond rounding, judged by the same product with only the diagonal of P."""
    if curvature < -max(_NEGATIVE, 1000 * eps) * size:
        raise ValueError(
            "P is not positive semidefinite: there is a direction v with vᵀPv < 0, so the objective is not convex"
        )


def checked_diagonal(P: NativeArray, place: Place) -> NativeArray:
    """The diagonal of P, or for an operator an estimate of its size."""
    xp, n, random = place.xp, P.shape[0], np.random.default_rng(0)
    eps = precision_of(P)

    def times(v: NativeArray, transposed: bool = False) -> NativeArray:
        if is_operator(P):
            return xp.astype(xp.reshape(xp.asarray((P.rmatvec if transposed else P.matvec)(v)), (-1,)), xp.float64)
        v = xp.astype(v, P.dtype)
        return xp.astype(((P.T.tocsr() if is_sparse(P) else P.T) if transposed else P) @ v, xp.float64)

    if not n:
        return place.full(0, 0, xp.float64)
    probes = [place.put(random.standard_normal(n)) for _ in range(4)]
    images = [times(probe) for probe in probes]
    sizes = xp.sqrt(sum(image * image for image in images) / len(images))
    if (
        row := first_true(xp.abs(images[0] - times(probes[0], True)) > max(_ASYMMETRY, 1000 * eps) * sizes)
    ) is not None:
        raise ValueError(
            f"P must be symmetric, but row {row} differs from column {row}. Give both triangles, or (P + P.T) / 2"
        )
    diagonal = (
        sizes
        if is_operator(P)
        else xp.astype(
            P.diagonal() if is_sparse(P) else xp.take(xp.reshape(P, (-1,)), place.arange(n) * (n + 1)), xp.float64
        )
    )
    checks.reject("the diagonal of P", diagonal, diagonal < 0, "row", "P must be positive semidefinite")
    lonely = (diagonal == 0) & (sizes > 0)
    checks.reject(
        "the diagonal of P", diagonal, lonely, "row", "with other entries there, P is not positive semidefinite"
    )

    # On the matrix with a unit diagonal, which no scaling of the variables changes.
    roots = 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))
    v, before = probes[0] / xp.sqrt(xp.sum(probes[0] ** 2)), 0 * probes[0]
    alphas, betas = list[float](), [0.0]
    while len(alphas) < min(n, _LANCZOS_STEPS) and (not alphas or betas[-1] > eps**0.25):
        image = roots * times(roots * v) - betas[-1] * before
        alphas.append(float(xp.sum(image * v)))
        image = image - alphas[-1] * v
        betas.append(float(xp.sqrt(xp.sum(image * image))))
        before, v = v, image / max(betas[-1], eps)
    values = scipy.linalg.eigvalsh_tridiagonal(alphas, betas[1:-1])
    require_no_negative_curvature(values[0], max(1.0, values[-1]), eps)
    return diagonal

"""Newton's equations (M + σ Σ Gᵀ D G) d = right for each item, where G is a penalty's map and D its curvature."""

from collections.abc import Sequence

from gpuproj.backends.protocol import Backend, Pass
from gpuproj.geometry.maps import Identity
from gpuproj.geometry.primitives import BlockMap
from gpuproj.helpers.arrays import Array, Namespace, ratio
from gpuproj.methods.item_matrices import DenseRows
from gpuproj.methods.item_metric import ItemMetric
from gpuproj.methods.item_sets import ItemCurvature

Terms = Sequence[tuple[BlockMap, ItemCurvature]]

# The diagonal grows by this part, so that rounding beside a large penalty leaves every pivot positive.
_SHIFT = 1e-14
# Conjugate gradients cut the residual to this part. The next step does the rest.
_RESIDUAL = 1e-3
# On a device the host looks at the residuals once in so many products.
_PRODUCTS_A_READ = 5


def by_factor(backend: Backend, metric: ItemMetric, terms: Terms, sigma: Array, right: Array) -> Array:
    """Each map is `DenseRows` or the identity. Both sides are divided by σ."""
    xp, (count, n) = backend.xp, right.shape
    diagonal = (0 * right + (metric.diagonal if metric.matrix is None else 0.0)) / sigma
    grams = [] if metric.matrix is None else [metric.matrix / sigma[:, :, None]]
    for matrix, curvature in terms:
        rows = matrix.stored if isinstance(matrix, DenseRows) else None
        if rows is None:
            diagonal = diagonal + curvature.diagonal
        else:
            grams += _grams(backend, rows, curvature.diagonal)
        for member, u, sign in curvature.updates:
            vectors = member * u[:, None, :] if rows is None else (member * u[:, None, :]) @ rows
            grams.append((sign * vectors).mT @ vectors)
    hessians, *others = sorted(grams, key=lambda each: -each.ndim)
    for each in others:
        hessians += each
    flat = xp.reshape(hessians, (count, n * n))
    flat[:, :: n + 1] = (1 + _SHIFT) * (flat[:, :: n + 1] + diagonal)
    solutions: Array = xp.linalg.solve(xp.reshape(flat, (count, n, n)), (right / sigma)[:, :, None])
    return solutions[:, :, 0]


def _grams(backend: Backend, rows: Array, weights: Array) -> list[Array]:
    """List matrices that add up to `rowsᵀ diag(weights) rows` for each item. What all items share is formed once."""
    xp, shared = backend.xp, []
    if rows.ndim == 2:
        least = xp.min(weights, axis=0)
        shared, used = [(rows * least[:, None]).T @ rows], backend.positions(xp.max(weights, axis=0) > least)
        rows, weights = xp.take(rows, used, axis=0), xp.take(weights - least, used, axis=1)
    return [(rows * weights[:, :, None]).mT @ rows, *shared]


def by_conjugate_gradients(
    backend: Backend, metric: ItemMetric, terms: Terms, sigma: Array, right: Array, most: int
) -> tuple[Array, int]:
    """Also return the number of products, which is at most `most`.

    The preconditioner is the diagonal of the terms on x itself."""
    xp, fused = backend.xp, backend.fused_items
    on_x = (sigma * curvature.diagonal for matrix, curvature in terms if isinstance(matrix, Identity))
    diagonal = sum(on_x, 0 * right + metric.diagonal)

    def times(p: Array) -> Array:
        image = metric.times(p)
        for matrix, curvature in terms:
            q = matrix.products(p)
            image = image + sigma * matrix.transposed_products(
                curvature.times(q) if curvature.times else curvature.diagonal * q
            )
        return image

    d, residual, p = xp.zeros_like(right), xp.asarray(right, copy=True), right / diagonal
    (first,) = (size,) = fused(dot_pass, residual, p)
    for products in range(1, 1 + most):
        image = times(p)
        step = ratio(xp, size, fused(dot_pass, p, image)[0])
        before, (size,) = size, fused(_stepped, d, residual, p, image, step, diagonal, out=[d, residual])
        if (backend.reads_are_free or products % _PRODUCTS_A_READ == 0) and not xp.any(size > _RESIDUAL**2 * first):
            break
        fused(_conjugate, p, residual, diagonal, ratio(xp, size, before), out=[p])
    return d, products


def dot_pass(xp: Namespace, a: Array, b: Array) -> Pass:
    return (), (a * b,), ()


def _stepped(xp: Namespace, d: Array, residual: Array, p: Array, image: Array, step: Array, diagonal: Array) -> Pass:
    residual = residual - step * image
    return (d + step * p, residual), (residual * residual / diagonal,), ()


def _conjugate(xp: Namespace, p: Array, residual: Array, diagonal: Array, factor: Array) -> Pass:
    return (residual / diagonal + factor * p,), (), ()

"""One factorisation of the equations, which all items share. Nothing here is trusted: every answer is verified."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from gpuproj.backends.cpu.fill import estimated_fill
from gpuproj.backends.cpu.library import ScipyBackend
from gpuproj.backends.protocol import Backend
from gpuproj.helpers.arrays import HOST, Array, NativeArray, place_of, to_host
from gpuproj.run.settings import BATCH

# A direction with less than this part of the largest singular value is a redundant equation's, or rounding.
_REDUNDANT = 1e-11
# Added to the diagonal of E Eᵀ, so that redundant equations have pivots. Refinement takes out its effect.
_SHIFT, _MOST_REFINEMENTS, _REFINED = 1e-14, 5, 1e-10
# Random vectors beyond the dimension of the null space. With so many, they span it with a condition of about 100.
_SPARE_SAMPLES = 16
# The squared length of a sampled direction, beside the largest, below which it is only what refinement left.
_LEFT_OVER = 1e-10
# Nanoseconds on two cores. The SVD takes the first for each multiplication, and the second for each entry of V.
_SVD, _BASIS = 0.17, 15
# A sparse factor takes the first for each multiplication. The solves for a sample take the second for each entry of
# it, and a variable counts as the third number of entries.
_FACTOR, _SOLVE, _LINE = 0.3, 3, 10
# For each multiplication in the samples' Gram matrix, and in its eigenvectors.
_GRAM, _EIGENVALUES = 0.04, 0.15
# Entries of a factor, which then takes about 1 GB. The estimate can be so many times too high, as it is on power grids.
_MOST_FILL, _OVERESTIMATE = 2e7, 8
# A device gets the pseudo-inverse of sparse equations if it has at most so many entries, which take 400 MB.
_MOST_INVERSE = 5e7
# The host finds it in pieces of so many entries.
_PIECE = 2**20


class Equations(ABC):
    """For unit rows E. Arrays have a row for each item."""

    basis: NativeArray
    """On the host: orthonormal columns that span the null space."""
    item_time: float
    """The host's predicted nanoseconds for either call below, for each item."""

    @abstractmethod
    def least_step(self, residuals: Array) -> Array:
        """The shortest v with E v nearest to the residuals."""

    @abstractmethod
    def multipliers(self, g: Array) -> Array:
        """The shortest y with Eᵀy nearest to g."""


def factorised(E: NativeArray, other_rows: int, backend: Backend, precision: float, budget: float) -> Equations | None:
    """Factorise a CSR matrix on the host, whose entries are known to that precision.

    It returns `None` if that is predicted to take over `budget` nanoseconds, or if the null space is too large.
    """
    k, n = E.shape
    most = BATCH.most_reduced // (n + other_rows)
    if n - k > most:
        return None
    if not k:
        return _NoEquations(n)
    is_dense = n * n * k <= BATCH.dense_work or (
        E.nnz > BATCH.dense_share * k * n and n * n * k <= BATCH.most_dense_work
    )
    found: Equations | None = None
    if is_dense and _SVD * k * n * (min(k, n) + n) + _BASIS * n * n <= budget:
        found = _by_svd(E.toarray(), backend, max(_REDUNDANT, precision))
    elif not is_dense and np.sum(np.bincount(E.indices) ** 2.0) <= BATCH.most_normal_entries:
        found = _sparse_equations(E, most, backend, budget)
    return found if found is not None and found.basis.shape[1] <= most else None


def _sparse_equations(E: NativeArray, most: int, backend: Backend, budget: float) -> Equations | None:
    (k, n), normal = E.shape, (E @ E.T + _SHIFT * scipy.sparse.eye_array(E.shape[0])).tocsc()
    fill, samples = estimated_fill(normal), max(n - k, 0) + _SPARE_SAMPLES
    budget -= _FACTOR * fill.multiplications
    if fill.entries > _MOST_FILL or _sampling_time(samples, n, fill.entries / _OVERESTIMATE) > budget:
        return None
    factor = scipy.sparse.linalg.splu(normal, "MMD_AT_PLUS_A", 0.0)
    found = _SparseEquations(E, factor, backend)
    # Redundant equations make the null space larger than their number says.
    while (budget := budget - _sampling_time(samples, n, factor.nnz / 2)) >= 0:
        if found.sample_null_space(samples):
            fits = k * n <= _MOST_INVERSE and n * found.item_time <= budget
            return found.inverted(backend) if fits and not backend.reads_are_free else found
        if samples > most:
            break
        samples *= 2
    return None


def _sampling_time(samples: int, n: int, fill: float) -> float:
    return samples * (_SOLVE * (fill + _LINE * n) + samples * (_GRAM * n + _EIGENVALUES * samples))


class _NoEquations(Equations):
    """A dense metric needs a basis all the same."""

    def __init__(self, n: int) -> None:
        self.basis, self.item_time = np.eye(n), 0.0

    def least_step(self, residuals: Array) -> Array:
        place = place_of(residuals)
        return place.full((residuals.shape[0], len(self.basis)), 0, residuals.dtype)

    def multipliers(self, g: Array) -> Array:
        return g[:, :0]


def _by_svd(E: NativeArray, backend: Backend, redundant: float) -> Equations:
    U, values, V = np.linalg.svd(E, full_matrices=E.shape[0] < E.shape[1])
    rank = np.count_nonzero(values > redundant * values[0])
    return _DenseEquations(backend, backend.place.put(U[:, :rank] / values[:rank] @ V[:rank]), V[rank:].T)


class _DenseEquations(Equations):
    def __init__(self, backend: Backend, inverse: Array, basis: NativeArray) -> None:
        """`inverse` is the transpose of the pseudo-inverse."""
        self._multiply, self._inverse, self.basis = backend.multiply, inverse, basis
        self.item_time = _GRAM * inverse.shape[0] * inverse.shape[1] if place_of(inverse) is HOST else 0.0

    def least_step(self, residuals: Array) -> Array:
        return self._multiply(residuals, self._inverse)

    def multipliers(self, g: Array) -> Array:
        return self._multiply(g, self._inverse.T)


class _SparseEquations(Equations):
    """Its factor is on the host. A device that has no room for the inverse sends it the residuals once a round."""

    def __init__(self, E: NativeArray, factor: Any, backend: Backend) -> None:
        host = backend if isinstance(backend, ScipyBackend) else ScipyBackend()
        self._E, self._place, self._solve = host.matrix(E, np.float64), backend.place, host.substitution(factor)
        self.item_time = _SOLVE * (factor.nnz / 2 + _LINE * E.shape[1])

    def sample_null_space(self, samples: int) -> bool:
        """Set the basis from so many random vectors, and say whether they were enough."""
        n = self._E.shape[1]
        vectors = np.random.default_rng(0).random((samples, n)) - 0.5
        vectors -= self._refined(0.0, vectors)[1]
        squares, directions = np.linalg.eigh(vectors @ vectors.T)
        is_kept = squares > _LEFT_OVER * n
        self.basis = vectors.T @ (directions[:, is_kept] / np.sqrt(squares[is_kept]))
        return bool(np.count_nonzero(~is_kept) >= _SPARE_SAMPLES // 2)

    def inverted(self, backend: Backend) -> Equations:
        """Return the same with a dense pseudo-inverse at the backend's place."""
        n = self._E.shape[1]
        rows = max(1, _PIECE // n)
        # By the multipliers of each variable, since redundant equations cannot meet each side by itself.
        units: Iterator[Any] = (np.eye(min(rows, n - first), n, first) for first in range(0, n, rows))
        return _DenseEquations(backend, self._place.xp.concat(list(map(self.multipliers, units))).T, self.basis)

    def _refined(self, sides: NativeArray, g: NativeArray) -> tuple[NativeArray, NativeArray]:
        """y and Eᵀy with E (Eᵀy − g) = sides, by the corrected normal equations. `None` for g is zero."""
        E: Any = self._E
        y = self._solve(sides if g is None else sides + E.products(g))
        image = E.transposed_products(y)
        for _ in range(_MOST_REFINEMENTS):
            change = self._solve(sides + E.products(-image if g is None else g - image))
            y += change
            image += (step := E.transposed_products(change))
            # The next step would be about this part of this one.
            if np.einsum("ij,ij", step, step) <= _REFINED * np.einsum("ij,ij", image, image):
                break
        return y, image

    def least_step(self, residuals: Array) -> Array:
        step: Array = self._place.put(self._refined(to_host(residuals), None)[1])
        return step

    def multipliers(self, g: Array) -> Array:
        y: Array = self._place.put(self._refined(0.0, to_host(g))[0])
        return y

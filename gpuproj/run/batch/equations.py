"""One factorisation of the equations, which all items share. Nothing here is trusted: every answer is verified."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from gpuproj.backends.cpu.library import ScipyBackend
from gpuproj.backends.protocol import Backend
from gpuproj.helpers.arrays import Array, NativeArray, Place, to_host
from gpuproj.run.settings import BATCH

# A direction with less than this part of the largest singular value is a redundant equation's, or rounding.
_REDUNDANT = 1e-11
# Added to the diagonal of E Eᵀ, so that redundant equations have pivots. Refinement takes out its effect.
_SHIFT, _MOST_REFINEMENTS, _REFINED = 1e-14, 5, 1e-10
# Random vectors beyond the dimension of the null space. With so many, they span it with a condition of about 100.
_SPARE_SAMPLES = 16
# The squared length of a sampled direction, beside the largest, below which it is only what refinement left.
_LEFT_OVER = 1e-10


class Equations(ABC):
    """For unit rows E. Arrays have a row for each item."""

    basis: NativeArray
    """On the host: orthonormal columns that span the null space."""

    @abstractmethod
    def least_step(self, residuals: Array) -> Array:
        """The shortest v with E v nearest to the residuals."""

    @abstractmethod
    def multipliers(self, g: Array) -> Array:
        """The shortest y with Eᵀy nearest to g."""


def factorised(E: NativeArray, other_rows: int, backend: Backend) -> Equations | None:
    """For a CSR matrix on the host. `None` if that is not cheap, or if its null space is too large."""
    k, n = E.shape
    most = BATCH.most_reduced // (n + other_rows)
    if n - k > most:
        return None
    if n * n * k <= BATCH.dense_work or (E.nnz > BATCH.dense_share * k * n and n * n * k <= BATCH.most_dense_work):
        found: Equations = _DenseEquations(E.toarray(), backend.place)
    elif np.sum(np.bincount(E.indices) ** 2.0) <= BATCH.most_normal_entries:
        found = _SparseEquations(E, most, backend)
    else:
        return None
    return found if found.basis.shape[1] <= most else None


class _DenseEquations(Equations):
    def __init__(self, E: NativeArray, place: Place) -> None:
        U, values, V = np.linalg.svd(E, full_matrices=E.shape[0] < E.shape[1])
        rank = np.count_nonzero(values > _REDUNDANT * values[0])
        self.basis = V[rank:].T
        self._inverse: Array = place.put(U[:, :rank] / values[:rank] @ V[:rank])

    def least_step(self, residuals: Array) -> Array:
        return residuals @ self._inverse

    def multipliers(self, g: Array) -> Array:
        return g @ self._inverse.T


class _SparseEquations(Equations):
    """Its factor is on the host, so a device sends it a chunk's residuals once, and the multipliers' once a round."""

    def __init__(self, E: NativeArray, most: int, backend: Backend) -> None:
        (k, n), host = E.shape, backend if isinstance(backend, ScipyBackend) else ScipyBackend()
        normal = (E @ E.T + _SHIFT * scipy.sparse.eye_array(k)).tocsc()
        self._E, self._place = host.matrix(E, np.float64), backend.place
        self._solve = host.substitution(scipy.sparse.linalg.splu(normal, "MMD_AT_PLUS_A", 0.0))
        samples, random = max(n - k, 0) + _SPARE_SAMPLES, np.random.default_rng(0)
        while True:
            vectors = random.random((samples, n)) - 0.5
            vectors -= self._refined(0.0, vectors)[1]
            squares, directions = np.linalg.eigh(vectors @ vectors.T)
            is_kept = squares > _LEFT_OVER * n
            # Redundant equations make the null space larger than their number says.
            if np.count_nonzero(~is_kept) >= _SPARE_SAMPLES // 2 or samples > most:
                break
            samples *= 2
        self.basis = vectors.T @ (directions[:, is_kept] / np.sqrt(squares[is_kept]))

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

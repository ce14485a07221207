"""The eigenvalues of a stack of symmetric matrices, and what follows from them: the projection and its derivative."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpuproj.geometry.curvature import CurvatureMap
from gpuproj.geometry.primitives import Primitives
from gpuproj.geometry.projection import ByFunction
from gpuproj.geometry.runs import Runs
from gpuproj.helpers.arrays import Array, Namespace, along_rows, ratio

_NEGLIGIBLE = 1e-37


def symmetric_part(matrices: Array) -> Array:
    half = matrices / 2
    return half + half.mT


def diagonals(backend: Primitives, matrices: Array) -> Array:
    order = matrices.shape[1]
    return backend.xp.reshape(matrices, (-1, order * order))[:, :: order + 1]


def tamed(xp: Namespace, matrices: Array) -> Array:
    """Put zeros for what has overflowed, and for what is negligible beside 1. LAPACK would raise an error for those."""
    sizes = xp.abs(matrices)
    return xp.where((sizes > _NEGLIGIBLE) & (sizes < math.inf), matrices, 0.0)


class Spectrum(NamedTuple):
    """Each matrix is `vectors · diag(values) · vectorsᵀ`, with ascending values."""

    xp: Namespace
    values: Array
    vectors: Array
    negative: int
    positive: int
    """The most that any of the matrices has of each."""

    @classmethod
    def of(cls, backend: Primitives, matrices: Array) -> "Spectrum":
        """Decompose the symmetric parts. It makes the host wait."""
        xp = backend.xp
        symmetric = symmetric_part(matrices)
        sizes = along_rows(xp.max, xp.reshape(xp.abs(symmetric), (matrices.shape[0], -1)))[:, None]
        symmetric = tamed(xp, ratio(xp, symmetric, sizes[:, :, None]))
        values, vectors = xp.linalg.eigh(symmetric)
        values = sizes * values
        counts = (xp.count_nonzero(each) for each in (xp.min(values, axis=0) < 0, xp.max(values, axis=0) > 0))
        negative, positive = map(int, backend.read(*counts))
        return cls(xp, values, vectors, negative, positive)

    def negative_part(self) -> Array:
        """Return the matrices with the sizes of only the negative eigenvalues. As Gram matrices they round well."""
        xp, count = self.xp, max(1, self.negative)
        factors = self.vectors[..., :count] * xp.sqrt(xp.maximum(-self.values[:, None, :count], 0.0))
        return symmetric_part(factors @ factors.mT)

    def weighted(self, weights: Callable[[Array, Array], Array], chosen: slice) -> Callable[[Array], Array]:
        """Make the map that multiplies entry (i, j) of a symmetric matrix in this basis by `weights(λ_i, λ_j)`.

        The weight has to be zero unless i or j is `chosen`. The work is in proportion to their number.
        """
        vectors, some = self.vectors, self.vectors[..., chosen]
        table = weights(self.values[:, chosen, None], self.values[:, None, :])
        # These come back twice, with the transpose.
        table[..., chosen] = table[..., chosen] / 2

        def times(matrices: Array) -> Array:
            half = some @ ((table * (some.mT @ matrices @ vectors)) @ vectors.mT)
            return half + half.mT

        return times


class Spectra:
    """It remembers the latest decomposition, since a comparison costs next to nothing beside one."""

    def __init__(self, backend: Primitives, order: int) -> None:
        self._backend, self.order = backend, order
        self._latest: tuple[Array, Spectrum] | None = None

    def matrices(self, v: Array) -> Array:
        return self._backend.xp.reshape(v, (-1, self.order, self.order))

    def of(self, v: Array) -> Spectrum:
        backend, xp = self._backend, self._backend.xp
        if self._latest is None or not backend.read(xp.all(v == self._latest[0]))[0]:
            # The old one's memory is free for the new one.
            self._latest = None
            spectrum = Spectrum.of(backend, self.matrices(v))
            self._latest = xp.asarray(v, copy=True), spectrum
        return self._latest[1]


class OntoSemidefinite(ByFunction):
    is_costly, suits_a_factor = True, False

    def __init__(self, runs: Runs, center: Array | None, spectra: Spectra) -> None:
        super().__init__(runs, self._move_and_excess, center)
        self._spectra = spectra

    def _move_and_excess(self, v: Array) -> tuple[Array, Array]:
        move = self.moves(v)
        return move, self.xp.abs(move)

    def moves(self, v: Array) -> Array:
        matrices = self._spectra.matrices(v)
        return self.xp.reshape(self._spectra.of(v).negative_part() + (matrices.mT - matrices) / 2, (-1,))

    def has_curvature(self, v: Array) -> bool:
        return True

    def curvature_map(self, v: Array) -> CurvatureMap:
        """In the basis of the eigenvectors it is diagonal (Qi and Sun, SIAM J. Matrix Anal. Appl. 28, 2006)."""
        xp, spectrum, order = self.xp, self._spectra.of(v), self._spectra.order

        def share(sign: float) -> Callable[[Array, Array], Array]:
            """That of the eigenvalues with this sign, in the sizes of each pair."""
            return lambda a, b: ratio(xp, xp.maximum(sign * a, 0.0) + xp.maximum(sign * b, 0.0), xp.abs(a) + xp.abs(b))

        by_negative = spectrum.negative <= spectrum.positive
        if by_negative:
            weighted = spectrum.weighted(share(-1), slice(0, max(1, spectrum.negative)))
        else:
            weighted = spectrum.weighted(share(1), slice(order - max(1, spectrum.positive), order))

        def times(w: Array) -> Array:
            matrices = self._spectra.matrices(w)
            symmetric = symmetric_part(matrices)
            kept = symmetric - weighted(symmetric) if by_negative else weighted(symmetric)
            return xp.reshape(matrices - kept, (-1,))

        squares = spectrum.vectors * spectrum.vectors
        diagonal = squares @ share(-1)(spectrum.values[:, :, None], spectrum.values[:, None, :]) @ squares.mT
        return CurvatureMap(xp.reshape(diagonal, (-1,)), times)

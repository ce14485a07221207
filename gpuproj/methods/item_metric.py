"""The matrix M of a batch's distance, ½ (x − point)ᵀ M (x − point)."""

from typing import NamedTuple

from gpuproj.helpers.arrays import Array, Namespace, Operand, along_rows, of_items, place_of, ratio

# With a diagonal of ones, an eigenvalue below this part of the largest may be nothing but rounding.
_LEAST_EIGENVALUE = 1e-14


class ItemMetric(NamedTuple):
    """Its functions take a row for each item."""

    diagonal: Operand = 1.0
    """A number, a vector that all items share, or a row for each."""
    matrix: Array | None = None
    root: Array | None = None
    """Unless M is its diagonal: M itself, and R with R Rᵀ = M⁻¹."""

    @classmethod
    def of_matrix(cls, xp: Namespace, matrix: Array) -> "ItemMetric | None":
        """Return it for a symmetric matrix, or `None` if that is not positive definite."""
        diagonal = diagonal_of(xp, matrix)
        root, least = inverse_root(xp, matrix)
        return cls(diagonal, matrix, root) if bool((least > _LEAST_EIGENVALUE) & xp.all(diagonal > 0)) else None

    @property
    def is_euclidean(self) -> bool:
        return isinstance(self.diagonal, float)

    @property
    def is_shared(self) -> bool:
        return getattr(self.diagonal, "ndim", 0) < 2

    def times(self, d: Array) -> Array:
        if self.matrix is not None:
            return d @ self.matrix
        return d if self.is_euclidean else d * self.diagonal

    def solved(self, g: Array) -> Array:
        if self.root is not None:
            return (g @ self.root) @ self.root.T
        return g if self.is_euclidean else g / self.diagonal

    def mean(self, xp: Namespace, like: Array) -> Array:
        """Return the geometric mean of each item's diagonal, as a column."""
        zeros = xp.zeros_like(like[:, :1])
        if isinstance(self.diagonal, float):
            return zeros + self.diagonal
        return zeros + xp.reshape(xp.exp(along_rows(xp.sum, xp.log(self.diagonal)) / like.shape[1]), (-1, 1))

    def taken(self, xp: Namespace, chosen: Array) -> "ItemMetric":
        return self._replace(diagonal=of_items(xp, self.diagonal, chosen))


def diagonal_of(xp: Namespace, matrix: Array) -> Array:
    return xp.take(xp.reshape(matrix, (-1,)), place_of(matrix).arange(matrix.shape[0]) * (matrix.shape[0] + 1))


def inverse_root(xp: Namespace, matrix: Array) -> tuple[Array, Array]:
    """Return R with R Rᵀ = matrix⁻¹, and the least eigenvalue over the largest. Both ignore the variables' units."""
    scale = ratio(xp, 1.0, xp.sqrt(xp.abs(diagonal_of(xp, matrix))))
    values, vectors = xp.linalg.eigh(scale[:, None] * matrix * scale)
    return scale[:, None] * vectors * ratio(xp, 1.0, xp.sqrt(xp.abs(values))), ratio(xp, values[0], values[-1])

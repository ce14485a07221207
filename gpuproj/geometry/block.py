"""What a set and a term have in common once they are on a backend."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Self

from gpuproj.geometry.conic import Conic
from gpuproj.geometry.curvature import Groups
from gpuproj.geometry.metric import Metric
from gpuproj.geometry.primitives import LinearMap, Primitives
from gpuproj.geometry.runs import Runs
from gpuproj.geometry.stacking import Group
from gpuproj.helpers.arrays import Array, NativeArray, Operand


class Block(ABC):
    """A function h of `z = matrix @ x`: a term, or zero within a set and infinite outside it.

    Its multipliers u satisfy `h(z) >= uᵀz − Σ support(u)` for every z, so a proof treats sets and terms alike.
    One block stands for all of the user's sets or terms of one kind. Each of those is one of its `parts`.
    """

    positions: Sequence[int] = ()
    """Where each part comes among the user's sets, or among the user's terms."""
    group: Group
    """What it was placed from."""
    shows_units = True
    """Whether the size of each column of the matrix goes with the unit of that variable alone."""
    has_conic_form = False
    has_many_cones = False
    """Whether that form has an exponential or a power cone for about each row, which makes it costly."""
    dense_blocks: Sequence[int] = ()
    """The rows of each cone of that form which an interior-point method keeps a dense square for."""
    has_faces = False
    """Whether the multipliers are limited by more than their signs."""
    faces: Groups | None = None
    """If those limits are curved: the groups of multipliers that have one each."""
    has_metric = False
    """Whether it knows those limits by a formula. Otherwise a repair finds them by differences."""
    is_function = False
    """Whether it is a user's function of x, which stands in a proof as its tangent at some point."""

    def __init__(self, backend: Primitives, matrix: LinearMap, parts: Runs | None = None) -> None:
        self.backend, self.xp, self.matrix = backend, backend.xp, matrix
        self.parts = parts or Runs(backend, [matrix.shape[0]])

    @abstractmethod
    def support(self, u: Array) -> Array:
        """Return numbers that add up to the convex conjugate of h at u, which has to be `admissible`."""

    def admissible(self, u: Array) -> Array:
        """Return the nearest multipliers at which the conjugate is finite."""
        return u

    def change_sizes(self, u: Array) -> Array:
        """Return what a repair measures the change of each multiplier against."""
        return self.xp.abs(u)

    def metric(self, u: Array) -> Metric:
        """Say how a repair may change these admissible multipliers, if it `has_metric`."""
        raise NotImplementedError

    def inwards(self, u: Array) -> Array:
        """Return a direction with entries of at most 1 that leads from these multipliers to better conditioned ones."""
        return 0 * u

    def linearised(self, x: Array) -> Self:
        """Return it with its tangent at x, if it `is_function`."""
        return self

    def conic_form(self) -> Conic:
        """Describe h for an interior-point method, if it `has_conic_form`."""
        raise NotImplementedError

    @cached_property
    def row_norms(self) -> Array:
        return self.matrix.row_norms()

    @cached_property
    def weights(self) -> Operand:
        """The weights of squared distances in z, with which a typical row of each part counts as a unit row."""
        return self.parts.on_all_axes(self.parts.each(1 / self._mean_squares, self.matrix.dtype))

    @cached_property
    def root_weights(self) -> Operand:
        return self.weights**0.5

    @cached_property
    def column_squares(self) -> Array:
        """The diagonal of `matrixᵀ diag(weights) matrix`."""
        return self.matrix.column_squares(self._full(0) + self.weights)

    @cached_property
    def _mean_squares(self) -> NativeArray:
        return self.parts.mean_squares(self.matrix)

    def _full(self, value: float) -> Array:
        """Return a vector with that value for each row."""
        return self.backend.place.full(self.matrix.shape[0], value, self.matrix.dtype)

"""Rows and sets as one linear map, whose multipliers are one flat vector."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from gpuproj.constraints import PlacedSet
from gpuproj.helpers.arrays import Array
from gpuproj.methods.rows import Rows, all_rows
from gpuproj.methods.system import System


def magnitudes(xp: Any, values: Array) -> Array:
    return xp.abs(values)


class Stack:
    """Like the rows, each set's map is scaled so that a typical row of it has length 1."""

    def __init__(self, system: System, rows: Rows | None = None) -> None:
        self.system, self.rows, self.sets = system, rows or all_rows(system), system.sets
        self._roots = [each.weights**0.5 for each in self.sets]

    def split(self, y: Array) -> tuple[Array, list[Array]]:
        """The multipliers of the unit rows, and those of each set in its own units."""
        parts, start = [], self.rows.matrix.shape[0]
        for each, root in zip(self.sets, self._roots, strict=True):
            parts.append(root * y[start : start + each.matrix.shape[0]])
            start += each.matrix.shape[0]
        return y[: self.rows.matrix.shape[0]], parts

    def join(self, of_rows: Array, of_sets: Sequence[Array]) -> Array:
        parts = [y / root for y, root in zip(of_sets, self._roots, strict=True)]
        return self.system.xp.concat([of_rows, *parts]) if parts else of_rows

    def product(self, x: Array) -> Array:
        return self.join(self.rows.matrix.product(x), [each.weights * each.matrix.product(x) for each in self.sets])

    def transposed(self, y: Array) -> Array:
        """Over all processes."""
        of_rows, of_sets = self.split(y)
        shares = (each.matrix.transposed(own) for each, own in zip(self.sets, of_sets, strict=True))
        return self.system.backend.total(sum(shares, self.rows.matrix.transposed(of_rows)))[0]

    def support(self, y: Array) -> Array:
        """Terms that add up to the most that yᵀ(stack @ x) can be at a solution."""
        xp, (of_rows, of_sets) = self.system.xp, self.split(y)
        terms = of_rows * xp.where(of_rows > 0, self.rows.upper, xp.where(of_rows < 0, self.rows.lower, 0.0))
        return (
            xp.concat([terms, *(each.support(own) for each, own in zip(self.sets, of_sets, strict=True))])
            if self.sets
            else terms
        )

    def admissible(self, y: Array) -> Array:
        of_rows, of_sets = self.split(y)
        return self.join(of_rows, [each.admissible(own) for each, own in zip(self.sets, of_sets, strict=True)])

    def squares(self, y: Array) -> Array:
        """Σ y_i² / weight_i"""
        weights, m = self.rows.weights, self.rows.matrix.shape[0]
        return self.system.backend.dot(y, y if weights is None else self.system.xp.concat([y[:m] / weights, y[m:]]))

    @cached_property
    def is_stored(self) -> bool:
        """Whether every map has entries. It is the same on all processes."""
        sets = (each for each in self.system.convex if isinstance(each, PlacedSet))
        return self.rows.matrix.has_rows and all(each.matrix.has_rows for each in sets)

    @cached_property
    def _maps(self) -> list[Any]:
        maps = self.rows.matrix, *(each.matrix for each in self.sets)
        return [matrix.mapped(magnitudes) if matrix.has_rows else matrix for matrix in maps]

    def reach(self, y: Array) -> tuple[Array, Array]:
        """Σ_i |a_ij y_i| for each column, from below and from above. For stored matrices the two are the same."""
        xp, (of_rows, of_sets) = self.system.xp, self.split(y)
        shares = [
            matrix.transposed(xp.abs(own)) if matrix.has_rows else matrix.least_reach(own)
            for matrix, own in zip(self._maps, [of_rows, *of_sets], strict=True)
        ]
        least = self.system.backend.total(sum(shares[1:], shares[0]))[0]
        if self.is_stored:
            return least, least
        most = self.reach_by_norms(y)[1]
        return xp.minimum(least, most), xp.maximum(least, most)

    def reach_by_norms(self, y: Array) -> tuple[Array, Array]:
        """The bound of Cauchy and Schwarz in place of `reach`. It needs no product, but one huge entry fools it."""
        system = self.system
        reach = system.column_norms * system.xp.sqrt(system.backend.total(sums=[system.backend.dot(y, y)])[1][0])
        return reach, reach

"""Rows, sets and terms as one linear map, whose multipliers are one flat vector."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from gpuproj.geometry.block import Block
from gpuproj.geometry.primitives import absolute
from gpuproj.helpers.arrays import Array, Operand
from gpuproj.methods.rows import Rows, all_rows, some_rows
from gpuproj.methods.system import System
from gpuproj.objectives import PlacedTerm


class Stack:
    """The rows, and then a block for each set. Like the rows, a set's map is scaled to a typical row of length 1.

    `with_terms`, each term of the objective that has a map is a block too, as it is.
    """

    def __init__(self, system: System, rows: Rows | None = None, *, with_terms: bool = False) -> None:
        self.system, self.rows, self.sets, self._with_terms = system, rows or all_rows(system), system.sets, with_terms
        self.terms = [term for term in system.own_terms if with_terms and term.has_map]
        self.blocks: list[Block] = [*self.sets, *self.terms]
        self.roots = [*(each.root_weights for each in self.sets), *[1.0] * len(self.terms)]

    def full(self, value: float) -> Array:
        """Return multipliers that all have this value."""
        size = self.rows.matrix.shape[0] + sum(each.matrix.shape[0] for each in self.blocks)
        return self.system.backend.place.full(size, value, self.system.matrix.dtype)

    def of_terms(self, y: Array) -> list[tuple[PlacedTerm, Array]]:
        """Pair each term with its multipliers."""
        return list(zip(self.terms, self.cut(y)[1][len(self.sets) :], strict=True))

    def split(self, y: Array) -> tuple[Array, list[Array]]:
        """The multipliers of the unit rows, and those of each block in its own units."""
        of_rows, parts = self.cut(y)
        return of_rows, [part if _is_one(root) else root * part for root, part in zip(self.roots, parts, strict=True)]

    def cut(self, vector: Array) -> tuple[Array, list[Array]]:
        """`split` with no change of units."""
        parts, start = [], self.rows.matrix.shape[0]
        for each in self.blocks:
            parts.append(vector[start : start + each.matrix.shape[0]])
            start += each.matrix.shape[0]
        return vector[: self.rows.matrix.shape[0]], parts

    def join(self, of_rows: Array, of_blocks: Sequence[Array]) -> Array:
        parts = [y if _is_one(root) else y / root for y, root in zip(of_blocks, self.roots, strict=True)]
        return self.system.xp.concat([of_rows, *parts]) if parts else of_rows

    def on_support(self, y: Array) -> tuple["Stack", Array]:
        """Return the stack of only the rows that have a multiplier, and y on those."""
        system, xp, (of_rows, parts) = self.system, self.system.xp, self.cut(y)
        if not system.matrix.has_rows:
            return self, y
        used = of_rows != 0
        sizes = xp.count_nonzero(used), xp.sum(xp.where(used, system.matrix.lengths, 0), dtype=xp.int64)
        count, entries = map(int, system.backend.read(*sizes))
        if count == of_rows.shape[0]:
            return self, y
        rows = some_rows(system, used, count, entries)
        assert rows.chosen is not None
        return Stack(system, rows, with_terms=self._with_terms), xp.concat([xp.take(of_rows, rows.chosen), *parts])

    def on_all_rows(self, vector: Array) -> Array:
        """Fill in zeros for the rows that this stack leaves out."""
        if self.rows.member is None:
            return vector
        of_rows, parts = self.cut(vector)
        return self.system.xp.concat([self.system.backend.expand(of_rows, self.rows.member), *parts])

    def product(self, x: Array) -> Array:
        parts = [root * each.matrix.product(x) for each, root in zip(self.blocks, self.roots, strict=True)]
        return self.system.xp.concat([self.rows.matrix.product(x), *parts]) if parts else self.rows.matrix.product(x)

    def transposed(self, y: Array) -> Array:
        """Multiply y by the transpose, over all processes."""
        of_rows, of_blocks = self.split(y)
        shares = (each.matrix.transposed(own) for each, own in zip(self.blocks, of_blocks, strict=True))
        return self.system.backend.total(sum(shares, self.rows.matrix.transposed(of_rows)))[0]

    def support(self, y: Array) -> Array:
        """Terms that add up to the most that yᵀ(stack @ x), less the terms' values, can be at a solution."""
        xp, (of_rows, of_blocks) = self.system.xp, self.split(y)
        terms = of_rows * xp.where(of_rows > 0, self.rows.upper, xp.where(of_rows < 0, self.rows.lower, 0.0))
        others = [each.support(own) for each, own in zip(self.blocks, of_blocks, strict=True)]
        return xp.concat([terms, *others]) if others else terms

    def admissible(self, y: Array) -> Array:
        of_rows, of_blocks = self.split(y)
        return self.join(of_rows, [each.admissible(own) for each, own in zip(self.blocks, of_blocks, strict=True)])

    def change_sizes(self, y: Array) -> Array:
        """Return what a repair measures each change against: the multiplier itself, unless its block knows better."""
        xp, (of_rows, parts) = self.system.xp, self.cut(y)
        of_blocks = (each.change_sizes(own) for each, own in zip(self.blocks, parts, strict=True))
        return xp.concat([xp.abs(of_rows), *of_blocks])

    def squares(self, y: Array) -> Array:
        """Σ y_i² / weight_i"""
        weights, m = self.rows.weights, self.rows.matrix.shape[0]
        return self.system.backend.dot(y, y if weights is None else self.system.xp.concat([y[:m] / weights, y[m:]]))

    @cached_property
    def is_stored(self) -> bool:
        """Whether every map has entries. It is the same on all processes."""
        blocks = self.system.blocks if self._with_terms else self.system.all_sets
        return self.rows.matrix.has_rows and all(each.matrix.has_rows for each in blocks)

    @cached_property
    def _maps(self) -> list[Any]:
        maps = self.rows.matrix, *(each.matrix for each in self.blocks)
        return [absolute(matrix) if matrix.has_rows else matrix for matrix in maps]

    def reach(self, y: Array) -> tuple[Array, Array]:
        """Σ_i |a_ij y_i| for each column, from below and from above. For stored matrices the two are the same."""
        xp, (of_rows, of_blocks) = self.system.xp, self.split(y)
        shares = [
            matrix.transposed(xp.abs(own)) if matrix.has_rows else matrix.least_reach(own)
            for matrix, own in zip(self._maps, [of_rows, *of_blocks], strict=True)
        ]
        least = self.system.backend.total(sum(shares[1:], shares[0]))[0]
        if self.is_stored:
            return least, least
        most = self.reach_by_norms(y)[1]
        return xp.minimum(least, most), xp.maximum(least, most)

    def reach_by_norms(self, y: Array) -> tuple[Array, Array]:
        """The bound of Cauchy and Schwarz in place of `reach`. It needs no product, but one huge entry fools it."""
        system, xp, dot = self.system, self.system.xp, self.system.backend.dot
        of_terms = self.of_terms(y)
        y = y[: y.shape[0] - sum(u.shape[0] for _, u in of_terms)]
        reach = system.column_norms * xp.sqrt(system.backend.total(sums=[dot(y, y)])[1][0])
        if self._with_terms:
            reach = reach + system.over_terms(term.column_norms * xp.sqrt(dot(u, u)) for term, u in of_terms)
        return reach, reach


def _is_one(root: Operand) -> bool:
    return type(root) is float and root == 1

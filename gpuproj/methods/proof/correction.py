"""The least change to multipliers that cancels chosen columns. Certificates and bounds get their digits from it."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from gpuproj.backends.protocol import HessianTerm, LinearSolver, Matrix, gram_of
from gpuproj.geometry.block import Block
from gpuproj.geometry.metric import Metric
from gpuproj.helpers.arrays import Array, Namespace, largest, ratio
from gpuproj.methods.stack import Stack

# A column that is this near to pointing at an infinite bound is cancelled too, or the correction might tip it over.
NEARLY_WRONG = 1e-6
# A multiplier that a correction shrinks to this part was on its way to zero.
_VANISHED = 1e-7
# So is one that is left with this part of what its changes are measured against.
_NOISE = 1e-14
# Along a curved boundary, one correction aims to leave between these parts of the residual.
_MOST_GAIN, _LEAST_GAIN = 1e-8, 1e-2
_STEPS_BETWEEN_LOOKS = 10
# The relative step of the differences that find a face. Rounding and curvature then each leave a small error.
DIFFERENCE = 1e-6
# Added to the diagonal of the normal equations, as a part of it. The larger serve if rounding spoils the factor.
_DAMPINGS = (1e-14, 1e-11, 1e-8)
# The most directions to keep with a factor. Without faces, three or four are enough.
_DIRECTIONS = 30
# The search with a factor ends at a step that leaves this part of the squared residual.
_STAGNANT = 0.99


class Change(NamedTuple):
    y: Array
    """The corrected multipliers, which may need to be made admissible."""
    steps: int
    left: float
    """The largest weighted residual, as the iteration saw it."""


class Aim(NamedTuple):
    weights: Array
    enough: float
    """The weighted residual to stop at."""
    part: float
    """The largest weighted residual now, over the largest as a part of its column's size."""


class Correction:
    """Each change is measured against its multiplier. So zeros stay, and no scaling of rows or columns matters.

    Multipliers at the edge of those that their set or term allows move only along that edge: always if the block has a
    formula for that, and otherwise only `on_faces`, where differences find it.
    """

    def __init__(self, stack: Stack, y: Array, *, on_faces: bool = False, sizes: Array | None = None) -> None:
        """With `sizes`, changes are measured against those."""
        self._stack, self._y, self._system, self._xp = stack, y, stack.system, stack.system.xp
        self._is_probed = [on_faces and each.has_faces and not each.has_metric for each in stack.blocks]
        self._sizes, self._normal = stack.change_sizes(y) if sizes is None else sizes, self._xp.zeros_like(y)
        if any(self._is_probed):
            # Uneven, so that it is normal to no curved face.
            probe = y * (1 + self._xp.astype(self._system.backend.place.arange(y.shape[0]), y.dtype) / y.shape[0])
            along, noise = self._along_faces(probe), DIFFERENCE**1.5 * self._sizes
            self._sizes = self._xp.where(self._xp.abs(along) <= noise, 0.0, self._sizes)
            self._normal = self._xp.where(self._xp.abs(probe - along) <= noise, 0.0, probe - along)

    def aim(self, g: Array, sizes: Array, chosen: Array, enough: float) -> Aim:
        """Say how to take the chosen columns of g to within `enough` of their `sizes`.

        Where a small multiplier may change by far more than itself, its column has to count for that much less. And
        along a curved boundary, a change misses by about its square anyway.
        """
        stack, xp = self._stack, self._xp
        if not any(each.has_metric for each in self._system.all_sets):
            return Aim(xp.where(chosen, ratio(xp, 1.0, sizes), 0.0), enough, 1.0)
        weights = xp.where(chosen, ratio(xp, 1.0, xp.maximum(sizes, stack.reach(self._sizes)[0])), 0.0)
        is_off = chosen & (xp.abs(g) > enough * sizes)
        worst, own, least = self._system.backend.read(
            xp.max(xp.abs(weights * g)),
            xp.max(xp.where(chosen, ratio(xp, xp.abs(g), sizes), 0.0)),
            xp.min(xp.where(is_off, weights * sizes, 1.0)),
        )
        enough *= max(least, _NOISE)
        if self._system.has_costly_sets:
            enough = max(enough, _MOST_GAIN * worst, min(worst, _LEAST_GAIN) * worst)
        return Aim(weights, enough, worst / own if own else 1.0)

    def by_iteration(self, g: Array, weights: Array, enough: float, steps: float) -> Change:
        """Take `weights * g` to within `enough` of zero, by conjugate gradients on the least squares (CGLS)."""
        found = self._least_squares(g, weights, enough, steps)
        return found._replace(y=self._changed(found.y))

    def _least_squares(self, g: Array, weights: Array, enough: float, steps: float) -> Change:
        """Return what to add to the multipliers, in place of the sum."""
        stack, backend, xp = self._stack, self._system.backend, self._xp
        total, change, r = xp.zeros_like(self._y), xp.zeros_like(self._y), -weights * g
        squares_before, step, left = backend.place.full((), 0, r.dtype)[()], 0, math.inf
        while step < steps:
            step += 1
            z = self._along_faces(stack.product(weights * r))
            steepest = self._weighted(z)
            (squares,) = backend.total(sums=[backend.dot(z, steepest)])[1]
            change = backend.elementwise(_conjugate, self._along_faces(steepest), squares, squares_before, change)
            q, squares_before = weights * stack.transposed(change), squares
            length = ratio(xp, backend.dot(q, r), backend.dot(q, q))
            total, r = total + length * change, r - length * q
            # Small systems are solved in a few steps, after which further ones would only stir the rounding.
            if step % _STEPS_BETWEEN_LOOKS == 0 or step < _STEPS_BETWEEN_LOOKS:
                (left,) = backend.read(xp.max(xp.abs(r)))
                if backend.anywhere(self._system.goal.is_overdue()):
                    step = math.ceil(steps)
                if not left > enough:
                    break
        return Change(total, step, left)

    def by_factor(self, g: Array, weights: Array, enough: float, solver: LinearSolver) -> Change:
        """The same by conjugate residuals (GCR), with a factor of the normal equations as the preconditioner."""
        stack, backend, xp = self._stack, self._system.backend, self._xp
        total, r, found = xp.zeros_like(self._y), -weights * g, list[tuple[Array, Array]]()
        squares, left = backend.read(backend.dot(r, r), xp.max(xp.abs(r)))
        solve = self._factor(solver, weights > 0)
        # Differences are wrong beside tiny multipliers, so a first one is taken only for faces that the factor lacks.
        has_all_faces = all(each.updates for each, probed in zip(self._metrics, self._is_probed, strict=True) if probed)
        while solve is not None and len(found) < _DIRECTIONS and left > enough:
            change = stack.product(backend.same(solve(ratio(xp, r, weights))))
            change = self._along_faces(self._weighted(change if has_all_faces else self._along_faces(change)))
            q = weights * stack.transposed(change)
            for earlier, its_q in found:
                overlap = backend.dot(q, its_q)
                change, q = change - overlap * earlier, q - overlap * its_q
            unit = ratio(xp, 1.0, xp.sqrt(backend.dot(q, q)))
            found.append((unit * change, unit * q))
            length, before = unit * unit * backend.dot(q, r), squares
            squares, following = backend.read(
                backend.dot(r - length * q, r - length * q), xp.max(xp.abs(r - length * q))
            )
            if not squares < _STAGNANT * before:
                break
            total, r, left = total + length * change, r - length * q, following
        return Change(self._changed(total), len(found), left)

    def hessian_terms(self) -> list[HessianTerm]:
        """Return the terms of the normal equations. A map with no stored entries adds only to their diagonal."""
        stack = self._stack
        of_rows = stack.cut(self._sizes)[0]
        if stack.rows.member is not None:
            of_rows = self._system.backend.expand(of_rows, stack.rows.member)
        terms = [HessianTerm(stack.system.matrix, of_rows**2)]
        for each, root, metric in zip(stack.blocks, stack.roots, self._metrics, strict=True):
            updates = [update._replace(u=root * update.u) for update in metric.updates if _is_stored(each.matrix)]
            terms.append(gram_of(each.matrix, (root * metric.sizes) ** 2)._replace(updates=updates))
        return terms

    @cached_property
    def _metrics(self) -> list[Metric]:
        """That of each block. A factor can take the curved faces that differences have found."""
        stack, found = self._stack, []
        columns = (stack.cut(each)[1] for each in (self._y, self._sizes, self._sizes * self._normal))
        for each, y, sizes, normal in zip(stack.blocks, *columns, strict=True):
            if each.has_metric:
                found.append(each.metric(y))
            elif each.faces is not None and _is_stored(each.matrix):
                found.append(Metric.without(each.faces, sizes, each.faces.unit(normal)))
            else:
                found.append(Metric(sizes))
        return found

    def _weighted(self, z: Array) -> Array:
        """The least change of the multipliers, with the normals taken out, whose gradient is z."""
        (of_rows, parts), sizes = self._stack.cut(z), self._stack.cut(self._sizes)[0]
        parts = [metric.change(part) for metric, part in zip(self._metrics, parts, strict=True)]
        return self._xp.concat([sizes * (sizes * of_rows), *parts]) if parts else sizes * (sizes * of_rows)

    def _factor(self, solver: LinearSolver, chosen: Array) -> Callable[[Array], Array] | None:
        terms = self.hessian_terms()
        shares = [squares if matrix is None else matrix.column_squares(squares) for matrix, squares, _ in terms]
        diagonal = self._system.backend.total(sum(shares[1:], shares[0]))[0]
        free = chosen & (diagonal > 0)
        solver.load(terms, free)
        return next(filter(None, (solver.factorise(free, damping * diagonal) for damping in _DAMPINGS)), None)

    def _changed(self, change: Array) -> Array:
        """The multiplier of an inequality stops at zero."""
        xp, rows, y = self._xp, self._stack.rows, self._y + change
        (before, _), (after, parts) = self._stack.cut(self._y), self._stack.cut(y)
        after = xp.where(((before > 0) != (after > 0)) & (rows.lower != rows.upper), 0.0, after)
        y = xp.concat([after, *parts]) if parts else after
        noise = xp.where(self._sizes > xp.abs(self._y), _NOISE * self._sizes, 0.0)
        return xp.where(xp.abs(y) > xp.maximum(_VANISHED * xp.abs(self._y), noise), y, 0.0)

    def _along_faces(self, w: Array) -> Array:
        if not any(self._is_probed):
            return w
        stack = self._stack
        (of_rows, parts), (_, own) = stack.split(w), stack.split(self._y)
        found = zip(stack.blocks, self._is_probed, own, parts, strict=True)
        return stack.join(of_rows, [_along_face(self._xp, each, y, w) if probed else w for each, probed, y, w in found])


def _along_face(xp: Namespace, block: Block, y: Array, w: Array) -> Array:
    """w without its part across the face that y lies on. Of w and −w, one leads outside, and is projected back."""
    h = ratio(xp, DIFFERENCE * largest(xp, xp.abs(y)), largest(xp, xp.abs(w)))
    forth, back = y + h * w, y - h * w
    return w + ratio(xp, (block.admissible(forth) - forth) - (block.admissible(back) - back), h)


def _conjugate(xp: Namespace, s: Array, squares: Array, squares_before: Array, p: Array) -> Array:
    return s + ratio(xp, squares, squares_before) * p


def _is_stored(matrix: Any) -> bool:
    return isinstance(matrix, Matrix) and matrix.has_rows

"""The block method that projects onto each block exactly."""

from dataclasses import dataclass

from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, along_rows, clip, ratio
from gpuproj.methods.paper.blocks import BlockMethod, Blocks


@dataclass(frozen=True, kw_only=True)
class EPA(BlockMethod):
    """Algorithm 2 of the paper: the exact projection onto each block. Its iterations are the dearest of all.

    Parameters
    ----------
    blocks
        The number of runs that the rows are cut into.
    threshold
        An iteration uses only the rows whose excess is at least −`threshold`.
    relaxation
        A factor on each outer step, between 0 and 2.
    inner_steps
        The most steps on each block's dual, from which its projection comes.
    inner_tol
        The tolerance for that dual, as a part of the block's largest excess.

    Examples
    --------
    >>> result = gpuproj.solve([[1, 2], [3, 1]], upper=-5, method=gpuproj.EPA(blocks=2))
    >>> print(result.status, result.method)
    feasible epa
    """

    inner_steps: int = 500
    inner_tol: float = 1e-9
    name = "epa"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole_number("inner_steps", self.inner_steps, 1)
        checks.real_number("inner_tol", self.inner_tol, 0, 1)

    def _block_cuts(self, blocks: Blocks, x: Array) -> tuple[Array, Array]:
        """Accelerated proximal gradient on the multipliers y, whose move is d = Aᵀy, with restarts and backtracking.

        Any y gives a valid cut, and the optimal one has rho = ‖d‖². So a dual that is cut short does no harm.
        """
        system, rows = blocks.system, _MoveRows(blocks, x)
        xp, backend = system.xp, system.backend
        y = y_before = xp.zeros_like(rows.lower)
        d = d_before = xp.zeros_like(blocks.stack(x))
        enough = max(float(self.inner_tol), 100 * system.eps) * rows.max(xp.abs(clip(xp, y, rows.lower, rows.upper)))
        active, lipschitz, age = enough > 0, xp.ones_like(enough), xp.zeros_like(enough)
        for step in range(1, int(self.inner_steps) + 1):
            momentum = age / (age + 3)
            y_ahead, d_ahead = y + rows.spread(momentum) * (y - y_before), d + momentum[:, None] * (d - d_before)
            curvature = rows.spread(lipschitz)
            aim = rows.product(d_ahead) - curvature * y_ahead
            y_new = (clip(xp, aim, rows.lower, rows.upper) - aim) / curvature
            change = y_new - y_ahead
            d_change = rows.transposed(change)
            too_long = backend.dot(d_change, d_change) > (1 + 100 * system.eps) * lipschitz * rows.sum(change * change)
            accept = active & ~too_long
            age = xp.where(accept & (rows.sum(change * (y_new - y)) >= 0), age + 1, 0.0)
            y_before, y = y, xp.where(rows.spread(accept), y_new, y)
            d_before, d = d, xp.where(accept[:, None], d_ahead + d_change, d)
            active = active & ~(accept & (lipschitz * rows.max(xp.abs(change)) <= enough))
            lipschitz = xp.where(too_long & active, 2 * lipschitz, lipschitz)
            if blocks.all_done(active, step):
                break
        d = rows.transposed(y)
        rho = rows.sum(y * xp.where(y > 0, rows.lower, xp.where(y < 0, rows.upper, 0.0)))
        # Scaled to the projection onto its own cut, which changes nothing once the dual is solved.
        length = ratio(xp, xp.maximum(rho, 0.0), backend.dot(d, d))
        return length[:, None] * d, length * rho


class _MoveRows:
    """The blocks' rows, then their bounds, as one vector of limits on the moves away from x."""

    def __init__(self, blocks: Blocks, x: Array) -> None:
        xp = self._xp = blocks.system.xp
        self._blocks, self._rows = blocks, blocks.lower.shape[0]
        start = blocks.stack(x)
        self._shape = start.shape
        lower, upper = blocks.lower, blocks.upper
        owner = blocks.system.backend.place.arange(self._rows)
        owner = xp.searchsorted(blocks.system.backend.place.put(blocks.starts[1:]), owner, side="right")
        if blocks.bounded:
            lower, upper = self._join(lower, blocks.low), self._join(upper, blocks.high)
            owner = self._join(owner, blocks.system.backend.place.arange(blocks.q * blocks.n) // blocks.n)
        at_x = self.product(start)
        self.lower, self.upper, self._owner = lower - at_x, upper - at_x, owner

    def _join(self, rows: Array, bounds: Array) -> Array:
        return self._xp.concat([rows, self._xp.reshape(bounds, (-1,))])

    def _bounds(self, values: Array) -> Array:
        return self._xp.reshape(values[self._rows :], self._shape)

    def product(self, moves: Array) -> Array:
        z = self._blocks.matrix.product(self._xp.reshape(moves, (-1,)))
        return self._join(z, moves) if self._blocks.bounded else z

    def transposed(self, y: Array) -> Array:
        d = self._xp.reshape(self._blocks.matrix.transposed(y[: self._rows]), self._shape)
        return d + self._bounds(y) if self._blocks.bounded else d

    def sum(self, values: Array) -> Array:
        total = self._blocks.segments.sum(values[: self._rows])
        return total + along_rows(self._xp.sum, self._bounds(values)) if self._blocks.bounded else total

    def max(self, magnitudes: Array) -> Array:
        top = self._blocks.segments.max(magnitudes[: self._rows])
        return (
            self._xp.maximum(top, along_rows(self._xp.max, self._bounds(magnitudes))) if self._blocks.bounded else top
        )

    def spread(self, per_block: Array) -> Array:
        return self._xp.take(per_block, self._owner)

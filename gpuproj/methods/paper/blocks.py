"""What the block methods share: cutting the nearly violated rows into blocks, and the outer step."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from gpuproj.backends.protocol import Selection
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, along_rows, clip
from gpuproj.methods.base import Method, State
from gpuproj.methods.paper.projection import deflected_step, plain_step
from gpuproj.methods.system import System


class Blocks:
    """The rows J whose excess is at least −threshold, cut into q runs, as one block-diagonal system.

    It acts on a q × n array that holds a point for each block. The variables' bounds are unit rows after those of the
    matrix. They are kept as q × n sides, infinite wherever a bound is not in the block.
    """

    def __init__(self, system: System, x: Array, z: Array, most: int, threshold: float) -> None:
        backend, xp = system.backend, system.xp
        self.system, self.n = system, x.shape[0]
        near = (z - system.upper >= -threshold) | (system.lower - z >= -threshold)
        counts = [xp.count_nonzero(near), xp.sum(system.matrix.lengths * xp.astype(near, xp.int64))]
        if system.bounded and backend.holds_last_rows:
            near_bound = (x - system.high >= -threshold) | (system.low - x >= -threshold)
            counts.append(xp.count_nonzero(near_bound))
        rows, entries, bounds = (int(count) for count in [*backend.read(*counts), 0][:3])
        self.q = max(1, min(most, rows + bounds))
        size = max(1, (rows + bounds) // self.q)

        starts = self.starts = (*(min(block * size, rows) for block in range(self.q)), rows)
        chosen = backend.indices(near, rows)
        self.matrix = system.matrix.select(Selection(chosen, starts, entries))
        self.lower, self.upper = xp.take(system.lower, chosen), xp.take(system.upper, chosen)
        self.segments = backend.segments(starts)

        self.bounded = bounds > 0
        if self.bounded:
            position = xp.cumulative_sum(xp.astype(near_bound, xp.int64)) + (rows - 1)
            owner = xp.minimum(position // size, self.q - 1)
            member = near_bound & (owner == backend.place.arange(self.q)[:, None])
            self.low, self.high = xp.where(member, system.low, -math.inf), xp.where(member, system.high, math.inf)

    def stack(self, x: Array) -> Array:
        return self.system.xp.stack([x] * self.q)

    def cuts(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the direction and the depth of DACCIM's cut, and the largest excess, for each block at its point."""
        xp = self.system.xp
        d, residual = self.matrix.sweep(xp.reshape(points, (-1,)), self.lower, self.upper)
        d, r = xp.reshape(d, points.shape), residual.r
        rho, excess = self.segments.sum(r * r), self.segments.max(xp.abs(r))
        if not self.bounded:
            return d, rho, excess
        r = clip(xp, points, self.low, self.high) - points
        return d + r, rho + self.system.backend.dot(r, r), xp.maximum(excess, along_rows(xp.max, xp.abs(r)))

    def all_done(self, active: Array, step: int) -> bool:
        """Whether every block has stopped, or time is up: a block that is cut short still gives a valid cut.

        Finished blocks are frozen, so a device is asked only now and then.
        """
        backend = self.system.backend
        if self.system.goal.is_overdue():
            return True
        return (backend.reads_are_free or step % 5 == 0) and not backend.read(self.system.xp.any(active))[0]


@dataclass(slots=True, kw_only=True)
class BlockState(State):
    z: Array
    """The product of the unit rows with x."""
    convex: tuple[Array, Array] | None
    """The direction and depth of the cut from the convex constraints."""
    v: Array
    squares: Array

    @property
    def merit(self) -> Array:
        return self.squares


@dataclass(frozen=True, kw_only=True)
class BlockMethod(Method[BlockState]):
    blocks: int = 4
    threshold: float = 5e-5
    relaxation: float = 1.0
    needs_rows = True
    _deflects: ClassVar[bool] = False

    def __post_init__(self) -> None:
        checks.whole_number("blocks", self.blocks, 1)
        checks.real_number("threshold", self.threshold, closed=True)
        checks.real_number("relaxation", self.relaxation, 0, 2)

    @abstractmethod
    def _block_cuts(self, blocks: Blocks, x: Array) -> tuple[Array, Array]:
        """A cut (d_i, rho_i) at x for each block."""

    def init(self, system: System, x: Array) -> BlockState:
        return self._arrive(system, x, system.xp.zeros_like(x))

    def step(self, system: System, state: BlockState) -> BlockState:
        xp, omega = system.xp, float(self.relaxation)
        d, rho = self._block_cuts(Blocks(system, state.x, state.z, int(self.blocks), float(self.threshold)), state.x)
        # The equal weights 1 / q scale both d and rho, so they cancel.
        d, (rho,), _ = system.backend.total(xp.sum(d, axis=0), [xp.sum(rho)])
        if state.convex is not None:
            d, rho = d + state.convex[0], rho + state.convex[1]
        s = deflected_step(system, d, rho, state.v, omega) if self._deflects else plain_step(system, d, rho)
        return self._arrive(system, state.x + omega * s, s)

    def _arrive(self, system: System, x: Array, v: Array) -> BlockState:
        z = system.matrix.product(x)
        rows = system.backend.residual(z, system.lower, system.upper, system.floor)
        _, (squares,), (distance, violation) = system.backend.total(
            None, [rows.squares], [rows.distance, rows.violation]
        )
        others = [system.bounds_cut(x)] if system.bounded else []
        others += [system.convex_cut(x)] if system.convex else []
        for cut in others:
            distance, violation = system.xp.maximum(distance, cut.distance), system.xp.maximum(violation, cut.violation)
            squares = squares + cut.rho
        convex = others[-1][:2] if system.convex else None
        return BlockState(x=x, z=z, v=v, convex=convex, squares=squares, distance=distance, violation=violation)

"""The block methods that approach each block by a few steps of DACCIM."""

from dataclasses import dataclass

from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array
from gpuproj.methods.paper.blocks import BlockMethod, Blocks
from gpuproj.methods.paper.projection import deflected_step

# The paper's tests for ending a block: its excess, or its step, has shrunk to this part of the first.
_EXCESS_LEFT = 1e-2
_STEP_LEFT = 1e-4


@dataclass(frozen=True, kw_only=True)
class _Incomplete(BlockMethod):
    inner_steps: int = 15

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole_number("inner_steps", self.inner_steps, 1)

    def _approach(self, blocks: Blocks, x: Array) -> tuple[Array, Array]:
        """Run DACCIM on all blocks together. Returns each one's total move d_i, and its summed squared steps γ_i."""
        system = blocks.system
        xp, dot = system.xp, system.backend.dot
        start = blocks.stack(x)
        d, rho, first_excess = blocks.cuts(start)
        moves = s = deflected_step(system, d, rho, xp.zeros_like(start))
        gamma = first_squared = dot(s, s)
        active = first_squared > 0
        for step in range(1, int(self.inner_steps)):
            d, rho, excess = blocks.cuts(start + moves)
            active = active & (excess >= _EXCESS_LEFT * first_excess)
            if blocks.all_done(active, step):
                break
            s = deflected_step(system, d, xp.where(active, rho, 0.0), s)
            squared = dot(s, s)
            moves, gamma = moves + s, gamma + squared
            active = active & (squared >= _STEP_LEFT**2 * first_squared)
        return moves, gamma


@dataclass(frozen=True, kw_only=True)
class ACIPA(_Incomplete):
    """Algorithm 4 of Echebest et al. (2001): incomplete projections onto blocks, a deeper cut, and deflection.

    It takes fewer and longer iterations than DACCIM, on only the rows whose excess is at least −`threshold`. Those are
    cut into `blocks` runs, each approached by at most `inner_steps` of DACCIM. `relaxation` scales the outer step.
    """

    name = "acipa"
    _deflects = True

    def _block_cuts(self, blocks: Blocks, x: Array) -> tuple[Array, Array]:
        d, gamma = self._approach(blocks, x)
        return d, (blocks.system.backend.dot(d, d) + gamma) / 2


@dataclass(frozen=True, kw_only=True)
class IPACIM(_Incomplete):
    """Algorithm 1 of the paper, its baseline for ACIPA: the same blocks, with a shallower cut and no deflection."""

    name = "ipacim"

    def _block_cuts(self, blocks: Blocks, x: Array) -> tuple[Array, Array]:
        d, _ = self._approach(blocks, x)
        return d, blocks.system.backend.dot(d, d) / 2

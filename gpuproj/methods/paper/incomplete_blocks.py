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

    It takes fewer and longer iterations than DACCIM.

    Parameters
    ----------
    blocks
        The number of runs that the rows are cut into.
    threshold
        An iteration uses only the rows whose excess is at least −`threshold`.
    relaxation
        A factor on each outer step, between 0 and 2.
    inner_steps
        The most steps of DACCIM towards each block.

    Examples
    --------
    >>> result = gpuproj.solve([[1, 2], [3, 1]], upper=-5, method=gpuproj.ACIPA(blocks=2))
    >>> print(result.status, result.method)
    feasible acipa
    """

    name = "acipa"
    _deflects = True

    def _block_cuts(self, blocks: Blocks, x: Array) -> tuple[Array, Array]:
        d, gamma = self._approach(blocks, x)
        return d, (blocks.system.backend.dot(d, d) + gamma) / 2


@dataclass(frozen=True, kw_only=True)
class IPACIM(_Incomplete):
    """Algorithm 1 of the paper, its baseline for ACIPA: the same blocks, with a shallower cut and no deflection.

    Parameters
    ----------
    blocks
        The number of runs that the rows are cut into.
    threshold
        An iteration uses only the rows whose excess is at least −`threshold`.
    relaxation
        A factor on each outer step, between 0 and 2.
    inner_steps
        The most steps of DACCIM towards each block.

    Examples
    --------
    >>> result = gpuproj.solve([[1, 2], [3, 1]], upper=-5, method=gpuproj.IPACIM(blocks=2))
    >>> print(result.status, result.method)
    feasible ipacim
    """

    name = "ipacim"

    def _block_cuts(self, blocks: Blocks, x: Array) -> tuple[Array, Array]:
        d, _ = self._approach(blocks, x)
        return d, blocks.system.backend.dot(d, d) / 2

"""The solvers, each behind the interface in `base.py`."""

from gpuproj.run.solvers.base import DirectSolver
from gpuproj.run.solvers.highs import Highs

DIRECT_SOLVERS: list[type[DirectSolver]] = [Highs]
"""Those that `method="auto"` calls on, in this order, when LIMAP's progress is slow."""

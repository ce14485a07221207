"""The solvers, each behind the interface in `base.py`."""

from gpuproj.run.solvers.active_set import ActiveSet
from gpuproj.run.solvers.base import DirectSolver
from gpuproj.run.solvers.clarabel import Clarabel
from gpuproj.run.solvers.highs import Highs

DIRECT_SOLVERS: list[type[DirectSolver]] = [ActiveSet, Highs, Clarabel]
"""Those that `method="auto"` calls on, once their `wait` is over. HiGHS does better where both suit."""

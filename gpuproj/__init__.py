"""Find a point that satisfies millions of constraints, or the best such point, or prove that there is none."""

from gpuproj import generators
from gpuproj.batch_result import BatchResult
from gpuproj.constraints import (
    Ball,
    Cone,
    Convex,
    ConvexSet,
    ExponentialCone,
    NormBound,
    PowerCone,
    Quota,
    Semidefinite,
    TailMean,
)
from gpuproj.geometry.shared import SharedMatrix
from gpuproj.helpers import pickles as _pickles
from gpuproj.io import read
from gpuproj.methods import ACIPA, DACCIM, EPA, EPACIM, IPACIM, LIMAP
from gpuproj.objectives import (
    AtMost,
    Distance,
    Huber,
    Linear,
    Logistic,
    Loss,
    Norm,
    Poisson,
    PowerMean,
    Quadratic,
    RelativeEntropy,
    Smooth,
    Squares,
    TotalVariation,
)
from gpuproj.problem import Problem
from gpuproj.project import project
from gpuproj.result import Iterate, Result, Status
from gpuproj.solve import solve

__version__ = "0.2.0"
_pickles.keep_old_names()

__all__ = [
    "ACIPA",
    "DACCIM",
    "EPA",
    "EPACIM",
    "IPACIM",
    "LIMAP",
    "AtMost",
    "Ball",
    "BatchResult",
    "Cone",
    "Convex",
    "ConvexSet",
    "Distance",
    "ExponentialCone",
    "Huber",
    "Iterate",
    "Linear",
    "Logistic",
    "Loss",
    "Norm",
    "NormBound",
    "Poisson",
    "PowerCone",
    "PowerMean",
    "Problem",
    "Quadratic",
    "Quota",
    "RelativeEntropy",
    "Result",
    "Semidefinite",
    "SharedMatrix",
    "Smooth",
    "Squares",
    "Status",
    "TailMean",
    "TotalVariation",
    "generators",
    "project",
    "read",
    "solve",
]

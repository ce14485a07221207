"""Find a point that satisfies millions of constraints, or the best such point, or prove that there is none."""

from gpuproj import generators
from gpuproj.batch_result import BatchResult
from gpuproj.constraints import Ball, Cone, Convex, ConvexSet, NormBound, Quota, TailMean
from gpuproj.geometry.shared import SharedMatrix
from gpuproj.helpers import pickles as _pickles
from gpuproj.io import read
from gpuproj.methods import ACIPA, DACCIM, EPA, EPACIM, IPACIM, LIMAP
from gpuproj.objectives import Distance, Linear, Norm, Quadratic, Squares, TotalVariation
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
    "Ball",
    "BatchResult",
    "Cone",
    "Convex",
    "ConvexSet",
    "Distance",
    "Iterate",
    "Linear",
    "Norm",
    "NormBound",
    "Problem",
    "Quadratic",
    "Quota",
    "Result",
    "SharedMatrix",
    "Squares",
    "Status",
    "TailMean",
    "TotalVariation",
    "generators",
    "project",
    "read",
    "solve",
]

"""Find a point that satisfies millions of constraints, or prove that there is none."""

from gpuproj import generators
from gpuproj.constraints import Ball, Convex, NormBound, TotalVariation
from gpuproj.helpers import pickles as _pickles
from gpuproj.io import read
from gpuproj.methods import ACIPA, DACCIM, EPA, EPACIM, IPACIM, LIMAP
from gpuproj.problem import Problem
from gpuproj.result import Iterate, Result, Status
from gpuproj.solve import solve

__version__ = "0.1.0"
_pickles.keep_old_names()

__all__ = [
    "ACIPA",
    "DACCIM",
    "EPA",
    "EPACIM",
    "IPACIM",
    "LIMAP",
    "Ball",
    "Convex",
    "Iterate",
    "NormBound",
    "Problem",
    "Result",
    "Status",
    "TotalVariation",
    "generators",
    "read",
    "solve",
]

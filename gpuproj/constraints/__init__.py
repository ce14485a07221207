"""Constraints beside the rows, written against the array API. A set is a map, a projection and a support function."""

from gpuproj.constraints.base import Constraint, Linearisation, Placed, PlacedSet
from gpuproj.constraints.cone import Cone
from gpuproj.constraints.convex import Convex
from gpuproj.constraints.norms import Ball, NormBound
from gpuproj.constraints.quota import Quota
from gpuproj.constraints.tail_mean import TailMean
from gpuproj.constraints.total_variation import TotalVariation

__all__ = [
    "Ball", "Cone", "Constraint", "Convex", "Linearisation", "NormBound", "Placed", "PlacedSet", "Quota", "TailMean",
    "TotalVariation",
]  # fmt: skip

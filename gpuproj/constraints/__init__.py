"""Constraints beside the rows, written against the array API. A set is a map, a projection and a support function."""

from gpuproj.constraints.base import Constraint, Linearisation, Placed, PlacedSet
from gpuproj.constraints.cone import Cone
from gpuproj.constraints.convex import Convex
from gpuproj.constraints.convex_set import ConvexSet
from gpuproj.constraints.exponential_cone import ExponentialCone
from gpuproj.constraints.norms import Ball, NormBound
from gpuproj.constraints.power_cone import PowerCone
from gpuproj.constraints.quota import Quota
from gpuproj.constraints.semidefinite import Semidefinite
from gpuproj.constraints.tail_mean import TailMean

__all__ = [
    "Ball", "Cone", "Constraint", "Convex", "ConvexSet", "ExponentialCone", "Linearisation", "NormBound", "Placed",
    "PlacedSet", "PowerCone", "Quota", "Semidefinite", "TailMean",
]  # fmt: skip

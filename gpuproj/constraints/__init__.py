"""Convex constraints g(x) <= 0, written against the array API."""

from gpuproj.constraints.base import Constraint, Linearisation, Lineariser
from gpuproj.constraints.convex import Convex
from gpuproj.constraints.norms import Ball, NormBound
from gpuproj.constraints.total_variation import TotalVariation

__all__ = ["Ball", "Constraint", "Convex", "Linearisation", "Lineariser", "NormBound", "TotalVariation"]

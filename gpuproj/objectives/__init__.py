"""The terms of an objective, written against the array API."""

from gpuproj.objectives.base import Objective, PlacedTerm, Term
from gpuproj.objectives.norm import Norm, PlacedNorm
from gpuproj.objectives.quadratic import Distance, Linear, PlacedQuadratic, Quadratic
from gpuproj.objectives.squares import PlacedSquares, Squares
from gpuproj.objectives.total_variation import TotalVariation

__all__ = [
    "Distance", "Linear", "Norm", "Objective", "PlacedNorm", "PlacedQuadratic", "PlacedSquares", "PlacedTerm",
    "Quadratic", "Squares", "Term", "TotalVariation",
]  # fmt: skip

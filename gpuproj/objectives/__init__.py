"""The terms of an objective, written against the array API."""

from gpuproj.objectives.at_most import AtMost
from gpuproj.objectives.base import Objective, PlacedTerm, Term
from gpuproj.objectives.entropy import RelativeEntropy
from gpuproj.objectives.huber import Huber
from gpuproj.objectives.logistic import Logistic
from gpuproj.objectives.norm import Norm, PlacedNorm
from gpuproj.objectives.own_loss import Loss
from gpuproj.objectives.poisson import Poisson
from gpuproj.objectives.power_mean import PowerMean
from gpuproj.objectives.quadratic import Distance, Linear, PlacedQuadratic, Quadratic
from gpuproj.objectives.smooth import Smooth
from gpuproj.objectives.squares import PlacedSquares, Squares
from gpuproj.objectives.total_variation import TotalVariation

__all__ = [
    "AtMost", "Distance", "Huber", "Linear", "Logistic", "Loss", "Norm", "Objective", "PlacedNorm", "PlacedQuadratic",
    "PlacedSquares", "PlacedTerm", "Poisson", "PowerMean", "Quadratic", "RelativeEntropy", "Smooth", "Squares", "Term",
    "TotalVariation",
]  # fmt: skip

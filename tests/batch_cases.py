"""Small batches with each built-in convex set, on six variables."""

import numpy as np
import scipy.sparse

import gpuproj
from gpuproj import AtMost, Ball, Cone, NormBound

N = 6
_random = np.random.default_rng(0)
B, POSITIVE = _random.normal(size=(6, N)), _random.uniform(0.1, 1, (4, N))
SYMMETRIC = (lambda M: (M + M.transpose(1, 0, 2)).reshape(9, N))(_random.normal(size=(3, 3, N)))
# Each holds this point well inside.
INSIDE = np.full(N, 0.2)
Z, DOSES = B @ INSIDE, POSITIVE @ INSIDE
SETS = {
    "ball": [Ball(0.1, 1)],
    **{f"norm {order}": [NormBound(B, Z, 1.5, order)] for order in (1, 1.5, 2, 3, np.inf)},
    "cones": [Cone(B, [2, 0, 0, 0, 1, 0] - Z, [4, 2])],
    "exponential": [gpuproj.ExponentialCone(B, [0, 1, 2] * 2 - Z)],
    "power": [gpuproj.PowerCone(B, [0.3, 0.6], [1, 1, 0] * 2 - Z)],
    "semidefinite": [gpuproj.Semidefinite(3, SYMMETRIC, np.eye(3).ravel() - SYMMETRIC @ INSIDE)],
    "variation": [gpuproj.TotalVariation((2, 3), 1.0)],
    "tail mean": [gpuproj.TailMean(B, 0.4, upper=1.5, lower=-1.5)],
    "power mean": [gpuproj.PowerMean(POSITIVE, 4, upper=1.0)],
    "least power mean": [gpuproj.PowerMean(POSITIVE, -2, lower=0.4)],
    "squares": [AtMost(gpuproj.Squares(B, Z), 1)],
    "Poisson": [AtMost(gpuproj.Poisson(POSITIVE, DOSES), 0.3)],
    "entropy": [AtMost(gpuproj.RelativeEntropy(DOSES, POSITIVE), 0.3)],
    "logistic": [AtMost(gpuproj.Logistic(B, [0, 1] * 3), 6)],
    "Huber": [AtMost(gpuproj.Huber(B, Z), 1)],
    "several": [
        NormBound(scipy.sparse.csr_array(B[:3]), Z[:3], 1),
        gpuproj.TotalVariation((2, 3), 2.0),
        Ball(0, 1.2),
        *(NormBound(scipy.sparse.csr_array(B[k : k + 2]), Z[k : k + 2], 0.9) for k in range(5)),
    ],
}
ROWS = _random.normal(size=(3, N))


def with_sets(name, **changes):
    """An equation, two inequalities and bounds beside the sets."""
    z = ROWS @ INSIDE
    rows = {"lower": z - [0, 1, np.inf], "upper": z + np.array([0, 1, 0.5]), "bounds": (-0.8, 1.5)}
    return gpuproj.Problem(**{"A": ROWS, **rows, "constraints": SETS[name]} | changes)

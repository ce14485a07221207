"""A generated problem for each kind of set and term, with its matrices wherever `put` takes them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from gpuproj import Ball, Cone, Distance, Norm, NormBound, Quota, Squares, TailMean, TotalVariation, generators
from problems import sources


def features(size: int, put: Callable[[Any], Any]) -> dict[str, dict[str, Any]]:
    """The arguments of `solve`, around a scan of that many pixels a side. The true image meets every limit."""
    (R, sinogram, noise), image = sources.scan(size, size // 2), generators.phantom(size)
    n, random, truth = size * size, np.random.default_rng(0), image.ravel()
    errors, eye = R @ truth - sinogram, scipy.sparse.eye_array(n, format="csr")
    R, eye, most = put(R), put(eye), abs(errors).max()
    rows, data = {"A": R, "lower": sinogram - most, "upper": sinogram + most}, NormBound(R, sinogram, noise)
    centers = truth + random.normal(size=(20, n))
    heads = np.zeros((n // 4, 4))
    heads[:, 0] = np.linalg.norm(truth.reshape(-1, 4)[:, 1:], axis=1) - truth[::4] + 0.1
    level, top = np.quantile(truth, 0.9), np.sort(truth)[-n // 10 :].mean()
    found: dict[str, dict[str, Any]] = {
        "bound on variation": {"constraints": [data, TotalVariation(image.shape, TotalVariation.of(image))]},
        "20 balls": {**rows, "constraints": [Ball(each, 1.001 * np.linalg.norm(each - truth)) for each in centers]},
        "cones": {**rows, "constraints": [Cone(eye, heads.ravel(), [4] * (n // 4))]},
        "quota": {**rows, "constraints": [Quota(eye, 0.1, upper=level + 0.02)]},
        "tail mean": {**rows, "constraints": [TailMean(eye, 0.1, upper=top)]},
        "nearest point": {**rows, "minimize": Distance()},
        "least squares": {"minimize": Squares(R, sinogram) + Distance()},
        "least 1-norm": {"constraints": [data], "minimize": Norm(eye, order=1)},
        "least variation": {"constraints": [data], "minimize": TotalVariation(image.shape)},
    }
    return {name: parts | {"bounds": (put(np.zeros(n)), 1), "method": "limap"} for name, parts in found.items()}

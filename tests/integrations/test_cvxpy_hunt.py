"""Random models from CVXPY's common atoms, beside Clarabel."""

import os
import warnings
from collections import Counter

import numpy as np
import pytest
from support import library

cp = library("cvxpy")
from gpuproj.integrations.cvxpy import GPUPROJ  # noqa: E402

# The long hunt has one model for every 20 planted problems.
MODELS, SHARDS = int(os.environ.get("GPUPROJ_HUNT", "1200")) // 20, 4
ATOMS = [
    cp.sum,
    cp.norm1,
    cp.norm2,
    cp.norm_inf,
    cp.sum_squares,
    cp.max,
    lambda z: -cp.min(z),
    lambda z: cp.sum(cp.pos(z)),
    lambda z: cp.sum(cp.huber(z)),
    lambda z: cp.sum(cp.maximum(0.3 * z, -0.7 * z)),
    lambda z: cp.sum_squares(cp.neg(z)),
    lambda z: cp.sum_largest(z, 2),
    cp.tv,
    lambda z: cp.quad_form(z, np.eye(z.size) + 1),
    lambda z: cp.quad_over_lin(z[1:], z[0]),
    lambda z: -cp.sqrt(z[0]),
    lambda z: cp.inv_pos(z[0]),
    lambda z: -cp.geo_mean(z[:2]),
]


def random_model(seed):
    random = np.random.default_rng(seed)
    n, size = random.integers(1, 7), 10.0 ** random.choice([0, 0, 0, 1, 2, -1])
    kind = [{}, {}, {"nonneg": True}, {"bounds": [-2 * size, 3 * size]}, {"bounds": [-np.inf, size]}][
        random.integers(5)
    ]
    x = cp.Variable(n, **kind)

    def affine():
        m = random.integers(3, 8)
        return np.round(random.normal(size=(m, n)) * 2) @ x + size * random.normal(size=m)

    def atom():
        return ATOMS[random.integers(len(ATOMS))](affine())

    def limit():
        side = size * random.uniform(0, 12)
        return [lambda: atom() <= side, lambda: affine() <= side, lambda: affine()[0] == 0, lambda: x[0] >= -side][
            random.integers(4)
        ]()

    cost = sum(random.uniform(0.1, 3) * atom() for _ in range(random.integers(1, 4))) + random.choice([0, 0, 1e3])
    objective = cp.Minimize(cost) if seed % 2 else cp.Maximize(-cost)
    return cp.Problem(objective, [limit() for _ in range(random.integers(0, 4))])


def answer(model, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model.solve(**settings)
        except cp.SolverError:
            return "undecided", None
    is_decided = model.status in ("optimal", "infeasible", "unbounded")
    return model.status if is_decided else "undecided", model.solution.opt_val


@pytest.mark.parametrize("shard", range(SHARDS))
def test_hunt_among_models(shard):
    counts = Counter()
    for seed in range(shard, MODELS, SHARDS):
        theirs, least = answer(random_model(seed), solver="CLARABEL")
        model = random_model(seed)
        ours, found = answer(model, solver=GPUPROJ(max_iter=2000, kernels="library"))
        counts[ours] += theirs != "undecided"
        if "undecided" in (ours, theirs):
            continue
        # A model may have both no point and a ray, and Clarabel then reports either.
        if (ours, theirs) == ("infeasible", "unbounded"):
            theirs = answer(
                cp.Problem(cp.Minimize(0), model.constraints + model.objective.expr.domain), solver="CLARABEL"
            )[0]
        assert ours == theirs, seed
        if ours != "optimal":
            continue
        constant = min((0, 1e3, -1e3), key=lambda each: abs(least - each))
        if found - constant != pytest.approx(least - constant, rel=2e-4, abs=1e-4):
            # Where the least value is not attained, Clarabel stops short of it. The point then has to speak for itself.
            assert (found < least) == bool(seed % 2) and abs(found - least) < 1e-2, seed
            assert all(np.max(each.violation()) <= 1e-4 for each in model.constraints), seed
            assert found - constant == pytest.approx(model.objective.value - constant, rel=2e-4, abs=1e-4), seed
    print(counts)
    assert counts["undecided"] <= 0.15 * counts.total()

"""What the convex limit of a `Quota` proves, against every choice of the exempt entries."""

import itertools
import os

import numpy as np
import pytest
import scipy.optimize
from support import INF

import gpuproj
from gpuproj import Linear, Quota, SharedMatrix, Squares

M, N, EXEMPT = 8, 4, 2


def case(seed):
    """A quota on the first rows, with or without floors or ceilings from the rows and the bounds."""
    random = np.random.default_rng(seed)
    D, sign = random.integers(0 if seed % 3 else -1, 4, (M + 3, N)) * 1.0, 1 if seed % 2 else -1
    z, high = D @ random.uniform(0, 2, N), random.choice([3, INF])
    level = np.median(z[:M]) - sign * random.uniform(0, 2) * (4 if seed % 5 == 0 else 1)
    lower, upper = z - random.choice([1, 4, INF]), z + random.choice([1, 4, INF])
    return D, lower, upper, (0, high), sign, level, random.uniform(0.1, 1, N)


def least_by_enumeration(D, lower, upper, bounds, sign, level, costs):
    found = INF
    for exempt in itertools.combinations(range(M), EXEMPT):
        kept = sign * np.delete(D[:M], exempt, axis=0)
        rows = [
            scipy.optimize.LinearConstraint(D, lower, upper),
            scipy.optimize.LinearConstraint(kept, ub=sign * level),
        ]
        answer = scipy.optimize.milp(costs, constraints=rows, bounds=bounds)
        found = min(found, answer.fun if answer.success else INF)
    return found


def assert_proves(D, lower, upper, bounds, sign, level, certificate):
    """As the manual has it."""
    y, own = np.split(certificate, [len(D)])
    reach = np.minimum(upper[:M], D[:M] @ np.full(N, bounds[1]) if bounds[1] < INF and (D >= 0).all() else INF)
    depth = (reach - level if sign > 0 else level - np.maximum(lower[:M], 0 if (D >= 0).all() else -INF)).max()
    most = y @ np.where(y > 0, upper, np.where(y < 0, lower, 0))
    most += level * own.sum() + EXEMPT * max(depth, 0) * abs(own).max() if own.any() else 0
    g, size = D.T @ y + D[:M].T @ own, abs(D).T @ abs(y) + abs(D[:M]).T @ abs(own)
    corner = np.where(g > 0, *bounds)
    assert (sign * own >= 0).all() and (abs(g) <= 1e-12 * size)[np.isinf(corner)].all()
    assert g @ np.where(np.isinf(corner), 0, corner) > most


def test_no_bound_and_no_proof_is_wrong():
    seen = []
    for seed in range(int(os.environ.get("GPUPROJ_HUNT", "16"))):
        D, lower, upper, bounds, sign, level, costs = given = case(seed)
        dose, least = SharedMatrix(D), least_by_enumeration(*given)
        quota = Quota(dose[:M], EXEMPT / M, **{"upper" if sign > 0 else "lower": level})
        result = gpuproj.solve(
            dose, upper, lower=lower, bounds=bounds, constraints=[quota], minimize=Linear(costs), max_iter=5000
        )
        seen.append(result.status)
        assert result.iterations < 5000, seed
        if result.status == "infeasible":
            assert least == INF, seed
            assert_proves(*given[:-1], result.certificate)
        elif result.status in ("feasible", "optimal"):
            assert np.sum(sign * D[:M] @ result.x > sign * level + 1e-5) <= EXEMPT, seed
            assert result.bound <= least + 1e-9 and result.objective >= least - 1e-4, seed
            assert result.status == "feasible" or result.objective <= least + 2e-4 * abs(least), seed
    assert {"infeasible", "optimal", "feasible"} <= set(seen)


def test_the_bound_is_the_least_value_of_the_relaxation(engine):
    """One of four may fall to the floor. Relaxed, all share that shortfall, and each is 9.5."""
    dose = SharedMatrix(engine.put(np.eye(4)))
    given = {"lower": 8, "constraints": [Quota(dose, 0.25, lower=10)], "minimize": Squares(dose)}
    result = gpuproj.solve(dose, **given, kernels=engine.kernels, gap=1e-3)
    assert result.status == "feasible" and "best nearby" in result.message
    assert np.sort(engine.get(result.x)) == pytest.approx([8, 10, 10, 10], abs=0.03)
    assert 4 * 9.5**2 / 2 - 0.5 <= result.bound <= 4 * 9.5**2 / 2


def test_a_floor_gives_a_proof(engine):
    """Three entries of 10 and one of 8 add up to more than 37."""
    dose = SharedMatrix(engine.put(np.vstack([np.eye(4), np.ones(4)])))
    given = {"constraints": [Quota(dose[:4], 0.25, lower=10, name="cover")], "kernels": engine.kernels}
    result = gpuproj.solve(dose, [INF] * 4 + [37], lower=[8] * 4 + [-INF], **given)
    y = engine.get(result.certificate)
    assert result.status == "infeasible" and "cover" in result.report().splitlines()[-1]
    assert y / y[4] == pytest.approx([0, 0, 0, 0, 1, -1, -1, -1, -1], abs=1e-9)
    assert gpuproj.solve(dose, [INF] * 4 + [37], **given).success


def test_a_conflict_of_the_other_constraints_is_proved_without_it():
    dose = SharedMatrix(np.vstack([np.eye(4), np.ones(4)]))
    result = gpuproj.solve(
        dose, [INF] * 4 + [20], lower=[8] * 4 + [-INF], constraints=[Quota(dose[:4], 0.25, lower=10)]
    )
    assert result.status == "infeasible" and not result.certificate[5:].any()
    # The compromise counts the quota too: the entries that are not exempt are held higher.
    assert np.ptp(np.sort(result.x)[1:]) < 1e-4 < np.ptp(result.x)

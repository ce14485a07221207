"""What a step of LIMAP asks of a device, with the update of the multipliers that may follow. docs/gpu.md has these."""

import numpy as np
import pytest
import scipy.sparse
import table
from support import few_rows_matter

import gpuproj
from gpuproj import generators
from gpuproj.methods.limap import method

SPARSE = scipy.sparse.csr_array
SMOOTH = (gpuproj.Linear, gpuproj.Distance, gpuproj.Quadratic, gpuproj.Squares)
BUILT_IN = [each for each in table.features() if each.kind not in table.BY_HAND]


@pytest.fixture
def costs(double, monkeypatch):
    """A function that solves, and returns the most launches, waits and allocations of a step."""
    step, found = method.LIMAP.step, []

    def counted(self, system, state):
        double.ledger.reset()
        following = step(self, system, state)
        # On a loss the first four looks along a line may fall short. docs/gpu.md has the cost of going on.
        if following.age and not (system.is_steep and (state.rejected or following.rejected)):
            found.append((double.ledger.launches, double.ledger.waits, double.ledger.allocations))
        return following

    def solve(*arguments, steps=8, **keywords):
        found.clear()
        keywords |= {"method": "limap", "backend": "cupy", "kernels": "fused", "presolve": False}
        gpuproj.solve(*arguments, tol=0, max_iter=steps, **keywords)
        assert len(found) >= 2
        return tuple(np.max(found, axis=0))

    monkeypatch.setattr(method.LIMAP, "step", counted)
    return solve


def beside_rows(form=SPARSE, **parts):
    sides = {"lower": table.A @ table.NEAR - 1, "upper": table.A @ table.NEAR + 1}
    return {"A": form(table.A), "bounds": (-9, 9), "x0": table.FAR, **sides, **parts}


@pytest.fixture
def always_updating(monkeypatch):
    monkeypatch.setattr("gpuproj.methods.limap.lagrangian.Lagrangian.factor_due", lambda *_: 0.9)


@pytest.mark.parametrize("problem", [generators.tomography(10, 6), few_rows_matter()], ids=["all rows", "working set"])
def test_rows_alone(costs, problem):
    assert costs(problem, steps=30) == (14, 1, 0)


@pytest.mark.parametrize("form", [SPARSE, np.array], ids=["sparse", "dense"])
def test_all_smooth_terms_together(costs, always_updating, form):
    terms = [each.make(form, lambda value: value) for each in BUILT_IN if each.kind in SMOOTH]
    terms += [gpuproj.Squares(form(table.B * k), k) for k in range(1, 20)]
    launches, waits, allocations = costs(**beside_rows(form, minimize=sum(terms)))
    assert launches <= 30 and (waits, allocations) == (2, 0)


@pytest.mark.parametrize(
    "feature", [each for each in BUILT_IN if each.kind not in (*SMOOTH, gpuproj.Semidefinite)], ids=str
)
def test_any_number_of_sets_or_norms_of_one_kind(costs, always_updating, feature):
    """Beside an objective, which costs most."""
    found = []
    for count in (1, 2, 40):
        made = [feature.make(lambda M: SPARSE(M.copy()), lambda value: value) for _ in range(count)]
        parts = {"constraints": made} if feature.is_set else {}
        found.append(
            costs(**beside_rows(minimize=sum([] if parts else made, gpuproj.Distance(table.FAR)), **parts), steps=4)
        )
    launches, waits, allocations = np.transpose(found)
    assert launches[2] == launches[1] and launches[0] <= 45 and (waits == 2).all() and not allocations.any()
    # Several limits on the variation of one image take its differences once, and then copy them.
    assert launches[1] == launches[0] + 3 * (feature.kind is gpuproj.TotalVariation)


def test_a_loss_costs_no_more_than_a_norm(costs, always_updating):
    def cost_of(term):
        return costs(**beside_rows(minimize=gpuproj.Distance(table.FAR) + term), steps=4)

    norm = cost_of(gpuproj.Norm(SPARSE(table.B), 1))
    kinds = (gpuproj.Poisson, gpuproj.RelativeEntropy, gpuproj.Logistic, gpuproj.Huber, gpuproj.PowerMean)
    for kind in kinds:
        assert (np.array(cost_of(table.Feature(kind, False).make(SPARSE, lambda value: value))) <= norm).all(), kind


def test_any_number_of_matrices_of_one_order(costs, always_updating):
    """The library's eigendecomposition allocates and waits. Each look along a line takes one."""
    found = []
    for count in (2, 40):
        cones = [table.Feature(gpuproj.Semidefinite, True).make(SPARSE, lambda value: value)] * count
        found.append(costs(**beside_rows(minimize=gpuproj.Distance(table.FAR), constraints=cones), steps=4))
    launches, waits, _ = np.max(found, axis=0)
    assert launches <= 200 and waits <= 25

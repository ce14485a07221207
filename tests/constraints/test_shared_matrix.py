"""Rows, sets and terms on one matrix give the answers of copies, and a step reads it once."""

import pickle
import tracemalloc

import conic
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from support import INF, library, tune, violation

import gpuproj
from gpuproj import Norm, NormBound, Problem, Quota, SharedMatrix, Squares, TailMean
from gpuproj.methods.limap.settings import OUTER


def doses(m=60, n=12, seed=0):
    """Each row has a run of adjacent columns."""
    random = np.random.default_rng(seed)
    near = abs(np.linspace(0, n - 1, m)[:, None] - np.arange(n)) <= max(2, n // 8)
    return scipy.sparse.csr_array(near * random.uniform(0.5, 1, (m, n)))


def parts(D, m=60):
    """For a matrix or a shared one. Rows come as a mask, a slice, and indices in any order with repeats."""
    target, organ, some = np.arange(m) < m // 3, slice(m // 2, None), np.array([-1, 3, 3, 25])
    sets = [TailMean(D[target], 0.3, lower=10), NormBound(D[organ][some], 0, 15)]
    objective = Squares(D) + 2 * Squares(D[organ], upper=1) + Norm(D[some], 1, order=1)
    return {"upper": 20, "bounds": (0, None), "constraints": sets, "minimize": objective}


@pytest.mark.parametrize(("has_rows", "dtype"), [(True, "float32"), (False, "float64")])
def test_the_answer_is_that_of_copies(engine, monkeypatch, has_rows, dtype):
    tune(monkeypatch, OUTER, working_set_from=1)
    D = doses()
    shared, without = SharedMatrix(engine.put(D)), {} if has_rows else {"upper": None}
    settings = {"method": "limap", "kernels": engine.kernels, "dtype": dtype, "gap": 1e-3}
    result = gpuproj.solve(shared if has_rows else None, **parts(shared) | without, **settings)
    problem, x = Problem(D if has_rows else None, **parts(D) | without), engine.get(result.x).astype(float)
    assert result.success and violation(problem, x) <= 1e-4
    assert all(conic.excess(each, x) <= 2e-3 for each in problem.constraints)
    assert conic.value(problem.minimize, x) == pytest.approx(conic.by_clarabel(problem)[1], rel=2e-3)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array, scipy.sparse.linalg.aslinearoperator, "torch"])
def test_every_form_and_a_pickle(form):
    D = doses()
    shared = SharedMatrix((library("torch").tensor if form == "torch" else form)(D.toarray()))
    problem = Problem(shared, **parts(shared))
    result = gpuproj.solve(
        problem if callable(getattr(problem.A, "matvec", None)) else pickle.loads(pickle.dumps(problem))
    )
    assert result.success and type(result.x).__name__ == ("Tensor" if form == "torch" else "ndarray")
    assert result.objective == pytest.approx(conic.by_clarabel(Problem(D, **parts(D)))[1], rel=2e-4)


def test_columns_in_raw_units():
    D, units = doses(), 2.0 ** np.arange(-18, 18, 3)
    shared = SharedMatrix(D * units)
    result = gpuproj.solve(shared, **parts(shared), method="limap")
    assert result.success and result.objective == pytest.approx(conic.by_clarabel(Problem(D, **parts(D)))[1], rel=2e-4)


def passes_of_a_step(*arguments, **keywords):
    history = gpuproj.solve(*arguments, **keywords, method="limap", kernels="fused", max_iter=60, gap=0, tol=0).history
    return np.median(np.diff(history["passes"]))


def test_a_step_reads_it_once():
    shared = SharedMatrix(doses())
    assert passes_of_a_step(shared, **parts(shared)) <= 1
    # A matrix that is passed whole needs no wrapping.
    D = doses()
    assert passes_of_a_step(D, lower=1, minimize=Squares(D), constraints=[TailMean(D, 0.5, upper=9)]) <= 1


@pytest.mark.parametrize("kind", ["quota", "term"])
@pytest.mark.parametrize("is_shared", [True, False])
def test_the_working_set_covers_quotas_and_one_sided_terms(monkeypatch, kind, is_shared):
    tune(monkeypatch, OUTER, working_set_from=1)
    D, lower = doses(2000, 100), np.where(np.arange(2000) < 100, 10, -INF)
    dose = SharedMatrix(D) if is_shared else D
    rest = dose[np.arange(50, 2000)]
    part = {"constraints": [Quota(rest, 0.005, upper=9)]} if kind == "quota" else {"minimize": Squares(rest, upper=9)}
    assert passes_of_a_step(dose, lower=lower, bounds=(0, None), **part) < 0.2


def test_a_step_on_a_device_waits_and_allocates_no_more(double, monkeypatch):
    tune(monkeypatch, OUTER, working_set_from=1)
    shared, step, found = SharedMatrix(doses(300, 40)), gpuproj.LIMAP.step, []

    def counted(self, system, state):
        double.ledger.reset()
        if (following := step(self, system, state)).age > 1:
            found.append((following.partial, double.ledger.waits, double.ledger.allocations))
        return following

    monkeypatch.setattr(gpuproj.LIMAP, "step", counted)
    lower, quota = np.where(np.arange(300) < 20, 10, -INF), Quota(shared[10:], 0.005, upper=9)
    gpuproj.solve(shared, lower=lower, bounds=(0, None), constraints=[quota], backend="cupy", max_iter=16)
    assert {each[1:] for each in found} == {(1, 0)} and any(each[0] for each in found)


def test_no_row_is_copied(monkeypatch):
    # A factor has a formula of its own.
    monkeypatch.setattr("gpuproj.backends.cpu.library.host_solver", lambda *_, **__: None)
    D = doses(3000, 1000).astype(np.float32)
    target = np.arange(3000) % 1000 < 400

    def run():
        dose = SharedMatrix(D)
        sets, term = [Quota(dose[target], 0.05, lower=60)], Squares(dose[~target])
        gpuproj.solve(dose, 80, bounds=(0, None), constraints=sets, minimize=term, max_iter=30, method="limap")

    # The first run compiles.
    run()
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # As the manual has it, with ten vectors each for the set, the term and the sharing.
    assert peak <= 8 * (60 * 3000 + 45 * 1000) + 500 * 1000 + 2 * D.nnz < D.data.nbytes + D.indices.nbytes


def test_some_rows_as_a():
    shared = SharedMatrix([[1.0, 0], [0, 1], [1, 1]])
    assert gpuproj.solve(shared[[2]], lower=2, minimize=Squares(shared[:2])).x == pytest.approx([1, 1], abs=1e-4)
    assert gpuproj.solve(shared, 1, constraints=[Quota(shared[[]], 0, lower=5)]).success
    assert repr(shared[1:]) == "SharedMatrix(2 rows of 3 × 2)" and SharedMatrix(shared[1:]).shape == (2, 2)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda shared: shared[[True, False]], IndexError, "mask has 2 entries.* 3 rows"),
        (lambda shared: shared[[0, 3]], IndexError, "no row 3"),
        (lambda shared: shared[[0.5]], TypeError, "whole numbers"),
        (lambda shared: shared[:, 0], TypeError, "one mask"),
        (lambda shared: Squares(shared[1:], [1, 2, 3]), ValueError, "2 entries, one for each row of B"),
        (lambda shared: SharedMatrix([[np.nan]]), ValueError, "NaN"),
        (lambda shared: SharedMatrix(library("pandas").DataFrame([[1.0]])), TypeError, "labels"),
        (lambda _: Problem(SharedMatrix(scipy.sparse.linalg.aslinearoperator(np.eye(2)))[:1]), TypeError, "operator"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make(SharedMatrix(np.eye(3)))

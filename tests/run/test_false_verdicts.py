"""A hunt for false verdicts. The long one: GPUPROJ_HUNT=20000 pytest -k test_hunt -n auto -rP"""

import os
import re
from collections import Counter

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from exact import systems
from support import INF, METHODS, PAPER_METHODS, assert_proves, conflicting, roomy, violation

import gpuproj
from gpuproj import Convex, Problem

SYSTEMS, PARTS = int(os.environ.get("GPUPROJ_HUNT", "160")), 4
# Most runs are of the default method, since only it proves.
SETTINGS = [
    *[{"max_iter": 600}] * 4,
    {"max_iter": 600, "method": "limap"},
    {"max_iter": 600, "method": "limap", "kernels": "fused"},
    {"max_iter": 600, "dtype": "float32"},
]


def outcome(system, result, x, certificate, tol=1e-6):
    if result.status == "feasible":
        assert system.violation(x) <= tol
        return "feasible" if system.has_solution else "feasible within the tolerance"
    if result.status == "infeasible":
        assert not system.has_solution
        assert_proves(system.problem(), certificate, x)
        return "infeasible"
    return "undecided"


@pytest.mark.parametrize("part", range(PARTS))
def test_hunt(part):
    counts = Counter()
    for seed, system in systems(range(part, SYSTEMS, PARTS)):
        if system.has_solution and all(float(value) == value for value in system.point):
            assert system.violation(system.point) == 0
        paper = {"method": PAPER_METHODS[seed % 5], "max_iter": 2 if seed % 5 == 4 else 20}
        problem = system.problem(scipy.sparse.csr_array if seed % 3 else np.asarray)
        for settings in (paper, SETTINGS[seed % len(SETTINGS)]):
            result = gpuproj.solve(problem, **settings)
            try:
                found = outcome(system, result, result.x, result.certificate, 1e-4 if "dtype" in settings else 1e-6)
            except AssertionError as error:
                error.add_note(f"{seed=} {settings=}")
                raise
        counts[found] += 1
    print(dict(counts))
    # A long hunt leaves 7% undecided.
    assert counts["feasible"] and counts["infeasible"] and counts["undecided"] <= 0.125 * counts.total()


def test_a_few_on_every_backend(engine):
    found = []
    for _, system in systems(range(10)):
        result = engine.solve(system.problem(), max_iter=40)
        certificate = result.certificate is None or engine.get(result.certificate)
        found.append(outcome(system, result, engine.get(result.x), certificate))
    assert found.count("undecided") <= 0.2 * len(found)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("big", [1e6, 1e15])
def test_a_big_m_does_not_excuse_its_row(engine, method, dtype, big):
    problem = Problem([[1, -big]], 0, bounds=([1, 0], [9, 0]))
    result = engine.solve(problem, method=method, dtype=dtype, max_iter=30 if method == "auto" else 2)
    assert not result.success and result.violation >= 0.01 * (1 - 1e-6)
    if method == "auto" and (dtype == "float64" or result.status == "infeasible"):
        assert_proves(problem, engine.get(result.certificate), engine.get(result.x))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_nor_that_of_a_function(form):
    row = np.array([[1, -1e9]])
    limit = Convex(lambda x: row @ x, lambda x: form(row))
    assert not gpuproj.solve(constraints=[limit], bounds=([1, 0], [9, 0]), max_iter=20).success


@pytest.mark.parametrize("method", ["limap", "daccim", "acipa"])
def test_the_methods_aim_at_the_stricter_tolerance(engine, method):
    """By norms, the start would pass."""
    problem = Problem(scipy.sparse.csr_array([[1, 1e7], [0, 1.0]]), [0, INF])
    result = engine.solve(problem, x0=[5, 0], method=method)
    assert result.success and violation(problem, engine.get(result.x)) <= 1e-6
    assert result.history["violation"][0] == pytest.approx(0.05)


def line_through(start, gap, values):
    values = np.array(values, float)
    return Problem([[start + k * gap, 1] for k in range(3)], values + 1, lower=values - 1)


@pytest.mark.parametrize("start", [1.7e9, 1.7e12])
@pytest.mark.parametrize("method", ["auto", "limap", "daccim"])
def test_timestamps(start, method, kernels):
    settings = {"method": method, "kernels": kernels, "max_iter": 1000}
    assert not gpuproj.solve(line_through(start, 60, [0, 100, 0]), **settings).success
    problem = line_through(start, 1, [0, 100, 200])
    for tol in (1e-6, 1e-13):
        result = gpuproj.solve(problem, tol=tol, **settings)
        assert result.status != "infeasible" and (not result.success or violation(problem, result.x) <= tol)


def chain(factor, n):
    A = scipy.sparse.diags_array([np.ones(n), np.full(n - 1, -factor)], offsets=[0, -1], format="csr")
    return Problem(A, np.eye(n)[0], lower=np.eye(n)[0])


@pytest.mark.parametrize(("factor", "n"), [(2, 29), (1.1, 201), (2, 70), (10, 40)])
@pytest.mark.parametrize("as_operator", [False, True])
def test_growth_is_not_infeasible(factor, n, as_operator):
    problem = chain(factor, n)
    A = scipy.sparse.linalg.aslinearoperator(problem.A) if as_operator else problem.A
    assert gpuproj.solve(A, problem.upper, lower=problem.lower, method="limap", max_iter=1500).status != "infeasible"


@pytest.mark.parametrize("method", ["auto", "daccim"])
def test_a_row_that_float64_cannot_meet_is_named(method):
    problem = Problem([[0, 0, 1], [1, -1, 0]], [1, 0.5], lower=[0, 0.5], bounds=([1e17, 1e17, 0], INF), groups=[*"ab"])
    result = gpuproj.solve(problem, method=method)
    assert result.status == "stalled" and re.search(r"Row 1 \(b\) .*float64", result.message)


def test_a_proof_comes_before_the_compromise_has_settled():
    problem = conflicting(m=120, n=80, bounds=(-3, 3))
    result = gpuproj.solve(problem, method="limap", max_iter=gpuproj.solve(problem, method="limap").iterations * 5 // 6)
    assert_proves(problem, result.certificate, result.x)
    assert "at most" in result.message


FORMS = {"dense": np.array, "fortran": np.asfortranarray, "csr": scipy.sparse.csr_array, "csc": scipy.sparse.csc_array}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("stored", ["float64", "float32"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("where", ["numpy", "cupy", "on the device"])
def test_a_matrix_that_was_changed_in_place(request, where, kernels, form, stored, dtype):
    A = FORMS[form](np.array([[1, 2], [3, -1]], stored))
    if where != "numpy":
        cupy = request.getfixturevalue("double")
    if where == "on the device":
        import cupyx.scipy.sparse

        A = getattr(cupyx.scipy.sparse, f"{form}_array")(A) if scipy.sparse.issparse(A) else cupy.asarray(A)
    problem = Problem(A, [-1, -2])
    settings = {"kernels": kernels, "dtype": dtype, "backend": "numpy" if where == "numpy" else "cupy"}
    assert gpuproj.solve(problem, **settings).success
    values = problem.A.data if form.startswith("cs") else problem.A
    for factor, now in ((-1, -1), (-1e-3, 1e-3)):
        values *= factor
        result = gpuproj.solve(problem.replace(), **settings)
        x = result.x.get() if where == "on the device" else result.x
        assert result.success and violation(Problem(now * np.array([[1, 2], [3, -1]]), [-1, -2]), x) <= 2e-4


def test_other_changes_in_place(kernels):
    A = scipy.sparse.csr_array([[1.0, 2], [3, -1]])
    problem = Problem(A, [-1, -2])
    gpuproj.solve(problem, kernels=kernels)
    A.data[0] = 0
    A.eliminate_zeros()
    assert violation(Problem(A, [-1, -2]), gpuproj.solve(problem, kernels=kernels).x) <= 1e-6
    A.indices[0] = 7
    with pytest.raises(ValueError, match="outside its shape"):
        gpuproj.solve(problem, kernels=kernels)
    problem = roomy()[0]
    problem.A.data[0] = np.nan
    with pytest.raises(ValueError, match="NaN or an infinity at row 0"):
        gpuproj.solve(problem, kernels=kernels)


def test_an_operator_that_was_changed():
    A = np.array([[0.0, 0], [3, -1]])
    problem = Problem(scipy.sparse.linalg.aslinearoperator(A), [-1, -2])
    assert gpuproj.solve(problem).status == "infeasible"
    A[0] = 1, 2
    assert violation(Problem(A, [-1, -2]), gpuproj.solve(problem).x) <= 2e-6
    with pytest.raises(ValueError, match="row_norms is 0 at row 0"):
        gpuproj.solve(problem.A, [-1, -2], row_norms=[0, 3])

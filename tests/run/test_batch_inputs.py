"""`project` with a matrix, a metric and sets, and with items that lag or have no solution."""

import pickle

import batch_hunt
import conic
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from batch_cases import INSIDE, ROWS, SETS, N, with_sets
from support import INF, assert_proves, library, tune, violation

import gpuproj
from gpuproj import Distance, Problem
from gpuproj.run.settings import BATCH, BATCH_NEWTON

POINTS = 2 * np.random.default_rng(1).normal(size=(5, N))
TIGHT = {"tol": 1e-9, "gap": 1e-8}


@pytest.fixture
def together(monkeypatch):
    """No item may go to the single solver."""
    monkeypatch.setattr("gpuproj.run.batch.stragglers.Stragglers._take_turn", None)


def assert_is_nearest(problem, point, M, result, get=np.asarray):
    """By Clarabel, whose tolerance leaves its point about 1e-4 off."""
    factor, x = np.linalg.cholesky(M).T, get(result.x)
    own = problem.replace(minimize=gpuproj.Squares(factor, factor @ point))
    least = conic.by_clarabel(own)[1]
    assert result.status == "optimal" and violation(problem, x) <= 1e-6
    assert (x - point) @ M @ (x - point) / 2 == pytest.approx(least, rel=1e-5, abs=1e-7)
    assert result.objective == pytest.approx(least, rel=1e-5, abs=1e-7) and result.bound <= least + 1e-6 * (1 + least)


def metric_of(kind, random):
    """The argument, and each item's matrix."""
    root, weights = random.normal(size=(N, N)), 10 ** random.uniform(-1, 1, (len(POINTS), N))
    dense = root @ root.T + 0.1 * np.eye(N)
    given = {"none": None, "dense": dense, "diagonal": weights[0], "own": weights}[kind]
    each = {"none": np.eye(N), "dense": dense, "diagonal": np.diag(weights[0]), "own": weights[:, None] * np.eye(N)}
    return given, np.broadcast_to(each[kind], (len(POINTS), N, N))


def solve_and_check(engine_put, get, matrix, metric, sets, **keywords):
    random = np.random.default_rng(2)
    A = ROWS + (random.normal(size=(len(POINTS), 3, N)) if matrix == "own" else np.zeros((len(POINTS), 1, 1)))
    z, (given, M) = A @ INSIDE, metric_of(metric, random)
    lower, upper, form = (
        z - [0, 1, INF],
        z + np.array([0, 1, 0.5]),
        {"sparse": scipy.sparse.csr_array}.get(matrix, np.array),
    )
    problem = Problem(np.zeros((0, N)), bounds=(-0.8, 1.5), constraints=SETS.get(sets, ()))
    arguments = {
        "matrix": engine_put(A if matrix == "own" else form(ROWS)),
        "metric": given,
        "lower": lower,
        "upper": upper,
    }
    batch = gpuproj.project(problem, engine_put(POINTS), **arguments, **TIGHT | keywords)
    for k, result in enumerate(batch):
        own = Problem(A[k], upper[k], lower=lower[k], bounds=problem.bounds, constraints=problem.constraints)
        assert_is_nearest(own, POINTS[k], M[k], result, get)
    return batch


@pytest.mark.parametrize("sets", [None, "cones"])
@pytest.mark.parametrize("metric", ["none", "dense", "diagonal", "own"])
@pytest.mark.parametrize("matrix", ["dense", "sparse", "own"])
@pytest.mark.parametrize("way", ["usual", "no factors"])
def test_each_matrix_with_each_metric(together, monkeypatch, way, matrix, metric, sets):
    if way == "no factors":
        tune(monkeypatch, BATCH, most_reduced=0)
        tune(monkeypatch, BATCH_NEWTON, most_variables=0, most_variables_first=0)
    solve_and_check(np.array if matrix != "sparse" else lambda each: each, np.asarray, matrix, metric, sets)


@pytest.mark.parametrize(
    "case",
    [
        ("own", "own", None),
        ("dense", "dense", None),
        ("sparse", "diagonal", "several"),
        ("own", "dense", "tail mean"),
    ],
)
def test_on_every_backend(together, engine, case, request):
    if "several" in case and "strict" in request.node.name:
        case = *case[:2], "variation"
    assert "cost per unit" in solve_and_check(engine.put, engine.get, *case, kernels=engine.kernels)[0].report()


@pytest.mark.parametrize("name", SETS)
def test_each_set_agrees_with_a_single_solve(together, name):
    batch = gpuproj.project(problem := with_sets(name), POINTS, **TIGHT)
    assert batch.success.all() and batch.multipliers[:, 3:].any()
    k = int(abs(batch.multipliers[:, 3:]).sum(axis=1).argmax())
    single = gpuproj.solve(own := problem.replace(minimize=Distance(POINTS[k])), tol=1e-8, gap=1e-7)
    assert batch.x[k] == pytest.approx(single.x, abs=1e-5)
    assert batch[k].bound == pytest.approx(single.objective, rel=1e-6)
    # The tests have no formula for the support of these.
    if name not in ("power mean", "least power mean", "squares", "logistic"):
        conic.assert_bounds(own, batch[k], 1e-7)
    names = [sorted(line.split("  ")[:1] for line in each.report().splitlines()[2:]) for each in (single, batch[k])]
    assert names[0] == names[1]


def test_matrices_lose_their_negative_eigenvalues(together, engine):
    M = np.random.default_rng(0).normal(size=(4, 3, 3))
    values, vectors = np.linalg.eigh((M + M.mT) / 2)
    batch = gpuproj.project(
        Problem(constraints=[gpuproj.Semidefinite(3)]), engine.put(M), **TIGHT, kernels=engine.kernels
    )
    assert engine.get(batch.x) == pytest.approx(
        (vectors * values.clip(0)[:, None] @ vectors.mT).reshape(4, 9), abs=1e-7
    )


def test_sets_start_warm_and_are_stored(together):
    batch = pickle.loads(pickle.dumps(gpuproj.project(problem := with_sets("several"), POINTS, **TIGHT)))
    assert "ball" in batch[0].report() and max(each.iterations for each in batch) > 5
    assert max(each.iterations for each in gpuproj.project(problem, POINTS, x0=batch)) <= 1


@pytest.mark.parametrize("sets", [None, "ball"])
@pytest.mark.parametrize("matrix", ["shared", "own"])
def test_infeasible_items_are_proved_together(together, engine, matrix, sets):
    """Two rows and their sum. Without the ball, one variable is free."""
    A, weights = np.vstack([ROWS[:2], ROWS[0] + ROWS[1]]), np.array([1.0, 2, 5])
    own = A * (1 + np.arange(4)[:, None, None] * (matrix == "own"))
    lower = np.array([[-INF, -INF, least] for least in (-1, 0.5, 0, 9)])
    parts = {"bounds": ([-INF, *[-2] * 5], [INF, *[2] * 5]), "weights": weights, "constraints": SETS.get(sets, ())}
    batch = gpuproj.project(
        Problem(engine.put(A), [0, 0, INF], **parts), engine.put(POINTS[:4]), lower=lower, kernels=engine.kernels,
        matrix=engine.put(own) if matrix == "own" else None,
    )  # fmt: skip
    assert list(batch.status) == ["optimal", "infeasible"] * 2 and not engine.get(batch.multipliers)[1::2].any()
    for k in (1, 3):
        alone, result = Problem(own[k], [0, 0, INF], lower=lower[k], **parts), batch[k]
        single = gpuproj.solve(alone)
        conic.assert_proves(alone, engine.get(result.certificate))
        assert own[k] @ engine.get(result.x) == pytest.approx(own[k] @ single.x, abs=2e-3)
        assert result.message == single.message and result.gap == engine.get(batch.gap)[k] == INF
        assert result.report().splitlines()[-1] == single.report().splitlines()[-1] and result.multipliers is None


def test_items_that_lag_are_finished_together(together):
    """The columns' sizes span five powers of ten, so the dual method crawls."""
    random = np.random.default_rng(0)
    A = random.normal(size=(60, 30)) * np.logspace(0, -5, 30)
    inside = 1e3 * random.normal(size=(6, 30)) * np.logspace(-3, 0, 30)
    batch = gpuproj.project(Problem(A), np.zeros(30), upper=(upper := inside @ A.T + 1e-3), **TIGHT)
    assert batch.success.all() and "newton" in {each.method for each in batch}
    assert (batch.x @ A.T <= upper + 1e-8).all() and batch.x == pytest.approx(-batch.multipliers @ A, abs=1e-4)
    assert abs(batch.multipliers * (batch.x @ A.T - upper)).sum() <= 1e-7 * (batch.x**2).sum()


def test_the_single_solver_gets_an_items_own_matrix_and_metric(monkeypatch):
    tune(monkeypatch, BATCH_NEWTON, most_steps=0)
    for metric in ("dense", "own"):
        batch = solve_and_check(np.array, np.asarray, "own", metric, None, gap=1e-3)
        assert "newton" not in {each.method for each in batch}
    imprecise = gpuproj.project(Problem(ROWS, -1), POINTS[:1], matrix=ROWS[None], metric=np.eye(N) + 0.5, **TIGHT)[0]
    assert imprecise.status == "feasible" and "not shown to be right in every entry" in imprecise.message
    batch = gpuproj.project(Problem(np.zeros((0, 1))), [[5], [5]], matrix=[[[0]], [[2]]], upper=-1)
    assert list(batch.status) == ["infeasible", "optimal"] and batch.x[1] == pytest.approx(-0.5)
    assert_proves(Problem([[0]], -1), batch[0].certificate, batch.x[0])


def test_answers_that_are_known():
    line = Problem([[1, 1]], 4)
    for metric in ([1, 3], [[1, 3]], [[1, 0], [0, 3]], [[1, 1], [-1, 3]], scipy.sparse.diags_array([1.0, 3])):
        assert gpuproj.project(line, [[3, 3]], metric=metric).x[0] == pytest.approx([1.5, 2.5], abs=1e-5)
    # With two items, a symmetric and definite array is a matrix, and any other has a diagonal for each.
    two = [[3, 3], [3, 3]]
    assert gpuproj.project(line, two, metric=[[2, 1], [1, 2]]).x == pytest.approx(np.full((2, 2), 2), abs=1e-5)
    assert gpuproj.project(line, two, metric=[[1, 3], [3, 1]]).x[:, 0] == pytest.approx([1.5, 2.5], abs=1e-5)
    assert gpuproj.project(line, two, metric=[[[3, 1], [1, 3]]]).x[:, 0] == pytest.approx([2.5, 1.5], abs=1e-5)
    assert gpuproj.project(line, [3, 3], matrix=[[[1, 0]], [[0, 2]]]).x == pytest.approx(np.array([[3, 3], [3, 2]]))


def test_a_labelled_metric_is_matched_to_the_columns():
    pandas = library("pandas")
    problem = Problem(pandas.DataFrame({"a": [1], "b": [1]}), 4)
    for metric in (pandas.Series({"b": 3, "a": 1}), pandas.DataFrame([[0, 1], [3, 0]], ["a", "b"], ["b", "a"])):
        assert gpuproj.project(problem, [[3, 3]], metric=metric).x[0] == pytest.approx([1.5, 2.5], abs=1e-5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"matrix": np.ones((2, 2))}, r"matrix .* must have shape \(1, 2\), not \(2, 2\)"),
        ({"matrix": np.ones((2, 1, 2))}, r"matrix must have shape \(1, 2\), or \(3, 1, 2\), not \(2, 1, 2\)"),
        ({"matrix": [[[1, 1]], [[1, np.nan]], [[1, 1]]]}, "matrix has a NaN or an infinity at item 1, row 0"),
        ({"matrix": [[1, INF]]}, "matrix has a NaN or an infinity"),
        ({"metric": [1, 0]}, "metric is not a positive number at column 1"),
        ({"metric": [[1, 1], [1, 1], [-1, 1]]}, "metric is not a positive number at item 2, column 0"),
        ({"metric": [[1, 2], [2, 1]]}, "positive definite"),
        ({"metric": [[1, 1], [1, 1]]}, "positive definite"),
        ({"metric": [1, 2, 3]}, r"metric must .* not \(3,\)"),
        ({"metric": np.ones((3, 2, 2))}, "must share a matrix"),
        ({"metric": np.eye(2), "points": [[0, -INF]], "bounds": (0, 1)}, "points has a NaN or an infinity at item 0"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpuproj.project(**{"problem": Problem([[1, 1]], 1), "points": np.zeros((3, 2))} | given)


@pytest.mark.parametrize("is_right", [True, False])
def test_an_operator_gets_a_block_if_it_can_take_one(is_right):
    widths = []

    def block(M):
        return lambda X: widths.append(X.shape[1]) or (M @ X if is_right else M @ X[:, ::-1])

    operator = scipy.sparse.linalg.LinearOperator(
        ROWS.shape, ROWS.__matmul__, ROWS.T.__matmul__, block(ROWS), float, block(ROWS.T)
    )
    batch = gpuproj.project(Problem(operator, 0), POINTS, **TIGHT)
    assert batch.x == pytest.approx(gpuproj.project(Problem(ROWS, 0), POINTS, **TIGHT).x, abs=1e-7)
    assert (len(POINTS) in widths) == is_right


def test_a_small_batch_on_a_device_is_solved_on_the_host(double):
    problem, points = Problem(double.asarray(ROWS), 0, constraints=SETS["ball"]), double.asarray(POINTS)
    small, forced = (gpuproj.project(problem, points, **TIGHT, backend=each) for each in (None, "cupy"))
    assert isinstance(small.x, double.ndarray) and small.x.get() == pytest.approx(forced.x.get(), abs=1e-7)
    assert (small[0].backend, forced[0].backend) == ("numpy", "cupy")
    assert "the host solved it" in small[0].message and "host" not in forced[0].message
    assert gpuproj.project(Problem(problem.A, 0), double.zeros((6000, N)))[0].backend == "cupy"


def test_chunks_follow_the_free_memory(double, monkeypatch):
    from gpuproj.run.batch import driver

    sizes, chunk = [], driver.Chunk
    monkeypatch.setattr(driver, "Chunk", lambda own, *rest: sizes.append(own.steps.size) or chunk(own, *rest))
    for free in (10**9, 2 * 2 * BATCH.bytes_an_entry * (3 + N)):
        monkeypatch.setattr(double.cuda.runtime, "memGetInfo", lambda free=free: (free, 2**30))
        assert gpuproj.project(Problem(ROWS, 0), POINTS, backend="cupy", kernels="library").success.all()
    assert sizes == [5, 2, 2, 1]


def test_sparse_equations_send_no_residuals_to_the_host(double, monkeypatch):
    tune(monkeypatch, BATCH, dense_work=0, most_dense_work=0)
    E = scipy.sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(199, 200), format="csr")
    problem, points = Problem(E, 0, lower=0), double.asarray(np.random.default_rng(0).normal(size=(40, 200)))
    gpuproj.project(problem, points, backend="cupy", kernels="library")
    double.ledger.reset()
    batch = gpuproj.project(problem, points, backend="cupy", kernels="library")
    assert double.ledger.largest_read < 40 * 20 and batch.x.get()[:, 7] == pytest.approx(points.get().mean(axis=1))


def test_both_passes_of_a_dense_batch_take_few_launches(double):
    """The batch of the benchmarks, with 64 items. docs/gpu.md has the count."""
    from gpuproj.project import gradients_of
    from gpuproj.run.batch.inputs import Given, read_batch

    random, settings = np.random.default_rng(0), TIGHT | {"backend": "cupy", "kernels": "fused"}
    A, sides = random.normal(size=(100, 100)), random.uniform(-1, 1, (64, 50))
    limits = np.tile(abs(A[50:] @ np.linalg.pinv(A[:50])).sum(axis=1), (64, 1))
    lower, upper = (double.asarray(np.hstack([sides, each])) for each in (limits - INF, limits))
    problem, (points, incoming) = Problem(double.asarray(A)), double.asarray(random.normal(size=(2, 64, 100)))
    double.ledger.reset()
    batch = gpuproj.project(problem, points, lower=lower, upper=upper, **settings)
    _, inner = gradients_of(
        read_batch(problem, Given(points, upper, lower)), batch.x, batch.multipliers, incoming, **settings
    )
    assert double.ledger.launches <= 2500 and set(batch.status) == set(inner.status) == {"optimal"}


def test_solve_and_project_run_on_pytorchs_stream(double, monkeypatch):
    torch = library("torch")
    monkeypatch.setattr("gpuproj.integrations.torch._current_stream", lambda _: (0, 1234))
    settings = {"backend": "cupy", "kernels": "library"}
    assert gpuproj.solve(torch.ones(1, 2), -1, **settings).success
    assert gpuproj.project(Problem([[1, 1]], -1), torch.ones(1, 2), **settings).success.all()
    assert {stream.ptr for stream in double.ledger.streams} == {1234}


def test_hunt_on_batches():
    """The long hunt: python tests/batch_hunt.py 0 1000"""
    found = batch_hunt.hunt(range(30))
    assert found["undecided"] <= 0.02 * found.total() and found["by newton"] >= 0.3 * found.total()


def test_points_that_lie_column_by_column(together, engine):
    A, points = np.random.default_rng(0).normal(size=(2, 150, 100))
    problem = Problem(engine.put(A[:40]), 1)
    found = [
        gpuproj.project(problem, each, kernels=engine.kernels).x
        for each in (engine.put(points.T.copy()).T, engine.put(points))
    ]
    assert engine.get(found[0]) == pytest.approx(engine.get(found[1]), abs=1e-5)

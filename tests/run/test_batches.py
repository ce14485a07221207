"""`project`: every item against Clarabel, or against multipliers that are checked here."""

import dataclasses
import itertools
import pickle
import sys
import time
import tracemalloc

import conic
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from support import INF, assert_proves, library, tune, violation

import gpuproj
from gpuproj import Distance, Problem, generators
from gpuproj.methods.dual import DualAscent
from gpuproj.run.settings import BATCH


def items(seed=0, count=6, n=10, equations=4, bounded=True):
    """Sparse rows of uneven scale, with a redundant equation and a repeated inequality. Each item has a solution."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(equations + 8, n)) * (random.random((equations + 8, n)) < 0.7)
    A[-1], A[0] = A[-2], A[1] - A[2]
    A *= 10.0 ** random.integers(-2, 3, (len(A), 1))
    z = random.uniform(-1, 1, (count, n)) @ A.T
    room = random.choice([0.2, 1, INF], (2, *z.shape)) * np.linalg.norm(A, axis=1)
    room[:, :, :equations] = 0
    problem = Problem(
        scipy.sparse.csr_array(A), bounds=(-1.5, np.where(np.arange(n) % 3, 1.5, INF)) if bounded else None
    )
    return problem, 3 * random.normal(size=(count, n)), {"lower": z - room[0], "upper": z + room[1]}


def alone(problem, points, sides, k):
    return problem.replace(**{name: side[k] for name, side in sides.items()}, minimize=Distance(points[k]))


def assert_optimal(problem, points, sides, x, y):
    g = y @ problem.A
    lowest = (points - g).clip(*problem.bounds)
    support = y * np.where(y > 0, sides["upper"], np.where(y < 0, sides["lower"], 0))
    bounds = ((lowest - points) ** 2 / 2 + g * lowest).sum(axis=1) - support.sum(axis=1)
    assert ((x - points) ** 2).sum(axis=1) / 2 == pytest.approx(bounds, rel=1e-4)
    assert max(violation(alone(problem, points, sides, k), x[k]) for k in range(len(x))) <= 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_every_item_agrees_with_clarabel(seed):
    problem, points, sides = items(seed, 9, equations=4 * (seed % 3 > 0), bounded=seed % 2)
    # One item is infeasible, one is a solution already, and one has rows that hold with no multiplier.
    row = problem.A[[-1]].toarray()[0] @ problem.A[[-2]].toarray()[0] / np.sum(problem.A[[-2]].data ** 2)
    sides["lower"][0, -2:], sides["upper"][0, -2:] = [-INF, 9 * row], [1, INF]
    points[1] = gpuproj.solve(alone(problem, points, sides, 1), tol=1e-12, gap=1e-10).x
    z = problem.A @ gpuproj.solve(alone(problem, points, sides, 2), tol=1e-12, gap=1e-10).x
    sides["upper"][2, 4:] = np.maximum(z, sides["lower"][2])[4:]
    batch = gpuproj.project(problem, points, **sides)
    assert list(batch.status) == ["infeasible", *["optimal"] * 8] and list(batch.success) == [False, *[True] * 8]
    assert_proves(alone(problem, points, sides, 0), batch[0].certificate, batch.x[0])
    for k in range(1, 9):
        own = alone(problem, points, sides, k)
        assert violation(own, batch.x[k]) == pytest.approx(batch.violation[k], abs=1e-12) and batch.violation[k] <= 1e-6
        least = conic.by_clarabel(own)[1]
        assert conic.value(own.minimize, batch.x[k]) == pytest.approx(least, rel=1e-4, abs=1e-7)
        assert batch[k].bound <= least + 1e-6 * max(1, least)
    assert sum(each.method == "dual" for each in batch) >= 6


@pytest.mark.parametrize("way", ["dense factor", "sparse factor", "no factor"])
def test_on_every_backend(engine, monkeypatch, way):
    changes = {
        "dense factor": {},
        "sparse factor": {"dense_work": 0, "most_dense_work": 0},
        "no factor": {"most_reduced": 0},
    }
    tune(monkeypatch, BATCH, working_set_from=1, **changes[way])
    problem, points, sides = items(count=11)
    on_device = Problem(engine.put(problem.A), bounds=problem.bounds)
    batch = gpuproj.project(on_device, engine.put(points), **sides, kernels=engine.kernels)
    assert engine.get(batch.success).all() and {each.method for each in batch} == {"dual"}
    assert_optimal(problem, points, sides, engine.get(batch.x), engine.get(batch.multipliers))
    assert "cost per unit" in batch[-1].report()


@pytest.mark.parametrize("form", [np.array, scipy.sparse.linalg.aslinearoperator])
def test_dense_matrices_and_operators(form):
    problem, points, sides = items()
    batch = gpuproj.project(Problem(form(problem.A.toarray()), bounds=problem.bounds), points, **sides, tol=1e-7)
    assert batch.success.all()
    assert_optimal(problem, points, sides, batch.x, batch.multipliers)


def test_answers_that_are_known():
    line = Problem([[1, 1]], 1, lower=1)
    batch = gpuproj.project(line, [[3, 1], [0, 0], [0.25, 0.75]], bounds=([[0, 0], [0, 0.75], [0, 0]], None))
    assert batch.x == pytest.approx(np.array([[1, 0], [0.25, 0.75], [0.25, 0.75]]), abs=1e-6) and batch.success.all()
    assert gpuproj.project(line, [[0, 0]], upper=[4], lower=4).x == pytest.approx(np.array([[2, 2]]))
    assert gpuproj.project(Problem(bounds=([0, 0], 1)), [[3, -1], [0.5, 2]]).x.tolist() == [[1, 0], [0.5, 1]]
    assert gpuproj.project(Problem(np.eye(2), [1, 2], lower=[1, 2]), np.ones((3, 2))).x == pytest.approx(
        np.array([[1, 2]] * 3)
    )
    empty_row = gpuproj.project(Problem([[0, 0], [1, 0]]), np.ones((2, 2)), upper=[[1, 0], [-1, 0]])
    assert list(empty_row.status) == ["optimal", "infeasible"]
    none = gpuproj.project(line, np.zeros((0, 2)))
    assert (len(none), none.x.shape, none.multipliers.shape, list(none)) == (0, (0, 2), (0, 1), [])


class Disc(gpuproj.ConvexSet):
    def project(self, z):
        return z / max(1, np.linalg.norm(z))

    def support(self, y):
        return np.linalg.norm(y)


def test_with_a_set_of_the_users_every_item_goes_to_the_single_solver():
    batch = gpuproj.project(Problem([[0, 1]], 9, constraints=[Disc()]), [[3, 4], [0, 2]], gap=1e-8)
    assert batch.x == pytest.approx(np.array([[0.6, 0.8], [0, 1]]), abs=1e-4) and batch.success.all()
    assert batch.multipliers.shape == (2, 3)
    cut = gpuproj.project(Problem([[0, 1]], 9, constraints=[Disc()]), [[3, 4]], time_limit=0)
    assert list(cut.status) == ["time_limit"] and cut.violation[0] == cut[0].violation == cut.gap[0] == INF


def test_chunks_a_warm_start_and_a_pickle(monkeypatch):
    tune(monkeypatch, BATCH, chunk_bytes=2 * BATCH.bytes_an_entry * 22)
    problem, points, sides = items(count=7)
    batch = pickle.loads(pickle.dumps(gpuproj.project(problem, points, **sides)))
    assert_optimal(problem, points, sides, batch.x, batch.multipliers)
    monkeypatch.setattr("gpuproj.run.batch.driver.eliminated", None)
    warm = gpuproj.project(problem, points, **sides, x0=gpuproj.project(problem, points, **sides))
    assert warm.success.all() and sum(each.iterations for each in warm) < sum(each.iterations for each in batch) / 2
    assert gpuproj.solve(alone(problem, points, sides, 3), x0=batch[3]).success and "7 optimal" in repr(batch)


def test_a_factor_serves_a_later_batch_with_no_bounds():
    problem = Problem([[1, 1]], 1, lower=1, bounds=(0, 1))
    gpuproj.project(problem, [[3, 0]])
    batch = gpuproj.project(problem, [[3, 0]], bounds=(None, None))
    assert batch.x[0] == pytest.approx([2, -1]) and batch[0].method == "dual"


def test_a_matrix_that_was_changed_is_factorised_again():
    problem = Problem(np.array([[1.0, 1]]), 1, lower=1)
    gpuproj.project(problem, np.zeros((2, 2)))
    problem.A[0, 1] = 0
    batch = gpuproj.project(problem, np.zeros((2, 2)))
    assert batch.x[0] == pytest.approx([1, 0]) and batch[0].method == "dual"


def test_a_limit_and_ctrl_c_keep_the_items_that_are_done(monkeypatch, capsys):
    problem, points, sides = items(count=8)
    steps = sorted(each.iterations for each in gpuproj.project(problem, points, **sides, progress=True))
    assert "8/8" in capsys.readouterr().err
    batch = gpuproj.project(problem, points, **sides, max_iter=steps[2])
    assert 3 <= batch.success.sum() < 8 and set(batch.status[~batch.success]) <= {"iteration_limit", "feasible"}
    assert "iteration limit" in batch[int(np.argmin(batch.success))].message
    assert set(gpuproj.project(problem, points, **sides, time_limit=0).status) == {"time_limit"}

    step = DualAscent.step

    def interrupted(self):
        if self.steps > steps[2]:
            raise KeyboardInterrupt
        step(self)

    monkeypatch.setattr(DualAscent, "step", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        gpuproj.project(problem, points, **sides)
    batch, done = caught.value.result, caught.value.result.success
    assert 3 <= done.sum() < 8 and "stopped" in list(batch.status)
    assert_optimal(
        problem, points[done], {k: v[done] for k, v in sides.items()}, batch.x[done], batch.multipliers[done]
    )


@pytest.mark.parametrize("most_reduced", [0, 10**6], ids=["all rows", "null space"])
def test_a_steps_launches_and_reads_do_not_depend_on_the_items(double, monkeypatch, most_reduced):
    tune(monkeypatch, BATCH, most_reduced=most_reduced)
    step, found = DualAscent.step, set()

    def counted(self):
        double.ledger.reset()
        step(self)
        found.add((double.ledger.launches, double.ledger.waits, double.ledger.allocations))

    monkeypatch.setattr(DualAscent, "step", counted)
    for count in (2, 40):
        problem, points, sides = items(count=count)
        gpuproj.project(problem, points, **sides, backend="cupy", kernels="fused", max_iter=5)
    ((launches, waits, allocations),) = found
    assert launches <= 30 and waits == allocations == 0


@pytest.mark.parametrize("has_equations", [False, True])
def test_memory_keeps_to_its_formula_at_ten_times_the_items(has_equations):
    problem, peaks = generators.tomography(12, 6), []
    if has_equations:
        z = problem.A @ generators.phantom(12).ravel()
        problem = problem.replace(lower=z, upper=z)
    for count in (100, 100, 1000):
        points = np.random.default_rng(0).random((count, 144))
        tracemalloc.start()
        gpuproj.project(problem, points, max_iter=12, kernels="fused")
        peaks.append(tracemalloc.get_traced_memory()[1] / (count * (BATCH.bytes_an_entry + 60) * sum(problem.shape)))
        tracemalloc.stop()
    # The first run also loads the kernels.
    assert 0.2 < peaks[2] <= 1 and peaks[1] <= 1.1 * peaks[2], peaks


def test_tensors_and_tables():
    torch, pandas = library("torch"), library("pandas")
    batch = gpuproj.project(Problem([[1, 1]]), torch.tensor([[2.0, 2], [0, 0]]), upper=torch.tensor([[1.0], [3]]))
    assert all(
        isinstance(each, torch.Tensor) for each in (batch.x, batch.success, batch.gap, batch.multipliers, batch[0].x)
    )
    assert batch.x.flatten().tolist() == pytest.approx([0.5, 0.5, 0, 0]) and "all rows" in batch[0].report()
    problem = Problem(pandas.DataFrame({"a": [1], "b": [0]}), 0)
    assert gpuproj.project(problem, pandas.DataFrame({"b": [5, 6], "a": [1, 2]})).x == pytest.approx(
        np.array([[0, 5], [0, 6]])
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"points": np.zeros(2)}, r"points must have shape \(K, 2\).* not \(2,\)"),
        ({"upper": np.zeros((2, 1))}, r"upper must .* \(1,\) or \(3, 1\).* not \(2, 1\)"),
        ({"points": [[0, 0], [0, 0], [0, np.nan]]}, "points has a NaN or an infinity at item 2, column 1"),
        ({"lower": [[0], [np.nan], [0]]}, "lower is NaN at item 1, row 0"),
        ({"lower": [2]}, "lower exceeds upper at row 0"),
        ({"upper": [[0], [-INF], [0]]}, "upper is -inf, which no number meets, at item 1"),
        ({"bounds": (1, [2, 0])}, r"bounds\[0\] exceeds bounds\[1\] at column 1"),
        ({"bounds": [(0, 1), (0, 1)]}, "must be a tuple"),
        ({"problem": Problem([[1, 1]], 1, minimize=Distance())}, "cannot have minimize"),
        ({"problem": [[1, 1]]}, "must be a Problem"),
        ({"x0": np.zeros((3, 2))}, "earlier batch"),
        ({"tol": -1}, "tol"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpuproj.project(**{"problem": Problem([[1, 1]], 1), "points": np.zeros((3, 2))} | given)


def test_crossed_sides_belong_to_their_item(engine):
    problem = Problem(engine.put(np.array([[1.0, 1], [1, 0]])), bounds=(0, None), groups=["sum", "first"])
    sides = {"lower": [[2, None], [1, None], [1, None]], "upper": 1, "bounds": (0, [[1, 1], [1, 1], [1, -1]])}
    batch = gpuproj.project(problem, engine.put(np.tile([3.0, 0], (3, 1))), **sides, kernels=engine.kernels)
    assert list(batch.status) == ["infeasible", "optimal", "infeasible"] and batch[1].method == "dual"
    assert engine.get(batch.x)[:2] == pytest.approx(np.array([[1, 0], [1, 0]]), abs=1e-6)
    assert "lower exceeds upper at row 0" in batch[0].message and "bounds[1] at column 1" in batch[2].message
    assert batch[0].report().splitlines()[3].split()[:3] == ["sum", "1", "1"]
    only = gpuproj.project(problem, engine.put(np.zeros((1, 2))), lower=[[2, 0]], upper=1, kernels=engine.kernels)
    assert list(only.status) == ["infeasible"] and not engine.get(only.success).any()


@pytest.mark.parametrize("point", [[3, 1], [[3, 1]]])
def test_one_point_serves_every_item(point):
    batch = gpuproj.project(Problem([[1, 1], [1, 0]], bounds=(0, None)), point, upper=[[2], [0], [9]])
    assert batch.x == pytest.approx(np.array([[2, 0], [0, 0], [3, 1]]), abs=1e-5)


def nearly_square(kind):
    random = np.random.default_rng(0)
    if kind == "dense":
        return random.normal(size=(1900, 2000))
    places = np.repeat(np.arange(11_700), 6), random.integers(0, 12_000, 6 * 11_700)
    return scipy.sparse.csr_array((random.normal(size=places[0].size), places))


@pytest.mark.parametrize(("kind", "limit"), [("dense", {"time_limit": 0.5}), ("sparse", {"max_iter": 3})])
def test_a_factor_that_is_too_dear_is_not_started(monkeypatch, kind, limit):
    monkeypatch.setattr("numpy.linalg.svd", None)
    monkeypatch.setattr("scipy.sparse.linalg.splu", None)
    A = nearly_square(kind)
    batch = gpuproj.project(Problem(A, 1, lower=1), np.zeros((2, A.shape[1])), kernels="library", **limit)
    assert set(batch.status) <= {"time_limit", "iteration_limit", "optimal"}


def test_a_factor_that_did_not_fit_in_one_time_limit_serves_a_later_call(monkeypatch):
    problem = Problem(np.random.default_rng(0).normal(size=(20, 30)), 1, lower=1)
    with monkeypatch.context() as patch:
        tune(patch, BATCH, factor_share=1e-12)
        assert gpuproj.project(problem, np.zeros((1, 30)), time_limit=100)[0].iterations > 10
    assert gpuproj.project(problem, np.zeros((1, 30)))[0].iterations == 0


def test_a_hard_item_leaves_time_for_the_others(monkeypatch):
    """By a clock that ticks whenever it is read. An item with a negative entry uses up all the time that it gets."""
    ticks = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: float(next(ticks)))
    monkeypatch.setattr("gpuproj.run.scheduler.turns.DIRECT_SOLVERS", [])
    solve = gpuproj.solve

    def never_ending(A, time_limit, **keywords):
        if A.minimize.terms[0][1].point[0] < 0:
            deadline, keywords = time.perf_counter() + time_limit, keywords | {"max_iter": 0}
            while time.perf_counter() < deadline:
                pass
            return dataclasses.replace(solve(A, **keywords), seconds=time_limit)
        return solve(A, time_limit=time_limit, **keywords)

    never_ending.__kwdefaults__ = solve.__kwdefaults__
    monkeypatch.setitem(vars(sys.modules["gpuproj.project"]), "solve", never_ending)
    problem = Problem([[0, 1]], 9, constraints=[Disc(np.eye(2))])
    batch = gpuproj.project(problem, [[-3, 4], [3, 4], [-4, 3], [4, 3]], time_limit=5000)
    assert list(batch.status) == ["time_limit", "optimal"] * 2 and "time limit" in batch[0].message
    assert batch.x[1::2] == pytest.approx(np.array([[0.6, 0.8], [0.8, 0.6]]), abs=1e-4)

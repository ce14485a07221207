"""The verifier by itself. Each right answer is worked out here, and then spoiled by a little and by a lot."""

import math

import numpy as np
import projections
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from support import INF, backend_of

from gpuproj import Ball, Cone, Distance, Linear, Norm, Problem, Quadratic, Quota, Squares, TailMean
from gpuproj.backends.cpu.library import ScipyBackend
from gpuproj.methods.item_metric import ItemMetric
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import Goal
from gpuproj.run import verify
from gpuproj.run.batch.items import ItemProblems, Multipliers
from gpuproj.run.batch.rows import ItemRows
from gpuproj.run.batch.sets import ItemSets
from gpuproj.run.prepare import prepare_original
from gpuproj.run.verify.items import verify_items

TOL, TOLERANCES = 1e-6, verify.Tolerances(1e-4, 0.0)
pytestmark = pytest.mark.usefixtures("as_in_a_solve")


@pytest.fixture
def as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


class Verifier:
    """It takes lists, with multipliers in the user's units."""

    def __init__(self, *arguments, backend=None, **keywords):
        problem = arguments[0] if arguments and isinstance(arguments[0], Problem) else Problem(*arguments, **keywords)
        self.original = prepare_original(problem, backend or ScipyBackend(), Goal(TOL), keep=False)
        self.system = self.original.system

    def put(self, values):
        return self.system.adopt(np.array(values, float))

    def stacked(self, of_rows, of_blocks, with_terms):
        of_rows = self.put(of_rows) / self.original.loaded.scale
        return Stack(self.system, with_terms=with_terms).join(of_rows, [*map(self.put, of_blocks)])

    def measure(self, x):
        return verify.measure(self.original, self.put(x))

    def proves(self, x, y, *of_sets):
        return verify.check_proof(self.original, self.put(x), self.stacked(y, of_sets, False)) is not None

    def bound(self, x, y, *of_blocks):
        return verify.check_bound(self.original, self.put(x), self.stacked(y, of_blocks, True))

    def assess(self, x, y, *of_blocks):
        return verify.assess(self.original, self.measure(x), self.bound(x, y, *of_blocks), TOLERANCES)

    def is_optimal(self, x, y, *of_blocks):
        point, bound = self.measure(x), self.bound(x, y, *of_blocks)
        is_best = point.solves and verify.assess(self.original, point, bound, TOLERANCES).is_within_gap
        if is_best and self.system.is_nearest_point:
            return verify.entry_errors(self.original, point, bound.y, TOLERANCES.gap).are_allowed
        return is_best

    def is_ray(self, ray):
        return verify.is_ray(self.original, self.put(ray))

    def of_items(self, points, x, y):
        original, y = self.original, Multipliers(self.put(y) / self.original.loaded.scale)
        data = self.put(points), original.lower, original.upper, self.system.low, self.system.high
        problems = ItemProblems(self.system.backend, *data, ItemRows.shared(original, False), ItemMetric(), ItemSets())
        return verify_items(problems, self.put(x), y, TOL, TOLERANCES)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("move", "solves"), [(0, True), (0.9e-6, True), (1.1e-6, False), (1e6, False), (np.nan, False)]
)
def test_a_point_that_leaves_a_row(form, move, solves):
    """The rows have lengths of 5e-3 and 1, and the second has a large side."""
    verifier = Verifier(form([[3e-3, 4e-3, 0], [0, 0, 1]]), [0, INF], lower=[0, 1e4])
    for x in ([0.6 * move, 0.8 * move, 1e4], [-0.6 * move, -0.8 * move, 1e4], [0, 0, 1e4 * (1 - move)]):
        point = verifier.measure(x)
        assert point.solves == solves and point.violation == pytest.approx(INF if np.isnan(move) else move, rel=1e-6)


def test_a_point_is_judged_within_its_bounds():
    point = Verifier([[1, 1]], lower=3, bounds=(0, [1, 2])).measure([2.5, 0.5])
    assert point.x.tolist() == [1, 0.5] and not point.solves and point.max_residual == 1.5


def test_neither_a_huge_entry_nor_rounding_hides_a_violation():
    assert not Verifier([[1, -1e9]], 0).measure([1e-3, 0]).solves
    thirds = Verifier([[1 / 3, -1 / 3]], 0, lower=0)
    assert thirds.measure([1e3, 1e3]).solves and not thirds.measure([1e15, 1e15]).solves


@pytest.mark.parametrize(("move", "solves"), [(0, True), (1e-4, False), (1e3, False), (np.nan, False)])
@pytest.mark.parametrize(
    ("constraint", "on_edge"),
    [
        (Ball(0, 5), [3, 4, 0]),
        (Cone(np.eye(3)[[2, 0, 1]]), [3, 4, 5]),
        (TailMean(np.eye(3), 2 / 3, upper=3.5), [3, 4, 0]),
        (Quota(np.eye(3), 0.4, upper=3), [3, 4, 0]),
    ],
)
def test_a_point_that_leaves_a_set(constraint, on_edge, move, solves):
    verifier = Verifier(np.zeros((0, 3)), constraints=[constraint])
    assert verifier.measure(np.add(on_edge, [move, 0, 0])).solves == solves


# x + y <= 1, x − y <= 0 and 2 x >= 2, which add up to 0 <= −1.
CONFLICT = {"A": [[1, 1], [1, -1], [2, 0]], "upper": [1, 0, INF], "lower": [-INF, -INF, 2]}


def test_a_certificate(engine):
    verifier = Verifier(**CONFLICT, backend=backend_of(engine))
    assert verifier.proves([0, 0], [1, 1, -1]) and verifier.proves([0, 0], [1e-9, 1e-9, -1e-9])
    spoiled = [1 + 1e-11, 1, -1], [2, 1, -1], [1, 1, 0], [-1, -1, 1], [0, 0, 0], [1, np.nan, -1], [INF, 1, -1]
    assert not any(verifier.proves([0, 0], y) for y in spoiled)


@pytest.mark.parametrize(("side", "proves"), [(1 + 1e-9, True), (1 + 2e-16, False), (1, False), (-5, False)])
def test_a_certificate_needs_a_margin_beyond_rounding(side, proves):
    assert Verifier(**CONFLICT | {"lower": [-INF, -INF, side]}).proves([0, 0], [1, 1, -1]) == proves


def test_what_a_certificate_leaves_of_a_column_is_charged():
    y = [1 + 1e-14, 1, -1]
    assert Verifier(**CONFLICT).proves([1, 1], y) and not Verifier(**CONFLICT).proves([1e15, 1e15], y)
    # Within bounds, a column need not cancel, but costs its whole range.
    assert Verifier(**CONFLICT, bounds=(-2, 2)).proves([0, 0], [1.1, 1, -1])
    assert not Verifier(**CONFLICT, bounds=(-5, 5)).proves([0, 0], [1.1, 1, -1])


def test_a_certificate_for_an_operator():
    verifier = Verifier(**CONFLICT | {"A": scipy.sparse.linalg.aslinearoperator(np.array(CONFLICT["A"], float))})
    assert verifier.proves([0, 0], [1, 1, -1]) and not verifier.proves([0, 0], [1 + 1e-10, 1, -1])


@pytest.mark.parametrize(("radius", "proves"), [(0.999, True), (1, False), (9, False)])
def test_a_certificate_with_a_set(radius, proves):
    verifier = Verifier([[3, 4]], lower=5, constraints=[Ball(0, radius)])
    assert verifier.proves([0, 0], [-1], [3, 4]) == proves and not verifier.proves([0, 0], [-1], [3, 4.001])


def test_multipliers_outside_the_dual_cone_prove_nothing():
    """(t, u) = (1, 1) is in the cone and meets the row."""
    assert not Verifier([[1, -2]], 0, constraints=[Cone(np.eye(2), [-0.5, 0])]).proves([0, 0], [1], [-1, 2])


# The least −x − 2 y with x + y <= 4 and y − x <= 2 is −7, at (1, 3).
PROGRAM = {"A": [[1, 1], [-1, 1]], "upper": [4, 2], "minimize": Linear([-1, -2])}


def test_a_bound(engine):
    verifier = Verifier(**PROGRAM, backend=backend_of(engine))
    found = verifier.assess([1, 3], [1.5, 0.5])
    assert found.is_within_gap and -7 - 1e-12 <= found.bound <= -7 == found.objective
    spoiled = [1.5 + 1e-10, 0.5], [3, 0.5], [1.5, 0], [0, 0], [-1.5, -0.5], [np.nan, 0.5], [INF, 0.5]
    assert [verifier.bound([1, 3], y) for y in spoiled] == [None] * len(spoiled)


@pytest.mark.parametrize(("worse", "is_optimal"), [(0, True), (6e-4, True), (8e-4, False), (1e3, False)])
def test_a_point_that_is_worse_than_the_gap_allows(worse, is_optimal):
    assert Verifier(**PROGRAM).is_optimal([1 - worse / 3, 3 - worse / 3], [1.5, 0.5]) == is_optimal


def test_a_point_that_has_bought_its_objective_with_the_tolerance():
    verifier = Verifier([[1, 0]], lower=0, bounds=([-INF, 1e-3], None), minimize=Linear([1, 1]))
    assert verifier.is_optimal([0, 1e-3], [-1]) and verifier.measure([-5e-7, 1e-3]).solves
    assert not verifier.is_optimal([-5e-7, 1e-3], [-1]) and not verifier.is_optimal([-5e-7, 1e-3 + 5e-7], [-1])


@pytest.mark.parametrize("size", [1e-9, 1e-3, 1e3])
def test_no_multipliers_or_tangents_give_a_bound_above_the_least_value(size):
    """At (1, 2), the slopes of the terms are (1, 2), (−2, 0) and (0.6, 0.8), and the row's is (0.4, 0.4)."""
    terms = Quadratic(np.eye(2), [0, -3.2]) + Squares([[1, 0]], 3) + Norm(np.eye(2), [-2, -2])
    verifier, least = Verifier([[1, 1]], 3, bounds=(-9, 9), minimize=terms), 2.5 - 6.4 + 2 + 5
    right, random = ([0.4], [1, 2], [-2], [0.6, 0.8]), np.random.default_rng(0)
    assert verifier.is_optimal([1, 2], *right) and verifier.assess([1, 2], *right).bound == pytest.approx(least)
    for _ in range(50):
        found = verifier.assess([0, 0], *(np.add(each, size * random.normal(size=len(each))) for each in right))
        assert found.bound <= least and not found.is_within_gap


def test_huge_multipliers_that_cancel_hide_no_cost():
    verifier = Verifier([[1, 1], [1, 1]], 0, lower=0, minimize=Linear([1, 0]))
    assert verifier.bound([0, 0], [1e14, -1e14]) is None


def test_a_ray(engine):
    problem = {"A": [[1, -3, 0]], "upper": 1, "lower": -1, "bounds": ([0, -INF, 0], None)}
    verifier = Verifier(**problem, minimize=Linear([-1, 2, 1]), backend=backend_of(engine))
    assert verifier.is_ray([3, 1, 0]) and verifier.is_ray([3e-9, 1e-9, 0])
    leaves_row, leaves_bound = ([3 + 1e-11, 1, 0], [3, 1 + 1e-11, 0], [9, 1, 0]), ([3, 1, -1e-300], [3, 1, -9])
    does_not_fall = [3, 1, 1 - 1e-13], [3, 1, 1], [3, 1, 9], [0, 0, 0], [np.nan, 1, 0], [INF, 1, 0]
    assert not any(map(verifier.is_ray, (*leaves_row, *leaves_bound, *does_not_fall)))


@pytest.mark.parametrize("off", [1e-10, 1])
@pytest.mark.parametrize(
    "curved",
    [
        {"minimize": Linear([-1, 0]) + Quadratic([[1, -1], [-1, 1]])},
        {"minimize": Linear([-1, 0]) + Squares([[1, -1]], 5)},
        {"minimize": Linear([-1, 0]), "constraints": [Cone([[0, 1], [1, 0]])]},
        {"minimize": Linear([-1, 0]), "constraints": [TailMean([[1, -1]], 1, upper=0)]},
    ],
)
def test_a_ray_along_which_a_term_curves_or_a_set_ends(curved, off):
    assert Verifier(**curved).is_ray([1, 1]) and not Verifier(**curved).is_ray([1 + off, 1])


def capped_simplex(point, **keywords):
    return Verifier(np.ones((1, len(point))), 2, bounds=(0, 1), minimize=Distance(point), **keywords)


def test_a_nearest_point_that_is_wrong_in_its_small_entries(engine):
    verifier, y = capped_simplex([1e5, 1, 0.75, -1], lower=2, backend=backend_of(engine)), [0.375]
    for move, is_optimal in ((0, True), (0.9e-4, True), (1.1e-4, False), (0.3, False)):
        x = [1, 0.625 + move, 0.375 - move, 0]
        assert verifier.measure(x).solves and verifier.assess(x, y).is_within_gap
        assert verifier.is_optimal(x, y) == is_optimal


@pytest.mark.parametrize(("slack", "is_optimal"), [(0, True), (0.9e-4, True), (1.1e-4, False), (0.3, False)])
def test_a_multiplier_on_a_long_row_that_is_not_tight(slack, is_optimal):
    """The Lagrangian is least at x. One variable has all the slack, which is a hundredth of that as a distance."""
    verifier, x = capped_simplex([1e5, 5, *[-9] * 9998]), [1, 1 - slack, *[0] * 9998]
    assert verifier.assess(x, [4 + slack]).is_within_gap and verifier.is_optimal(x, [4 + slack]) == is_optimal


@pytest.mark.parametrize(("slack", "is_optimal"), [(0, True), (1e-6, True), (1e-5, False), (9e-5, False)])
def test_slacks_that_add_up_along_an_order(slack, is_optimal):
    """The answer is 0.5 but for the last entry. Each row alone is tight enough, and x minimises the Lagrangian."""
    ramp, order = np.arange(200) - 99.5, -np.diff(np.eye(201), axis=0)
    point, x = np.append(0.5 - 1e-3 * ramp, 1e5), np.append(0.5 + slack * ramp, 1)
    y = np.append(np.cumsum(point - x)[:199], 0)
    verifier = Verifier(order, 0, bounds=(0, 1), minimize=Distance(point))
    assert verifier.assess(x, y).is_within_gap and verifier.is_optimal(x, y) == is_optimal
    assert verifier.of_items([point], [x], [y]).is_optimal.item() == is_optimal


def test_traces_of_multipliers_are_dropped():
    verifier = Verifier(np.eye(2), [1, 1], minimize=Distance([3, 0]))
    point, y = verifier.measure([1, 0]), np.array([2, 1e-9])
    assert not verifier.is_optimal([1, 0], y)
    assert verify.without_slack_rows(verifier.original, point, y, 1e-4).tolist() == [2, 0]


@pytest.mark.parametrize(("angle", "is_optimal"), [(0, True), (0.5e-4, True), (2e-4, False), (5e-3, False)])
def test_a_point_that_has_slid_along_a_curved_set(angle, is_optimal):
    """x is on the sphere, and the Lagrangian is least there. The supporting hyperplane is only angle² away."""
    verifier, x = Verifier(constraints=[Ball(0, 1)], minimize=Distance([9, 0])), [math.cos(angle), math.sin(angle)]
    y = np.subtract([9, 0], x)
    assert verifier.assess(x, [], y).is_within_gap and verifier.is_optimal(x, [], y) == is_optimal


def test_needlessly_large_multipliers_excuse_nothing():
    """The first two rows cancel each other. The third holds its variable at a bound, however hard it presses."""
    A, point = [[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0]], [1, 0, 5, 1e9]
    verifier = Verifier(A, [1, 1, 0], lower=[1, 1, 0], bounds=(0, 1), minimize=Distance(point))
    for y in ([1e3, -1e3, 5], [0, 0, 1e14]):
        assert verifier.is_optimal([1, 0, 0, 1], y) and not verifier.is_optimal([0.999, 0.001, 0, 1], y)
    assert not verifier.is_optimal([1, 0, 0, 1], [1e14, -1e14, 5])
    assert not verifier.of_items([point], [[1, 0, 0, 1]], [[1e14, -1e14, 5]]).is_optimal.any()


def test_a_point_beyond_the_digits_of_float64_is_not_vouched_for():
    verifier = capped_simplex([-3e38] * 4, lower=2)
    assert not any(verifier.is_optimal(x, [-3e38]) for x in ([1, 1, 0, 0], [0.5] * 4))


@pytest.mark.parametrize("seed", range(4))
def test_a_batch_gets_the_verdicts_of_single_solves(engine, seed):
    """On planted answers, whose points and multipliers are spoiled by amounts on both sides of what is allowed."""
    random, n = np.random.default_rng(seed), 9
    A = projections.margins(3, 3) * 10.0 ** random.integers(-2, 3, (6, 1))
    x = np.where(random.random(n) < 0.3, 0, random.uniform(0.2, 1, n))
    y = np.array([1, -1, 0, 1, 0, -1]) * random.uniform(0.5, 2, 6) / A.max(axis=1)
    room = A.max(axis=1) * np.array([[0, 0, 1, INF, INF, 0], [0, 1, 1, 0, 0, INF]])
    problem = Problem(A, A @ x + room[1], lower=A @ x - room[0], bounds=(0, None))
    point, count = x + A.T @ y - (x == 0) * 10.0 ** (3 * seed), 60
    sizes = random.choice([0, 0, 0, 1e-8, 1e-6, 1e-4, 1e-2], (3, count, 1))
    sizes[:, 0], sizes[:, 1] = 0, 0.1
    within_rows = scipy.linalg.null_space(np.vstack([A, np.eye(n)[x == 0]]))
    xs = x + sizes[0] * random.normal(size=(count, within_rows.shape[1])) @ within_rows.T
    xs, ys = xs + sizes[1] * random.normal(size=(count, n)), y * (1 + sizes[2] * random.normal(size=(count, 6)))

    backend = backend_of(engine)
    found = Verifier(problem, backend=backend).of_items(np.tile(point, (count, 1)), xs, ys)
    solves, is_optimal, violation, bound = (
        engine.get(each)[:, 0] for each in (found.solves, found.is_optimal, found.violation, found.bound)
    )
    single = Verifier(problem.replace(minimize=Distance(point)))
    assert is_optimal.tolist() == [single.is_optimal(*pair) for pair in zip(xs, ys, strict=True)]
    assert solves.tolist() == [single.measure(each).solves for each in xs]
    assert violation == pytest.approx([single.measure(each).violation for each in xs], abs=1e-14)
    assert bound == pytest.approx([single.assess(*pair).bound for pair in zip(xs, ys, strict=True)], rel=1e-9)
    assert is_optimal[0] and not solves[1] and (solves & ~is_optimal).any()


def test_a_slope_that_is_lost_in_rounding_makes_no_ray():
    """With t z >= 1, t stays positive. But far out, a t of −1e-17 z leaves no trace in the cone's rows."""
    cone = Cone([[1, 1], [-1, 1], [0, 0]], [0, 0, 2])
    bounded = Verifier(constraints=[cone], minimize=Linear([1, 0]))
    assert not verify.is_ray(bounded.original, bounded.put([-1e-17, 1]))
    in_raw_units = Verifier([[1, 1e-17]], lower=0, minimize=Linear([1, 0]))
    assert verify.is_ray(in_raw_units.original, in_raw_units.put([-1e-17, 1]))

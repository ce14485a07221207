"""The losses: their formulas, their domains, limits on them, and the inputs that broke other solvers."""

import pickle

import conic
import losses
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.special import expit, softmax
from support import library

import gpuproj
from gpuproj import AtMost, Distance, Huber, Linear, Logistic, Norm, Poisson, PowerMean, RelativeEntropy, SharedMatrix
from gpuproj.backends.cpu.library import ScipyBackend
from gpuproj.geometry.powers import ConcavePower, ConvexPower

RANDOM = np.random.default_rng(0)
SCAN, COUNTS = RANDOM.random((30, 4)), np.arange(30.0) % 7


@pytest.mark.parametrize("first", range(0, 60, 10))
def test_a_hunt_of_planted_optima(first):
    found = losses.hunt(range(first, first + 10), max_iter=1500)
    assert "WRONG" not in found and found["optimal"] >= 9


@pytest.mark.parametrize("seed", [1, 4, 12, 13])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_planted_optima_on_the_double(double, seed, dtype, kernels):
    case = losses.planted(seed)
    result = gpuproj.solve(case.problem, backend="cupy", kernels=kernels, dtype=dtype, gap=1e-2, tol=1e-4)
    assert result.status == "optimal" and result.bound <= case.value(case.x) + 1e-9 * case.size
    assert case.value(result.x) == pytest.approx(case.value(case.x), rel=2e-2)


@pytest.mark.parametrize(
    ("function", "data", "slope"),
    [
        (Poisson._function, [3.0, 0.0], lambda z: 1 - 3 / z),
        (RelativeEntropy._function, [3.0], lambda z: np.log(z / 3)),
        (Logistic._function, [0.0, 2.0], lambda z: 2 * expit(z)),
        (Logistic._function, [1.0, 2.0], lambda z: -2 * expit(-z)),
        (Huber._function, [1.0, 2.0], lambda z: np.clip(z - 1, -2, 2)),
        *((ConvexPower(a), [], lambda z, a=a: z ** (a - 1)) for a in (1.001, 1.37, 3.5, 7, 11)),
        *((ConcavePower(a), [], lambda z, a=a: -(z ** (a - 1))) for a in (-11, -0.1, 0, 0.5, 0.999, 1)),
    ],
)
def test_each_proximal_map_inverts_its_equation(function, data, slope):
    z, step = (each.ravel() for each in np.meshgrid(np.geomspace(1e-8, 1e8, 65), np.geomspace(1e-12, 1e12, 49)))
    v = z + step * slope(z)
    # Where v is far larger than z, its rounding moves the answer too.
    stiffness = 1 + step * abs(slope(z * 1.001) - slope(z)) / (0.001 * z)
    with np.errstate(all="ignore"):
        found = function.prox(ScipyBackend().xp, v, step, *(each + 0 * v for each in data))
    assert (abs(found - z) <= 1e-12 * (z + (abs(v) + 1e-2 * (len(data) == 2)) / stiffness)).all()


@pytest.mark.parametrize("background", [0, 0.5])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_poisson_agrees_with_mlem(engine, background, dtype):
    x, loss = np.ones(4), Poisson(engine.put(SCAN), COUNTS, background)
    for _ in range(5000):
        x *= SCAN.T @ (COUNTS / (SCAN @ x + background)) / SCAN.sum(axis=0)
    settings = {"minimize": loss, "bounds": (0, None), "dtype": dtype, "method": "limap"}
    result, least = (
        engine.solve(np.zeros((0, 4)), **settings),
        conic.summand(Poisson(SCAN, COUNTS, background)).value(SCAN @ x).sum(),
    )
    assert result.status == "optimal" and result.bound <= least == pytest.approx(result.objective, rel=1e-4)
    warm = engine.solve(np.zeros((0, 4)), x0=result, **settings)
    assert warm.status == "optimal" and warm.iterations < result.iterations


def test_a_count_of_zero_holds_its_mean_at_zero():
    result = gpuproj.solve(minimize=Poisson([[1, 0], [1, 1], [0, 1]], [0, 2, 6]))
    assert result.status == "optimal" and result.x == pytest.approx([0, 4], abs=0.02) and result.x[0] >= -1e-6


def test_a_domain_takes_part_in_a_proof(engine):
    loss = Poisson(engine.put(np.eye(2)), [1, 1], background=1)
    result = engine.solve([[1, 1]], -3, minimize=Distance() + loss)
    assert result.status == "infeasible" and "domain of Poisson" in result.report() and result.tangents[0] is None
    problem = gpuproj.Problem([[1, 1]], -3, minimize=Poisson(np.eye(2), [1, 1], 1))
    conic.assert_proves(problem, engine.get(result.certificate), [engine.get(result.tangents[1])])


@pytest.mark.parametrize("bounds", [(None, -1), (1, 2)])
def test_bounds_that_leave_out_the_domain(bounds):
    assert gpuproj.solve(minimize=RelativeEntropy([0, 1]), bounds=bounds).status == "infeasible"


def test_a_point_with_an_infinite_objective_is_no_solution():
    result = gpuproj.solve(minimize=Poisson(np.eye(2), [1, 1]), bounds=(0, [0, 5]), max_iter=200)
    assert result.status in ("stalled", "iteration_limit") and "infinite" in result.message


def margins(table):
    rows, columns = np.shape(table)
    return scipy.sparse.csr_array(np.r_[np.kron(np.eye(rows), np.ones(columns)), np.tile(np.eye(columns), rows)])


@pytest.mark.parametrize("method", ["auto", "limap"])
@pytest.mark.parametrize("size", [1e-3, 1e6])
def test_raking_agrees_with_proportional_fitting(engine, method, size):
    prior, totals = np.array([[1.0, 2, 0], [4, 5, 6]]), size * np.array([30.0, 70, 20, 30, 50])
    x = prior.copy()
    for _ in range(500):
        x *= (totals[:2] / x.sum(axis=1))[:, None]
        x *= totals[2:] / x.sum(axis=0)
    result = engine.solve(margins(prior), totals, lower=totals, minimize=RelativeEntropy(prior), method=method)
    assert result.status == "optimal" and result.method == method.replace("auto", "dual")
    assert engine.get(result.x) == pytest.approx(x.ravel(), abs=3e-4 * x.max()) and engine.get(result.x)[2] == 0


def test_raking_within_bounds_and_from_a_warm_start():
    prior, totals = np.ones((2, 2)) + np.eye(2), [3.5, 2.5, 3.5, 2.5]
    problem = gpuproj.Problem(margins(prior), totals, lower=totals, bounds=(0, 2.2), minimize=RelativeEntropy(prior))
    result = gpuproj.solve(problem)
    assert result.status == "optimal" and result.x == pytest.approx([2.2, 1.3, 1.3, 1.2], abs=1e-4)
    warm = gpuproj.solve(problem, x0=pickle.loads(pickle.dumps(result)))
    assert warm.status == "optimal" and warm.iterations < result.iterations


def test_an_entropy_beside_a_cost_and_beside_a_distance():
    cost = np.array([0.0, 1, 2000])
    result = gpuproj.solve([[1, 1, 1]], 1, lower=1, minimize=Linear(cost) + 0.5 * RelativeEntropy())
    assert result.status == "optimal" and result.x == pytest.approx(softmax(-2 * cost), abs=1e-5)
    result = gpuproj.solve(minimize=Distance([3, -3]) + RelativeEntropy(2) + RelativeEntropy(0.5), gap=1e-9)
    assert result.status == "optimal" and result.x - [3, -3] + 2 * np.log(result.x) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("max_iter", [0, None])
def test_an_entropy_alone_has_no_bound_above_zero(max_iter):
    result = gpuproj.solve(minimize=RelativeEntropy([1, 3]), max_iter=max_iter)
    assert result.bound <= 1e-20 and result.success == (max_iter is None)
    assert result.x == pytest.approx([1, 3] if result.success else [0, 0])


def test_margins_in_conflict_are_named():
    totals, groups = [1, 2, 2, 1], ["row 1", "row 2", "column 1", "column 2"]
    result = gpuproj.solve(margins(np.eye(2)), totals, lower=totals, groups=groups, minimize=RelativeEntropy(np.eye(2)))
    assert result.status == "infeasible" and all(name in result.report().splitlines()[-1] for name in groups)


def test_an_entropy_in_raw_units():
    M = 1e9 * np.array([[9, 1, 0], [8, 0, 1], [7, 1, 1]])
    result = gpuproj.solve(minimize=RelativeEntropy(24e9, M.T), bounds=(1, 100), gap=1e-8)
    assert result.status == "optimal" and result.x == pytest.approx([1, 1, 3.2093], abs=1e-3)


class Exponential(gpuproj.Loss):
    def value(self, z):
        return np.exp(z)

    derivative = value


@pytest.mark.parametrize("parts", [{"bounds": (30, None)}, {"A": [[2]], "lower": 60, "presolve": False}])
def test_the_least_exponential(parts):
    result = gpuproj.solve(minimize=Exponential([[1]]), **parts)
    assert result.status == "optimal" and result.bound <= np.exp(30) == pytest.approx(result.objective, rel=1e-4)


def test_labels_that_a_plane_separates(engine):
    loss = Logistic(engine.put(np.array([[1.0, 2], [1, 1], [1, -1], [1, -3]])), [1, 1, -1, -1])
    result = engine.solve(np.zeros((0, 2)), minimize=loss)
    assert result.status == "feasible" and "no minimiser" in result.message and result.iterations < 100
    result = engine.solve(np.zeros((0, 2)), minimize=loss, abs_gap=1e-6)
    assert result.status == "optimal" and 0 < result.objective <= 1e-6
    result = engine.solve([[1, 0]], 1, lower=1, minimize=loss, max_iter=500)
    assert result.status == "feasible" and "no minimiser" in result.message


@pytest.mark.parametrize("exponent", [3.5, -0.1, 100, 0, -100, 1])
def test_a_power_mean_of_doses_with_a_zero(engine, exponent):
    doses, side = np.array([0.0, 1, 2]), "upper" if exponent > 1 else "lower"
    limit = PowerMean(engine.put(np.eye(3)), exponent, **{side: 1.25})
    result = engine.solve(np.zeros((0, 3)), constraints=[limit], minimize=Distance(doses), x0=doses)
    met = {"type": "eq", "fun": lambda x: losses.power_mean(x, exponent) - 1.25}
    best = scipy.optimize.minimize(lambda x: np.sum((x - doses) ** 2), doses + 1, constraints=met, tol=1e-12).x
    assert result.status == "optimal" and engine.get(result.x) == pytest.approx(best, abs=1e-3)


def test_limits_on_power_means_in_conflict(engine):
    dose = SharedMatrix(engine.put(SCAN))
    limits = [PowerMean(dose, 4, upper=1, name="hot"), PowerMean(dose[:20], -4, lower=2, name="cold")]
    result = engine.solve(np.zeros((0, 4)), bounds=(0, None), constraints=limits)
    hot, cold = np.split(engine.get(result.certificate), [30])
    assert result.status == "infeasible" and (cold <= 0).all() and (hot >= 0).all()
    assert (hot @ SCAN + cold @ SCAN[:20] >= -1e-12 * (hot @ SCAN - cold @ SCAN[:20])).all()
    assert 30**0.25 * np.linalg.norm(hot, 4 / 3) < 2 * 20 * losses.power_mean(-cold, 0.8)


LIMITED = {
    "Poisson": lambda put: Poisson(put(SCAN), COUNTS),
    "entropy": lambda put: RelativeEntropy(1 + COUNTS, put(SCAN)),
    "Logistic": lambda put: Logistic(put(SCAN - 0.5), COUNTS > 3),
    "Squares": lambda put: gpuproj.Squares(put(SCAN), lower=COUNTS),
    "Norm": lambda put: Norm(put(SCAN), COUNTS, 1.5),
}


@pytest.mark.parametrize("kind", LIMITED)
def test_a_limit_on_a_term(engine, kind):
    """The least of f + λ g has the least f among all points with no more g."""
    term = LIMITED[kind](np.array)
    best = gpuproj.solve(minimize=Distance(-1) + term, gap=1e-10, bounds=(-9, 9))
    limit = AtMost(3 * LIMITED[kind](engine.put), 3 * conic.value(term.as_objective(), best.x), name="fit")
    result = engine.solve(np.zeros((0, 4)), constraints=[limit], minimize=Distance(-1))
    assert result.status == "optimal" and engine.get(result.x) == pytest.approx(best.x, abs=2e-3)
    assert float(result.report().split("\nfit")[1].split()[3]) == pytest.approx(1, rel=1e-2)


@pytest.mark.parametrize("method", ["auto", "daccim"])
def test_a_limit_on_a_loss_is_met_from_outside_its_domain(method):
    loss = Poisson(SCAN, COUNTS)
    result = gpuproj.solve(constraints=[AtMost(loss, 40)], x0=-1, method=method)
    assert result.success and conic.value(loss.as_objective(), result.x) <= 40 * (1 + 1e-6)


def test_a_limit_below_the_least_loss():
    problem = gpuproj.Problem(constraints=[AtMost(Huber(SCAN, COUNTS), 20)])
    result = gpuproj.solve(problem)
    assert result.status == "infeasible"
    conic.assert_proves(problem, result.certificate)


class Magnitude(gpuproj.Loss):
    def value(self, z):
        return abs(z - COUNTS)

    def derivative(self, z):
        return np.sign(z - COUNTS)


class WithShortcuts(Magnitude):
    def prox(self, v, step):
        return v - np.clip(v - COUNTS, -step, step)

    def conjugate(self, u):
        return u * COUNTS


@pytest.mark.parametrize("kind", [Magnitude, WithShortcuts])
def test_a_loss_of_ones_own_with_a_kink(kind):
    least = scipy.optimize.linprog(np.r_[[0] * 4, [1] * 60], A_eq=np.c_[SCAN, -np.eye(30), np.eye(30)], b_eq=COUNTS,
                                   bounds=[(None, None)] * 4 + [(0, None)] * 60).fun  # fmt: skip
    result = gpuproj.solve(minimize=kind(SCAN))
    assert result.status == "optimal" and result.bound <= least == pytest.approx(result.objective, rel=1e-4)
    assert gpuproj.solve(minimize=kind(SCAN) + Linear([-99, 0, 0, 0])).status == "unbounded"


def test_the_largest_logarithm_has_no_ray():
    assert gpuproj.solve(minimize=losses.Barrier([[1]]), max_iter=300).status == "feasible"


def test_a_loss_of_x_itself_on_tensors():
    torch = library("torch")

    class Rates(gpuproj.Loss):
        domain = (0, None)

        def value(self, z):
            return -torch.log(z)

        def derivative(self, z):
            return -torch.reciprocal(z)

    result = gpuproj.solve(torch.tensor([[1.0, 2]]), 4, minimize=Rates(), gap=1e-8)
    assert result.status == "optimal" and result.x.tolist() == pytest.approx([2, 1], abs=1e-3)


def own(**members):
    return type("Mine", (Exponential,), {name: staticmethod(f) if callable(f) else f for name, f in members.items()})(
        SCAN
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Poisson(np.eye(3), [-2, 1, 3]), "counts is -2 at row 0.*background"),
        (lambda: Poisson(np.eye(3), [2, np.nan, 3]), "counts is NaN at row 1"),
        (lambda: Poisson(np.eye(3), 1, [0, 0, -1]), "background is -1 at row 2"),
        (lambda: Poisson([[1], [0]], [1, 4]), "row 1 of B has no nonzero entry.*background"),
        (lambda: Logistic(np.eye(3), [0, 2, 1]), "labels is 2 at row 1"),
        (lambda: Logistic(np.eye(3), [0, 1, -1]), "labels is -1 at row 2"),
        (lambda: Logistic(np.eye(2), [0, 1], [1, -1]), "weights is -1 at row 1"),
        (lambda: Huber(np.eye(2), 0, 0), "delta is 0"),
        (lambda: RelativeEntropy([1, -1]), "prior is -1 at column 1"),
        (lambda: Norm(np.eye(2), order=0.5), "at least 1"),
        (lambda: PowerMean(np.eye(2), -3), "concave, so it takes only lower"),
        (lambda: PowerMean(np.eye(2), 3, lower=1), "convex, so it takes no lower"),
        (lambda: PowerMean(np.eye(2), 3, upper=1), "is a constraint"),
        (lambda: AtMost(Huber(SCAN) + Huber(SCAN), 1), "one term"),
        (lambda: AtMost(Huber(SCAN), -1), "never negative"),
        (lambda: AtMost(Linear(1), 1), "not Linear"),
        (lambda: own(value=lambda z: np.log1p(z * z), derivative=lambda z: 2 * z / (1 + z * z)), "Mine is not convex"),
        (lambda: own(derivative=lambda z: 1.05 * np.exp(z)), "not that of its value"),
        (lambda: own(value=lambda z: -np.log(z), derivative=lambda z: -1 / z), "set its domain"),
        (lambda: own(value=lambda z: np.exp(z).sum()), "entry by entry"),
        (lambda: own(conjugate=lambda u: u * np.log(u)), "conjugate that does not fit"),
        (lambda: own(prox=lambda v, step: v), "prox that does not fit"),
        (lambda: own(domain=(1, 0)), r"domain\[0\] of Mine exceeds"),
        (lambda: gpuproj.TotalVariation((3, 4), axes=2), "has only 2"),
        (lambda: gpuproj.TotalVariation((3, 4), axes=1, channels=-1), "not that of the channels"),
        (lambda: gpuproj.Squares(1j * np.eye(2)), "MRI"),
    ],
)
def test_bad_data_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpuproj.solve(minimize=make())


@pytest.mark.parametrize(("axes", "channels"), [(None, 0), (None, -1), ((0, 2), None), (2, 1)])
@pytest.mark.parametrize("count", [1, 2])
def test_total_variation_along_some_axes(engine, axes, channels, count):
    """The dual point proves the value, by the definition."""
    image = np.random.default_rng(1).normal(size=(2, 3, 4))
    along = [k for k in range(3) if channels is None or k != channels % 3] if axes is None else np.atleast_1d(axes)
    D = conic.differences(image.shape).reshape(3, *image.shape, -1)[along]
    D = D if channels is None else np.moveaxis(D, 1 + channels % 3, 1)
    pixels = 24 // (1 if channels is None else image.shape[channels])
    term = 0.3 / count * gpuproj.TotalVariation(image.shape, axes=axes, channels=channels)
    result = engine.solve(np.zeros((0, 24)), minimize=sum([term] * count, Distance(image)))
    x, u, D = engine.get(result.x), engine.get(result.tangents[1]), D.reshape(-1, 24)
    variation = np.linalg.norm((D @ x).reshape(-1, pixels), axis=0).sum()
    assert variation == pytest.approx(gpuproj.TotalVariation.of(x.reshape(image.shape), axes=axes, channels=channels))
    assert result.status == "optimal" and np.linalg.norm(u.reshape(-1, pixels), axis=0).max() <= 1 + 1e-12
    value, pull = np.sum((x - image.ravel()) ** 2) / 2 + 0.3 * variation, 0.3 * u @ D
    assert result.objective == pytest.approx(value) and value <= (pull @ image.ravel() - pull @ pull / 2) * (1 + 2e-4)

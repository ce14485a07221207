"""A user's functions of x: `Smooth`, `Convex` beside an objective, and the method for SciPy's `minimize`."""

import numpy as np
import pytest
import scipy.sparse
from array_api_compat import array_namespace
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize, rosen, rosen_der
from support import INF

import gpuproj
from gpuproj import Convex, Distance, Linear, Smooth
from gpuproj.integrations import scipy as adapter

DISC = Convex(lambda x: array_namespace(x).sum(x * x) - 25, lambda x: 2 * x)


@pytest.mark.parametrize("units", [[1, 1], [1e3, 1e-2], [1e-6, 1e-6]])
@pytest.mark.parametrize(("factor", "constant"), [(1, 0), (1e-12, 0), (1e9, 1e12)])
def test_the_valley_in_any_units(units, factor, constant):
    term = Smooth(lambda x: factor * rosen(x / units) + constant, lambda x: factor * rosen_der(x / units) / units)
    result = gpuproj.solve(minimize=term, x0=np.multiply([-1.2, 1], units))
    assert result.status == "stationary" and result.success and result.bound == -INF and "not prove" in result.message
    assert result.x / units == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize("convex", [False, True])
def test_a_flat_objective_is_not_stationary_at_its_start(convex):
    def value(x):
        assert (x >= 0).all()
        return -(0.05 * x[0] ** 0.64 + 0.4 * x[1] ** 0.36)

    term = Smooth(value, lambda x: -np.array([0.032 * x[0] ** -0.36, 0.144 * x[1] ** -0.64]), convex)
    result = gpuproj.solve([[1, 1]], 5000, lower=5000, bounds=(0, None), minimize=term, x0=[2500, 2500], gap=1e-7)
    assert result.status == ("optimal" if convex else "stationary") and result.x[0] == pytest.approx(3901.7, abs=0.5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_function_that_is_not_convex_beside_rows_and_a_set(engine, dtype):
    term = Smooth(lambda x: -x[0] * x[1], lambda x: -array_namespace(x).stack([x[1], x[0]]))
    result = engine.solve([[1, 0]], 3, constraints=[gpuproj.Ball(0, 5)], minimize=term, x0=[1, 2], dtype=dtype)
    assert result.status == "stationary" and engine.get(result.x) == pytest.approx([3, 4], abs=2e-3)
    assert engine.get(result.multipliers) == pytest.approx([1.75, 2.25, 3], abs=1e-2)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_convex_function_beside_an_objective(engine, dtype):
    settings = {"constraints": [DISC], "dtype": dtype}
    result = engine.solve([[1, 0]], 9, minimize=Distance([6, 8]), **settings)
    assert (
        result.status == "optimal" and result.bound <= 12.5 and engine.get(result.x) == pytest.approx([3, 4], abs=0.05)
    )
    assert engine.get(result.multipliers) == pytest.approx([0, 0.5], abs=1e-2)
    warm = engine.solve([[1, 0]], 9, minimize=Distance([6, 8]), x0=result, **settings)
    assert warm.status == "optimal" and warm.iterations <= result.iterations
    result = engine.solve([[1, 0]], 9, minimize=Linear([-3, -4]), **settings)
    assert result.success and result.bound <= -25 and engine.get(result.x) == pytest.approx([3, 4], abs=0.05)


def test_a_convex_function_with_free_variables_and_a_norm():
    term = Smooth(lambda x: np.sum(np.cosh(x - [3, 0.2])), lambda x: np.sinh(x - [3, 0.2]), convex=True)
    result = gpuproj.solve(minimize=term + gpuproj.Norm(np.eye(2), order=1), gap=1e-9)
    assert result.success and result.x == pytest.approx([3 - np.arcsinh(1), 0], abs=1e-4)


@pytest.mark.parametrize("power", [2, 4])
def test_a_minimum_at_zero(power):
    result = gpuproj.solve(
        minimize=Smooth(lambda x: np.sum(x**power), lambda x: power * x ** (power - 1)), x0=[1, -3, 0]
    )
    assert result.status == "stationary" and abs(result.x).max() < 1e-6


def test_a_line_with_many_minima_ends_no_higher_than_it_starts():
    term = Smooth(lambda x: np.sum(x * x / 50 - np.cos(5 * x)), lambda x: x / 25 + 5 * np.sin(5 * x))
    for x0 in np.random.default_rng(0).normal(0, 3, (10, 3)):
        result = gpuproj.solve(minimize=term, x0=x0)
        assert result.success and result.objective < term.value(x0) and abs(term.gradient(result.x)).max() < 1e-5


def test_what_falls_for_ever_is_not_stationary():
    term = Smooth(lambda x: -np.log(x[0]), lambda x: -1 / x)
    assert gpuproj.solve(minimize=term, bounds=(1, None), x0=[2], max_iter=300).status == "feasible"


def test_a_start_where_a_constraint_is_very_steep():
    result = gpuproj.solve(
        constraints=[Convex(lambda x: np.exp(x).sum() - 2, np.exp)], minimize=Distance([30, 1]), x0=[30, 1]
    )
    pull = ([30, 1] - result.x) / np.exp(result.x)
    assert (
        result.success
        and np.exp(result.x).sum() == pytest.approx(2, rel=1e-4)
        and pull[0] == pytest.approx(pull[1], rel=0.1)
    )


def test_conflicts():
    term = Smooth(rosen, rosen_der)
    assert gpuproj.solve([[1, 1]], lower=3, bounds=(0, 1), constraints=[DISC], minimize=term).status == "infeasible"
    result = gpuproj.solve([[1, 1]], lower=9, constraints=[DISC], minimize=term, max_iter=500)
    assert result.status in ("stalled", "iteration_limit") and "no proof of infeasibility" in result.message


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Smooth(lambda x: -np.log(x).sum(), lambda x: -1 / x), "value of Smooth.*Give an x0"),
        (Smooth(lambda x: x, lambda x: x), r"value of Smooth must have shape \(\)"),
        (Smooth(lambda x: 1, lambda x: [1, 2, 3]), r"gradient of Smooth must have shape \(2,\)"),
    ],
)
def test_bad_functions_are_named(term, message):
    with pytest.raises(ValueError, match=message):
        gpuproj.solve(minimize=term, bounds=([0, 0], None))


def product(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


SPELLINGS = {
    "dictionaries": [{"type": "ineq", "fun": lambda x, c: x.prod() - c, "args": (25,)},
                     {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x}],
    "objects": (NonlinearConstraint(np.prod, 25, INF), NonlinearConstraint(lambda x: x @ x, 40, 40, "3-point")),
    "one": NonlinearConstraint(
        lambda x: [x.prod(), x @ x], [25, 40], [INF, 40], lambda x: scipy.sparse.csr_array([x.prod() / x, 2 * x])
    ),
}  # fmt: skip


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("bounds", [Bounds(1, 5), [(1, 5)] * 4, np.array([[1, 5]] * 4), ((1, None),) * 4])
def test_problem_71_of_hock_and_schittkowski(spelling, bounds):
    def within_bounds(x):
        assert (x >= 1).all()
        return product(x)

    found = minimize(
        within_bounds, [1, 5, 5, 1], bounds=bounds, constraints=SPELLINGS[spelling], method=adapter.minimize
    )
    assert found.success and found.status == 0 and found.maxcv < 1e-4 and found.nfev > found.njev > found.nit
    assert found.x == pytest.approx([1, 4.743, 3.82115, 1.37941], abs=1e-3) and found.fun == product(found.x)


def test_arguments_linear_rows_and_a_bound():
    settings = {"jac": True, "bounds": ((0, 9), (0, 9)), "method": adapter.minimize, "options": {"convex": True}}
    found = minimize(lambda x, p: (x @ x - 2 * p @ x, 2 * (x - p)), [0, 0], (np.array([3, 1]),),
                     constraints=LinearConstraint([1, 1], ub=2), **settings)  # fmt: skip
    assert found.gpuproj.status == "optimal" and found.x == pytest.approx([2, 0], abs=1e-2)
    assert found.jac == pytest.approx([-2, -2], abs=3e-2)
    found = minimize(lambda x: (x @ x, 2 * x), [0, 0], constraints=LinearConstraint([1, 1], 99), **settings)
    assert (found.success, found.status) == (False, 2)


def test_callbacks_and_limits():
    points, values = [], []

    def stop(intermediate_result):
        values.append(intermediate_result.fun - rosen(intermediate_result.x))
        if len(values) == 3:
            raise StopIteration

    settings = {"jac": rosen_der, "method": adapter.minimize}
    assert minimize(rosen, [-1, 1], callback=stop, **settings).status == 99 and values == [0, 0, 0]
    found = minimize(rosen, [-1, 1], callback=points.append, options={"maxiter": 4}, **settings)
    assert (found.success, found.status, found.nit) == (False, 1, 4) and points[0].shape == (2,)
    with pytest.warns(RuntimeWarning, match="does not use hess"):
        assert minimize(rosen, [-1, 1], hess=np.diag, tol=1e-8, **settings).success


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"options": {"ftol": 1}}, "no option 'ftol'"),
        ({"constraints": LinearConstraint([1, 1], 1, keep_feasible=True)}, r"constraints\[0\] has keep_feasible"),
        ({"constraints": [{"type": "le", "fun": sum}]}, r'constraints\[0\] must have the type "eq"'),
        ({"constraints": [sum]}, "must be a LinearConstraint"),
        ({"constraints": NonlinearConstraint(sum, [0, 0], 1)}, r"constraints\[0\].lb must be"),
        ({"bounds": [(0, 1)] * 3}, "a pair .* for each of the 2"),
    ],
)
def test_what_it_cannot_do_is_refused(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(rosen, [0, 0], method=adapter.minimize, **keywords)

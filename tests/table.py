"""One table of problems: every set, term, status, input form and adapter, with and without rows, in both precisions.

Sets and terms are found among gpuproj's public classes, and built from the names of their parameters. Each answer is
checked by the definitions in conic.py. So a new class gets its cells unasked, and they fail until it has a definition.
"""

import inspect
import itertools
import warnings
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import conic
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from array_api_compat import array_namespace
from support import INF, library, violation

import gpuproj
from gpuproj import Status
from gpuproj.constraints import Constraint
from gpuproj.objectives import Term
from gpuproj.run.settings import SCHEDULE

# Every map sends the vector of ones to zero, so that is a ray. Every set holds NEAR, and none reaches to FAR.
SIGNS = np.array([1.0, -1, 1, -1, 1, -1])
NEAR, FAR = 0.11 * SIGNS, 5.5 * SIGNS
_ENTRIES = np.random.default_rng(3).integers(-2, 3, (11, 6)) * 1.0
A, B = np.split(_ENTRIES - np.roll(_ENTRIES, 1, axis=1), [3])
MATRICES = {"B": B, "P": B.T @ B / 8}
OF_SETS = {"center": 0.1, "radius": 9, "bound": 3, "fraction": 0.3, "upper": 2, "lower": -2}
OF_SETS |= {"offset": np.array([4.0, 0, 0, 0, 0, 4, 0, 1]), "sizes": [5, 3], "shape": (2, 3)}
OF_TERMS = {"center": np.arange(8.0), "upper": np.arange(8.0) - 4, "c": SIGNS, "point": 2, "shape": (2, 3)}
OF_TERMS |= {"counts": np.arange(8.0) % 3, "background": 2, "labels": np.arange(8) % 2, "target": np.arange(8.0)}
OF_TERMS |= {"prior": 1 + np.arange(8.0)}
# What one class needs in place of those.
_SYMMETRIC = B[[0, 1, 1, 2, 3, 4, 4, 5]]
OF_KINDS = {
    (gpuproj.ExponentialCone, True): {"B": B[:6], "offset": np.tile([-3.0, 3, 4], 2)},
    (gpuproj.PowerCone, True): {"B": B[:6], "offset": np.tile([4.0, 4, 0], 2), "exponent": np.array([0.3, 0.5])},
    (gpuproj.Semidefinite, True): {"B": _SYMMETRIC, "offset": np.tile([4.0, 0, 0, 4], 2), "size": 2},
    (gpuproj.PowerMean, True): {"exponent": 3, "lower": None},
    (gpuproj.PowerMean, False): {"exponent": 3, "upper": None},
    (gpuproj.RelativeEntropy, False): {"B": B * np.sign(B @ SIGNS)[:, None]},
    (gpuproj.Squares, False): {"target": None},
}


class OwnSet(gpuproj.ConvexSet):
    def project(self, z):
        xp = array_namespace(z)
        return z * (9 / xp.maximum(xp.sqrt(xp.sum(z * z)), 9.0))

    def support(self, y):
        return 9 * array_namespace(y).sqrt(array_namespace(y).sum(y * y))


class OwnLoss(gpuproj.Loss):
    def value(self, z):
        return self.derivative(z) * (z - 3 - self.derivative(z) / 2)

    def derivative(self, z):
        return array_namespace(z).minimum(array_namespace(z).maximum(z - 3, -1.0), 1.0)


def _smooth(_):
    return gpuproj.Smooth(lambda x: array_namespace(x).sum((x - 2) ** 2) / 2, lambda x: x - 2, convex=True)


# For the classes that hold a user's code: how to make one, and a built-in one that means the same.
BY_HAND = {
    gpuproj.Loss: (lambda form: OwnLoss(form(B)), gpuproj.Huber(B, 3)),
    gpuproj.Smooth: (_smooth, gpuproj.Distance(2)),
    gpuproj.ConvexSet: (lambda form: OwnSet(form(B)), gpuproj.NormBound(B, 0, 9)),
    gpuproj.Convex: (
        lambda _: gpuproj.Convex(lambda x: array_namespace(x).sum(x * x) - 81, lambda x: 2 * x),
        gpuproj.Ball(0, 9),
    ),
}


class Feature(NamedTuple):
    kind: type
    is_set: bool
    order: float | None = None

    def __str__(self):
        return f"{self.kind.__name__}{self.order or ''} {'set' if self.is_set else 'term'}"

    def make(self, form, put):
        if self.kind in BY_HAND:
            return BY_HAND[self.kind][0](form)
        if self.kind is gpuproj.AtMost:
            return gpuproj.AtMost(2 * Feature(gpuproj.Huber, False).make(form, put), 60)
        own = OF_KINDS.get((self.kind, self.is_set), {})
        known = (OF_SETS if self.is_set else OF_TERMS) | {"order": self.order} | own
        names = inspect.signature(self.kind).parameters
        matrices = {name: form(own.get(name, matrix)) for name, matrix in MATRICES.items() if name in names}
        return self.kind(**{name: put(known[name]) for name in names if name in known} | matrices)

    def definition(self):
        return BY_HAND[self.kind][1] if self.kind in BY_HAND else self.make(np.array, lambda value: value)


def features():
    classes = [each for name in gpuproj.__all__ if isinstance(each := getattr(gpuproj, name), type)]
    return [
        Feature(kind, base is Constraint, order)
        for base in (Constraint, Term)
        for kind in classes
        if issubclass(kind, base)
        for order in ((1, 1.5, 2, INF) if "order" in inspect.signature(kind).parameters else (None,))
    ]


def _operator(engine, M):
    shape, M = M.shape, engine.put(M)
    return SimpleNamespace(shape=shape, matvec=lambda x: M @ x, rmatvec=lambda y: y @ M)


def _tensor(engine, M):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse .*")
        return library("torch").tensor(M).to_sparse_csr()


# The first three are on the engine's device. The others are on the host, and `backend=` names the device.
ON_DEVICE = ("dense", "sparse", "operator")
FORMS = {
    "dense": lambda engine, M: engine.put(M),
    "sparse": lambda engine, M: engine.put(scipy.sparse.csr_array(M)),
    "operator": _operator,
    "host float32": lambda _, M: np.asfortranarray(M, np.float32),
    "host coo": lambda _, M: scipy.sparse.coo_array(M),
    "list": lambda _, M: M.tolist(),
    "data frame": lambda _, M: library("pandas").DataFrame(M),
    "torch": _tensor,
    "jax": lambda _, M: library("jax").numpy.asarray(M),
}
ADAPTERS = ("cvxpy", "scipy", "pyradplan")


class Cell(NamedTuple):
    feature: Feature
    status: Status
    form: str
    """Or an adapter, which brings its own problem."""
    has_rows: bool
    dtype: str

    def __str__(self):
        subject = [] if self.form in ADAPTERS else [str(self.feature), self.status.value]
        return ", ".join([*subject, self.form, "rows" if self.has_rows else "no rows", self.dtype])


def why_skipped(cell, engine_name):
    """In the words of docs/gpu.md."""
    kind, status, is_strict = cell.feature.kind, cell.status, engine_name.startswith("strict")
    needs_proof = status in (Status.INFEASIBLE, Status.OPTIMAL, Status.UNBOUNDED)
    reasons = {
        "has only dense arrays, and no name for `backend=`": is_strict and cell.form not in ("dense", "operator"),
        "needs an environment of its own": cell.form == "pyradplan",
        "has no multipliers that its definition could check": kind is gpuproj.Convex and needs_proof,
        "proves nothing by failing, and no optimum": kind is gpuproj.Quota and needs_proof and status != "unbounded",
        "leaves no ray": status == "unbounded" and kind in (gpuproj.Ball, gpuproj.Distance, gpuproj.Smooth),
        "needs a function that is not declared convex": status == "stationary",
        "ends `optimal` where it could end `feasible`": status == "feasible" and not cell.feature.is_set,
        "is the only sure way to stall": status == "stalled" and kind is not gpuproj.Quota,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def cells(engine_name, *, whole=False):
    """Each set, term, status, form and adapter meets both kinds of rows and both precisions.

    The other columns take turns, in an order that differs from engine to engine. With `whole`, each set and term also
    meets each status and each form on the device. Without it, only NumPy has every mix of rows and precision.
    """
    every, random, found = features(), np.random.default_rng(list(engine_name.encode())), []
    verdicts = [Status.FEASIBLE, Status.INFEASIBLE, Status.OPTIMAL, Status.UNBOUNDED]
    built_in = [each for each in every if each.kind not in BY_HAND]
    subjects = [([each], verdicts, ON_DEVICE) for each in every] + [(every, [each], ON_DEVICE) for each in Status]
    subjects += [(built_in, verdicts, [form]) for form in FORMS]
    subjects += [(every[:1], verdicts[:1], [name]) for name in ADAPTERS]
    for columns in subjects:
        turns = [Cell(*row, True, "") for row in itertools.product(*columns)]
        turns = [each for each in turns if not why_skipped(each, engine_name)] or turns
        # No status comes twice before each has come once.
        turns = [turns[k] for k in random.permutation(len(turns))]
        turns = [*{each.status: each for each in turns}.values(), *turns]
        mixes = _rows_and_precisions()
        if not whole and not engine_name.startswith("numpy"):
            mixes = mixes[::3] if random.integers(2) else mixes[1:3]
        for cell, (has_rows, dtype) in zip(itertools.cycle(turns), mixes):
            found.append(cell._replace(has_rows=has_rows, dtype=dtype))
    if whole:
        found += [
            Cell(*row, *last) for row in itertools.product(every, Status, ON_DEVICE) for last in _rows_and_precisions()
        ]
    return list(dict.fromkeys(found))


def _rows_and_precisions():
    return list(itertools.product((True, False), ("float64", "float32")))


def problem_of(cell, feature):
    """The keywords of a `Problem` but for A, for a set or a term that has been made."""
    status, is_set = cell.status, cell.feature.is_set
    constraints, minimize, room = [feature] * is_set, None if is_set else feature, 1
    if status == "unbounded":
        bounds, minimize = (np.full(6, -INF), np.full(6, INF)), gpuproj.Linear(-1) + (minimize or 0)
    elif status in ("feasible", "optimal"):
        bounds = np.where(SIGNS > 0, 0.1, -9), np.where(SIGNS > 0, 9, -0.1)
        minimize = gpuproj.Distance(FAR) if is_set and status == "optimal" else minimize
    else:
        # The set is what conflicts with the bounds. Beside a term, the rows do, or else a ball.
        bounds, room = (FAR - 0.5, FAR + 0.5), 999 if is_set else 1
        constraints = constraints or [gpuproj.Ball(0, 1)] * (not cell.has_rows)
    sides = {"lower": A @ NEAR - room, "upper": A @ NEAR + room} if cell.has_rows else {}
    return {"bounds": bounds, "constraints": constraints, "minimize": minimize, **sides}


# Beside an objective, the search for a proof begins sooner than usual, which only saves time.
@mock.patch.dict(vars(SCHEDULE), feasibility_from=20, least_period=10)
def run(cell, engine, comm=None):
    settings = {"kernels": engine.kernels, "dtype": cell.dtype, "comm": comm, "max_iter": 500}
    if cell.form not in ON_DEVICE:
        settings["backend"] = "cupy" if engine.is_cupy else "numpy"
    own = slice(None) if comm is None else slice(comm.rank, None, comm.size)
    if cell.form in ADAPTERS:
        return {"cvxpy": _by_cvxpy, "scipy": _by_scipy}[cell.form](cell, own, settings)

    def form(M):
        return FORMS[cell.form](engine, M)

    put = engine.put if cell.form in ON_DEVICE else lambda value: value
    given = problem_of(cell, cell.feature.make(form, put))
    given |= {side: given[side][own] for side in ("lower", "upper") if cell.has_rows}
    given |= {"bounds": tuple(map(put, given["bounds"])), "x0": put(FAR)}
    settings |= {
        "iteration_limit": {"max_iter": 1},
        "time_limit": {"time_limit": 1e-9},
        "stopped": {"callback": lambda _: True},
    }.get(cell.status.value, {})
    method = "auto" if cell.feature.kind is gpuproj.Convex else "limap"
    result = gpuproj.solve(form(A[own]) if cell.has_rows else None, gap=1e-3, method=method, **given, **settings)
    assert result.status is cell.status, result.message
    assert result.backend == {"numpy": "numpy", "strict": "array_api_strict"}.get(engine.library, "cupy")

    def host(array):
        return None if array is None else (engine.get if cell.form in ON_DEVICE else np.asarray)(array).astype(float)

    def of_all_ranks(y):
        if comm is None or y is None or not cell.has_rows:
            return y
        of_rows, count = np.empty(len(A)), len(A[own])
        for rank, theirs in enumerate(comm.allgather(y[:count])):
            of_rows[rank :: comm.size] = theirs
        return np.append(of_rows, y[count:])

    found = SimpleNamespace(
        x=host(result.x), certificate=host(result.certificate), multipliers=of_all_ranks(host(result.multipliers)),
        tangents=[*map(host, result.tangents or ())], bound=result.bound, objective=result.objective,
    )  # fmt: skip
    if cell.status == "infeasible":
        found.certificate = of_all_ranks(found.certificate)
    return _check(cell, found)


def _check(cell, found):
    problem = gpuproj.Problem(A if cell.has_rows else None, **problem_of(cell, cell.feature.definition()))
    worst = max([violation(problem, found.x), *(conic.excess(each, found.x) / 20 for each in problem.constraints)])
    is_met = worst <= (1e-6 if cell.dtype == "float64" else 1e-4) * (10 if cell.form == "operator" else 1)
    assert is_met == (cell.status in ("feasible", "optimal", "unbounded"))
    if cell.status == "infeasible":
        conic.assert_proves(problem, found.certificate, found.tangents)
    elif cell.status == "unbounded":
        conic.assert_is_ray(problem, found.certificate)
    elif cell.status == "optimal":
        value = conic.value(problem.minimize, found.x)
        assert found.objective == pytest.approx(value, rel=1e-9) and found.bound == pytest.approx(value, rel=1.01e-3)
        conic.assert_bounds(problem, found, 1e-9)


def _by_cvxpy(cell, own, settings):
    """The point of the unit disc that is nearest to (3, 4). The row moves it. Every rank has the whole model."""
    cp = library("cvxpy")
    from gpuproj.integrations.cvxpy import GPUPROJ

    x = cp.Variable(2)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 4])), [cp.norm(x) <= 1, *[x[1] <= 0.6] * cell.has_rows])
    model.solve(solver=GPUPROJ(), **settings)
    assert model.status == "optimal" and model.solver_stats.extra_stats.backend == settings["backend"]
    assert x.value == pytest.approx([0.8, 0.6] if cell.has_rows else [0.6, 0.8], abs=2e-2)


def _by_scipy(cell, own, settings):
    ball = scipy.optimize.NonlinearConstraint(lambda x: array_namespace(x).sum(x * x), -INF, 1, lambda x: 2 * x)
    rows = [scipy.optimize.LinearConstraint(A[own], -1, 1)] * cell.has_rows
    result = gpuproj.solve(constraints=[ball, *rows], bounds=scipy.optimize.Bounds(0.1, 9), x0=FAR, **settings)
    assert result.success and result.backend == settings["backend"] and result.x.min() >= 0.1
    assert result.x @ result.x <= 1.001 and (abs(A @ result.x).max() <= 1.001 or not cell.has_rows)

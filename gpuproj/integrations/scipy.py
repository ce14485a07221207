"""gpuproj as a `method=` for `scipy.optimize.minimize`, and SciPy's constraint objects."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from gpuproj.constraints import Convex
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import HOST, NativeArray, is_operator, is_sparse
from gpuproj.integrations.scipy_constraints import as_convex, joined_rows
from gpuproj.objectives import Smooth
from gpuproj.result import Iterate, Status
from gpuproj.solve import solve

__all__ = ["as_convex", "joined_rows", "minimize"]

# Each option by the keyword of `solve` that it sets.
_OPTIONS = {"maxiter": "max_iter", "disp": "verbose"}
_OPTIONS |= {name: name for name in ("tol", "gap", "abs_gap", "max_iter", "time_limit", "verbose", "threads")}
# As `scipy.optimize.linprog` numbers them, and as `minimize` does a stop by the callback.
_CODES = {Status.OPTIMAL: 0, Status.STATIONARY: 0, Status.INFEASIBLE: 2, Status.STALLED: 4}
_STOPPED, _OTHERWISE = 99, 1
# The relative step at which a central difference has the least error.
_STEP = np.finfo(float).eps ** (1 / 3)


def minimize(
    fun: Callable[..., Any], x0: Any, args: Any = (), jac: Any = None, hess: Any = None, hessp: Any = None,
    bounds: Any = None, constraints: Any = (), callback: Callable[..., Any] | None = None, **options: Any,
) -> OptimizeResult:  # fmt: skip
    """Minimise a differentiable function within bounds and constraints. Pass this as `method=` to SciPy's `minimize`.

    Parameters
    ----------
    fun, x0, args, jac, callback
        As SciPy takes them. Without a function as `jac`, central differences within the bounds take its place.
    hess, hessp
        They are not used, and a warning says so.
    bounds
        A `Bounds`, or a pair for each variable.
    constraints
        One or several of `LinearConstraint`, `NonlinearConstraint` and dictionaries of type "eq" or "ineq". Only
        bounds and a `LinearConstraint` take part in a proof of infeasibility.
    options
        `maxiter`, `disp`, and `tol`, `gap`, `abs_gap`, `time_limit` and `threads` as `gpuproj.solve` takes them.
        `convex=True` declares the objective and each side of each constraint convex, so that `optimal` is possible.

    Returns
    -------
    OptimizeResult
        With SciPy's usual fields, and the whole `Result` as `gpuproj`. Its `status` is 0 for `optimal` and
        `stationary`, 2 for `infeasible`, 4 for a stall, 99 for a stop, and otherwise 1.

    Examples
    --------
    >>> from scipy.optimize import minimize as scipy_minimize, rosen, rosen_der
    >>> found = scipy_minimize(rosen, [0, 0], jac=rosen_der, bounds=[(None, 0.5)] * 2, method=minimize)
    >>> print(found.success, found.x.round(3))
    True [0.5  0.25]
    """
    is_convex = options.pop("convex", False)
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise TypeError(f"gpuproj has no option {unknown[0]!r}. It takes convex, {', '.join(_OPTIONS)}")
    for name in (name for name, given in (("hess", hess), ("hessp", hessp)) if given is not None):
        warnings.warn(f"gpuproj does not use {name}", RuntimeWarning, stacklevel=3)
    x0, args = np.atleast_1d(checks.real_array("x0", x0)), args if isinstance(args, tuple) else (args,)
    box = _bounds(bounds, x0.size)
    objective = _Function(fun, jac, args, box)
    given = [] if constraints is None else constraints if isinstance(constraints, list | tuple) else [constraints]
    stops = list[int]()
    result = solve(
        x0=x0, bounds=box, minimize=Smooth(objective.values, objective.jacobian, convex=is_convex),
        constraints=[_constraint(f"constraints[{k}]", each, box) for k, each in enumerate(given)],
        callback=None if callback is None else _callback(callback, objective, stops),
        **{_OPTIONS[name]: value for name, value in options.items() if value is not None},
    )  # fmt: skip
    return OptimizeResult(
        x=result.x, fun=result.objective, jac=np.ravel(objective.jacobian(result.x)), success=result.success,
        status=_CODES.get(result.status, _STOPPED if stops else _OTHERWISE), message=result.message,
        nit=result.iterations, nfev=objective.calls, njev=objective.jacobians, maxcv=result.max_residual,
        gpuproj=result,
    )  # fmt: skip


def _bounds(bounds: Any, size: int) -> tuple[NativeArray, NativeArray]:
    if bounds is not None and not isinstance(bounds, Bounds):
        if len(bounds) not in (1, size) or any(np.shape(np.array(pair, object))[:1] != (2,) for pair in bounds):
            raise ValueError(f"bounds must be a Bounds, or have a pair (low, high) for each of the {size} variables")
        bounds = tuple([pair[side] for pair in bounds] * (size // len(bounds)) for side in (0, 1))
    return checks.variable_bounds(bounds, size, HOST)


class _Function:
    """A function of x, with its Jacobian. It counts the calls of each."""

    def __init__(self, function: Any, jacobian: Any, args: tuple[Any, ...], box: tuple[NativeArray, ...]) -> None:
        self._function, self._jacobian, self._args, self._box = function, jacobian, args, box
        self.calls = self.jacobians = 0

    def values(self, x: NativeArray) -> NativeArray:
        self.calls += 1
        return np.ravel(self._function(x, *self._args))

    def jacobian(self, x: NativeArray) -> NativeArray:
        self.jacobians += 1
        if not callable(self._jacobian):
            return np.transpose([self._difference(x, j) for j in range(x.size)])
        found = self._jacobian(x, *self._args)
        if is_operator(found):
            raise TypeError("a jac must return a dense or a sparse matrix, and not an operator")
        return found if is_sparse(found) else np.atleast_2d(found)

    def _difference(self, x: NativeArray, j: int) -> NativeArray:
        """Take the slope of the parabola through three points. Near a bound, two of them lie on one side."""
        below, above = x[j] - self._box[0][j], self._box[1][j] - x[j]
        step = min(_STEP * max(abs(x[j]), 1), max(below, above) / 2.5)
        unit = np.arange(x.size) == j
        if not step:
            return 0.0 * self.values(x)
        if min(below, above) >= step:
            return (self.values(x + step * unit) - self.values(x - step * unit)) / (2 * step)
        step = step if above > below else -step
        return (4 * self.values(x + step * unit) - self.values(x + 2 * step * unit) - 3 * self.values(x)) / (2 * step)


def _constraint(name: str, given: Any, box: tuple[NativeArray, ...]) -> Any:
    """Return a `LinearConstraint` as it is, and each side of another as a function that is at most zero."""
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(f"{name} has keep_feasible, but gpuproj keeps only to the bounds on its way")
    if isinstance(given, LinearConstraint):
        return given
    if isinstance(given, NonlinearConstraint):
        function, lower, upper = _Function(given.fun, given.jac, (), box), given.lb, given.ub
    elif isinstance(given, Mapping):
        if (kind := str(given.get("type")).lower()) not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(f'{name} must have the type "eq" or "ineq", and a function as its fun')
        function = _Function(given["fun"], given.get("jac"), tuple(given.get("args", ())), box)
        lower, upper = 0, 0 if kind == "eq" else np.inf
    else:
        raise TypeError(f"{name} must be a LinearConstraint, a NonlinearConstraint or a dictionary, not {given!r}")

    def sides(count: int) -> tuple[NativeArray, NativeArray]:
        """Each is negated if it is a lower one. Also return where they are finite."""
        given = (np.squeeze(lower), np.squeeze(upper))
        low, high = checks.interval((f"{name}.lb", f"{name}.ub"), *given, count, "entry of its function", HOST)
        return np.r_[-low, high], np.flatnonzero(np.isfinite(np.r_[low, high]))

    def value(x: NativeArray) -> NativeArray:
        values = function.values(x)
        limits, finite = sides(values.size)
        return (np.r_[-values, values] - limits)[finite] if finite.size else -1.0

    def gradient(x: NativeArray) -> NativeArray:
        rows = function.jacobian(x)
        both = scipy.sparse.vstack([-rows, rows], format="csr") if is_sparse(rows) else np.r_[-rows, rows]
        return both[finite] if (finite := sides(rows.shape[0])[1]).size else np.zeros(x.size)

    return Convex(value, gradient, name=name)


def _callback(callback: Callable[..., Any], objective: _Function, stops: list[int]) -> Callable[[Iterate], bool]:
    """SciPy passes a result only to a function whose one parameter is called `intermediate_result`. A stop is noted."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        wants_result = False

    def is_stopped(iterate: Iterate) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=OptimizeResult(x=iterate.x, fun=objective.values(iterate.x.copy()).item()))
            else:
                callback(iterate.x)
        except StopIteration:
            stops.append(iterate.iteration)
            return True
        return False

    return is_stopped

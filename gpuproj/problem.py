"""The problem: plain, validated data."""

import copy
import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from gpuproj.constraints import Constraint
from gpuproj.geometry.shared import copied_rows, taken, whole_and_rows
from gpuproj.geometry.stacking import name_of
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import (
    NativeArray,
    Place,
    first_device,
    home_of_operator,
    is_operator,
    is_sparse,
    place_of,
    to_host,
)
from gpuproj.helpers.foreign import adapter, as_given, is_scipy_constraint, native, tensor_device, wants_gradient
from gpuproj.helpers.labels import Labels, labels_of_variables, positions_of, require_one_order
from gpuproj.helpers.matrices import put_csr, stored_entries
from gpuproj.objectives import Objective, Term

_Part = TypeVar("_Part", Constraint, Term)
_KEEP: Any = object()


class Problem:
    """Find x with `lower <= A @ x <= upper`, `bounds[0] <= x <= bounds[1]` and every constraint met.

    Parameters
    ----------
    A
        A dense array, a nested list, a sparse matrix, a tensor, a `SharedMatrix`, or an operator with `shape`,
        `matvec` and `rmatvec`. `None` if there are only `constraints`. Sorted CSR and dense arrays of floats are
        shared, and all else is converted. A solve goes by `problem.A` as it is then.
    upper, lower
        A scalar, a vector or `None`. Equal sides make an equation.
    bounds
        A tuple `(low, high)` of scalars, vectors or `None`, or a `scipy.optimize.Bounds`. By default x is free.
    weights
        Positive numbers that weight each row's squared distance in the compromise found when there is no solution.
    constraints
        Sets such as `Ball`, `NormBound`, `Cone`, `AtMost`, `Quota` and `Convex`, and SciPy's `NonlinearConstraint` and
        `LinearConstraint`. The rows of the last are appended to A.
    minimize
        A term such as `Distance(point)`, or a sum of terms with factors. By default any solution will do.
    groups
        A label for each row, for `Result.report`.
    names
        A name for each variable, which the command writes beside x.
    row_norms
        The length of each row of an operator. By default they are estimated.

    Examples
    --------
    >>> problem = gpuproj.Problem([[1, 1]], upper=4, lower=3, bounds=(0, 2))
    >>> print(gpuproj.solve(problem).status, gpuproj.solve(problem.replace(bounds=(0, 1))).status)
    feasible infeasible
    """

    A: NativeArray
    lower: NativeArray
    upper: NativeArray
    bounds: tuple[NativeArray, NativeArray]
    weights: NativeArray | None
    constraints: tuple[Constraint, ...]
    minimize: Objective | None = None
    groups: NativeArray | None
    names: tuple[str, ...] | None
    row_norms: NativeArray | None
    _place: Place
    _tensor_device: str | None = None
    _labels = Labels()
    _detached: frozenset[str] = frozenset()
    _rounded: frozenset[str] = frozenset()
    _prepared: dict[Any, Any]

    def __init__(
        self,
        A: Any = None,
        upper: Any = None,
        *,
        lower: Any = None,
        bounds: Any = None,
        weights: Any = None,
        constraints: Iterable[Constraint] = (),
        minimize: Term | Objective | None = None,
        groups: Any = None,
        names: Sequence[str] | None = None,
        row_norms: Any = None,
    ) -> None:
        self._note_types(A=A, upper=upper, lower=lower, bounds=bounds)
        (convex, linear), objective = _checked_constraints(constraints), _checked_objective(minimize)
        pair = bounds if isinstance(bounds, tuple) else (getattr(bounds, "lb", None), getattr(bounds, "ub", None))
        beside = (upper, lower, *pair) if A is None or is_operator(whole_and_rows(A)[0]) else ()
        device = None
        if A is None:
            parts: list[Constraint | Term] = [*convex, *_terms(objective)]
            device = tensor_device(*beside) or next(filter(None, (part.tensor_device for part in parts)), None)
            if upper is not None or lower is not None:
                raise ValueError("upper and lower limit A @ x, so they need A; limits on x itself go in bounds")
            A = np.zeros((0, linear[0][1].A.shape[1])) if linear else _no_rows(parts, [*map(native, pair)])
        labels = Labels.of(A)
        require_one_order({} if labels.rows is not None else {"upper": upper, "lower": lower, "groups": groups})
        A, its_device = taken("A", A, *beside)
        A, device = copied_rows(A), device or its_device
        m, n = (int(size) for size in A.shape)
        if n == 0:
            raise ValueError("A has no columns, so there is no variable to solve for")
        place = home_of_operator(A, (upper, lower, *pair)) if is_operator(A) else place_of(A)
        if row_norms is not None:
            if not is_operator(A):
                raise ValueError("row_norms is for operators: the norms of a stored matrix are computed exactly")
            row_norms = checks.finite_vector("row_norms", row_norms, m, "row", place)
            checks.reject("row_norms", row_norms, row_norms < 0, "row", "a norm cannot be negative")
        for index, constraint in enumerate(convex):
            constraint._require_size(f"constraints[{index}]", n)
        if names is not None and len(names) != n:
            raise ValueError(f"names must have {n} entries, one for each column of A, not {len(names)}")
        vars(self).update(
            A=A,
            constraints=tuple(_in_order(each, labels) for each in convex),
            minimize=None,
            groups=_checked_groups(labels.of_rows("groups", groups), m),
            names=None if names is None else tuple(map(str, names)),
            row_norms=row_norms,
            _place=place,
            _tensor_device=device,
            _labels=labels,
            _prepared={},
        )
        self._set_vectors(upper, lower, bounds, weights)
        self._set_objective(objective)
        if linear:
            self._append_rows(linear)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows, and of variables."""
        return int(self.A.shape[0]), int(self.A.shape[1])

    def replace(
        self,
        *,
        upper: Any = _KEEP,
        lower: Any = _KEEP,
        bounds: Any = _KEEP,
        weights: Any = _KEEP,
        minimize: Any = _KEEP,
    ) -> "Problem":
        """The same problem with other vectors or another objective, and `None` removes one.

        The two share all that was prepared from A.
        """
        other = copy.copy(self)
        vars(other)["_prepared"] = self._prepared
        other._note_types(upper=upper, lower=lower, bounds=bounds)
        other._set_vectors(
            self.upper if upper is _KEEP else upper,
            self.lower if lower is _KEEP else lower,
            self.bounds if bounds is _KEEP else bounds,
            self.weights if weights is _KEEP else weights,
        )
        if minimize is not _KEEP:
            other._set_objective(_checked_objective(minimize))
        return other

    def _note_types(self, **given: Any) -> None:
        """Record which arguments required a gradient, and which were rounded. Their conversion loses both."""
        for record, applies in (("_detached", wants_gradient), ("_rounded", checks.is_rounded)):
            kept = {name for name in getattr(self, record) if given.get(name, _KEEP) is _KEEP}
            vars(self)[record] = frozenset(kept | {name for name, value in given.items() if applies(value)})

    def _append_rows(self, linear: list[tuple[str, Any]]) -> None:
        m, xp = self.shape[0], self._place.xp
        with self._place.active():
            A, lower, upper, labels = adapter("scipy_constraints").joined_rows(self.A, self.lower, self.upper, linear)
            ones = self._place.full(len(labels), 1, xp.float64)
            weights = None if self.weights is None else xp.concat([self.weights, ones])
        groups = np.array([*(["A"] * m if self.groups is None else self.groups.astype(str)), *labels])
        vars(self).update(A=A, lower=lower, upper=upper, weights=weights, groups=groups)
        vars(self)["_labels"] = self._labels._replace(rows=None)

    def _set_objective(self, objective: Objective | None) -> None:
        for term in _terms(objective):
            if term.size not in (None, self.shape[1]):
                kind, n = type(term).__name__, self.shape[1]
                raise ValueError(f"minimize has a {kind} for {term.size} variables, but the problem has {n}")
        if objective is not None and self._labels.columns is not None:
            terms = tuple((factor, _in_order(term, self._labels)) for factor, term in objective.terms)
            objective = dataclasses.replace(objective, terms=terms)
        vars(self)["minimize"] = objective
        self._require_one_order({})

    def _require_one_order(self, vectors: dict[str, Any]) -> None:
        """Of the variables, where A has no labels to settle it."""
        if self._labels.columns is None:
            found = [vars(self).get("_bound_labels", {}), *(part._titled_labels() for part in _parts(self))]
            require_one_order(vectors, [item for labels in found for item in labels.items()])

    def _set_vectors(self, upper: Any, lower: Any, bounds: Any, weights: Any) -> None:
        (m, n), place = self.shape, self._place
        given = {"upper": upper, "lower": lower, "weights": weights}
        given = {name: self._labels.of_rows(name, vector) for name, vector in given.items()}
        upper, lower, weights = given.values()
        if isinstance(bounds, tuple) and bounds is not vars(self).get("bounds"):
            bounds = tuple(self._labels.of_columns(f"bounds[{k}]", side) for k, side in enumerate(bounds))
            found = {f"bounds[{k}]": labels_of_variables(side) for k, side in enumerate(bounds)}
            vars(self)["_bound_labels"] = {name: labels for name, labels in found.items() if labels is not None}
            self._require_one_order({})
        require_one_order(given)
        with place.active():
            lower, upper = checks.interval(("lower", "upper"), lower, upper, m, "row", place)
            bounds = checks.variable_bounds(bounds, n, place)
            if weights is not None:
                weights = checks.finite_vector("weights", weights, m, "row", place)
                checks.reject(
                    "weights", weights, weights <= 0, "row", "it must be positive; to drop a row, free its sides"
                )
        vars(self).update(lower=lower, upper=upper, bounds=bounds, weights=weights)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Problem cannot be changed; use problem.replace({name}=...) or make a new one")

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_place": None, "_prepared": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _place=place_of(state["upper"]))

    def __repr__(self) -> str:
        convex = f", {len(self.constraints)} convex constraints" if self.constraints else ""
        objective = "" if self.minimize is None else ", an objective"
        return f"Problem({self.shape[0]} rows, {self.shape[1]} variables{convex}{objective})"


def with_matrix(problem: Problem, A: Any, prepared: dict[Any, Any] | None = None) -> Problem:
    """Return the problem with another A, and with its vectors where that lives. `prepared` is to be its cache.

    If it had no rows, then A may have any number, with no sides.
    """
    other, (A, device), (m, n) = copy.copy(problem), taken("matrix", A), problem.shape
    A = copied_rows(A)
    if A.shape[1] != n or A.shape[0] != (m or A.shape[0]):
        raise ValueError(f"matrix takes the place of A, so it must have shape ({m or 'm'}, {n}), not {tuple(A.shape)}")
    place = home_of_operator(A, [problem.upper]) if is_operator(A) else place_of(A)
    vars(other).update(A=A, row_norms=None, _place=place, _prepared={} if prepared is None else prepared)
    vars(other).update(_tensor_device=problem._tensor_device or device, _rounded=problem._rounded - {"A"})
    with place.active():
        if m:
            own = {name: getattr(problem, name) for name in ("lower", "upper", "weights")}
            vars(other).update({name: None if each is None else place.put(each) for name, each in own.items()})
        else:
            far = place.full(int(A.shape[0]), math.inf, place.xp.float64)
            vars(other).update(lower=-far, upper=far, weights=None, groups=None)
            vars(other)["_labels"] = problem._labels._replace(rows=None)
        vars(other)["bounds"] = tuple(map(place.put, problem.bounds))
    return other


def moved_to(problem: Problem, place: Place) -> Problem:
    """Return the problem with its stored matrices at that place. One whose A is an operator stays where it is."""
    if is_operator(problem.A) or (place.library, place.device) == (problem._place.library, problem._place.device):
        return problem

    def moved(matrix: NativeArray) -> NativeArray:
        return put_csr(place, matrix) if is_sparse(matrix) else place.put(matrix)

    with place.active():
        other, constraints = with_matrix(problem, moved(problem.A)), list(map(copy.copy, problem.constraints))
        for own in map(vars, constraints):
            if own.get("B") is not None and whole_and_rows(own["B"])[1] is None and not is_operator(own["B"]):
                own["B"] = moved(own["B"])
    vars(other).update(constraints=tuple(constraints), _rounded=problem._rounded)
    return other


def home_of(problem: Problem) -> Place:
    """Where its data lives, and its answer goes."""
    return problem._place


def tensor_device_of(problem: Any) -> str | None:
    """If it is a problem whose data came as tensors, where its answer goes as one."""
    return problem._tensor_device if isinstance(problem, Problem) else None


def labels_of(problem: Problem) -> Labels:
    """Return the labels of A's rows and columns."""
    return problem._labels


def detached_from(problem: Problem) -> list[str]:
    """The arguments that were tensors which require a gradient."""
    return sorted(problem._detached)


def has_rounded_data(problem: Problem) -> bool:
    """Say whether A, a side or a bound came in float32 or less."""
    return bool(problem._rounded) or checks.is_rounded(problem.A)


def entries_of(problem: Problem) -> int:
    """A matrix counts once, however many parts use it."""
    sources = [getattr(part, "B", None) for part in _parts(problem)]
    wholes = {name_of(each): whole_and_rows(each)[0] for each in (problem.A, *sources) if each is not None}
    others = (part.entries for part, source in zip(_parts(problem), sources, strict=True) if source is None)
    return sum(map(stored_entries, wholes.values())) + sum(others)


def _terms(objective: Objective | None) -> list[Term]:
    return [] if objective is None else [term for _, term in objective.terms]


def _in_order(part: _Part, labels: Labels) -> _Part:
    return part if labels.columns is None else part.in_order_of(labels.columns)


def _parts(problem: Problem) -> list[Constraint | Term]:
    return [*problem.constraints, *_terms(problem.minimize)]


def cache_of(problem: Problem) -> dict[Any, Any]:
    """Where a solve may keep what it prepared from A. Copies by `replace` share it, and a pickle leaves it out."""
    return problem._prepared


def point_in(problem: Problem, name: str, given: Any) -> NativeArray:
    """A checked vector with an entry for each variable."""
    problem._require_one_order({name: given})
    given = problem._labels.of_columns(name, given)
    with problem._place.active():
        return checks.finite_vector(name, given, problem.shape[1], "column", problem._place)


def in_order_of(problem: Problem, name: str, given: Any, unit: str) -> Any:
    """A labelled vector, or a table with a row for each item, matched to the rows or the columns of A."""
    labels = problem._labels.rows if unit == "row" else problem._labels.columns
    if labels is None or (own := labels_of_variables(given, is_matrix=True)) is None:
        return given
    order = positions_of(name, own, labels, f"{unit}s")
    return given if order is None else given.to_numpy()[..., order]


def as_problem(A: Any, x0: Any, **parts: Any) -> Problem:
    """The problem that `solve` was given, whole or in parts."""
    if isinstance(A, Problem):
        minimize = parts.pop("minimize")
        for name, value in parts.items():
            if value is not None:
                raise TypeError(f"{name} cannot be given beside a Problem: put it in the Problem, or use its replace()")
        return A if minimize is None else A.replace(minimize=minimize)
    if A is None and x0 is not None and parts["upper"] is None and parts["lower"] is None:
        start = checks.real_array("x0", x0)
        if start.ndim:
            A = as_given(
                place_of(start).full((0, math.prod(start.shape)), 0, place_of(start).xp.float64), tensor_device(x0)
            )
    return Problem(A, **parts)


def _checked_constraints(constraints: Any) -> tuple[tuple[Constraint, ...], list[tuple[str, Any]]]:
    """Also SciPy's linear ones, with their names."""
    given = () if constraints is None else tuple(constraints) if isinstance(constraints, Iterable) else (constraints,)
    convex, linear = [], []
    for index, constraint in enumerate(given):
        if is_scipy_constraint(constraint) and hasattr(constraint, "A"):
            linear.append((f"constraints[{index}]", constraint))
            continue
        if is_scipy_constraint(constraint):
            constraint = adapter("scipy_constraints").as_convex(f"constraints[{index}]", constraint)
        if not isinstance(constraint, Constraint):
            kinds = "Ball, NormBound, Cone, Semidefinite, AtMost, Quota, Convex, ConvexSet or another of gpuproj's sets"
            raise TypeError(f"constraints[{index}] must be a {kinds}, not {constraint!r}")
        constraint.require_constraint(f"constraints[{index}]")
        convex.append(constraint)
    return tuple(convex), linear


def _checked_objective(minimize: Any) -> Objective | None:
    if minimize is not None and not isinstance(minimize, Term | Objective):
        kinds = "term, such as Linear, Distance, Squares, Norm, Poisson or Smooth(value, gradient)"
        raise TypeError(f"minimize must be a {kinds}, or a sum of them, not {type(minimize).__name__}")
    return None if minimize is None else minimize.as_objective()


def _no_rows(constraints: Sequence[Constraint | Term], bounds: Sequence[Any]) -> NativeArray:
    """A matrix with no rows, as wide as the constraints or the bounds imply, and where their data lives."""
    sizes = [constraint.size for constraint in constraints if constraint.size]
    sizes += [np.size(side) if isinstance(side, list) else side.size for side in bounds if _is_vector(side)]
    sizes = sizes or [constraint._usual_size for constraint in constraints if constraint._usual_size]
    if not sizes:
        raise ValueError("without A, the number of variables is unknown: give a vector as x0, or in bounds")
    place = first_device([*(constraint.data for constraint in constraints), *bounds])
    return place.full((0, max(sizes)), 0, place.xp.float64)


def _is_vector(side: Any) -> bool:
    return isinstance(side, list) or getattr(side, "ndim", 0) > 0


def _checked_groups(groups: Any, rows: int) -> NativeArray | None:
    if groups is None:
        return None
    if isinstance(groups, Iterable) and not hasattr(groups, "device") and getattr(groups, "ndim", 1) == 1:
        entries = list(groups)
        if any(isinstance(label, tuple) for label in entries):
            groups = [_tuple_label(label) if isinstance(label, tuple) else str(label) for label in entries]
    labels = np.array(to_host(groups))
    if labels.shape != (rows,):
        raise ValueError(f"groups must have {rows} labels, one for each row of A, not shape {labels.shape}")
    return labels.astype(str) if labels.dtype == object else labels


def _tuple_label(parts: tuple[Any, ...]) -> str:
    return str(tuple(part.item() if isinstance(part, np.generic) else part for part in parts))

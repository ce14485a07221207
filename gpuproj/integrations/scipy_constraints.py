"""SciPy's constraint objects. The rows of a `LinearConstraint` join A, and a `NonlinearConstraint` is a `Convex`."""

from collections.abc import Sequence

import numpy as np
import scipy.optimize
import scipy.sparse

from gpuproj.constraints import Convex
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import HOST, NativeArray, is_operator, is_sparse, place_of, to_host
from gpuproj.helpers.matrices import checked_matrix, put_csr


def as_convex(name: str, constraint: scipy.optimize.NonlinearConstraint) -> Convex:
    if not callable(constraint.jac):
        raise ValueError(f"{name} needs a function as its jac: a verdict cannot rest on finite differences")
    lower, upper = (checks.real_array(f"{name}.{side}", getattr(constraint, side)).ravel() for side in ("lb", "ub"))
    if (lower != -np.inf).any():
        raise ValueError(
            f"{name} has a lower side, which is not convex. For a concave function, bound its negative above"
        )
    checks.reject(f"{name}.ub", upper, np.isnan(upper) | (upper == -np.inf), "entry", "no value is below that")

    def value(x: NativeArray) -> NativeArray:
        place = place_of(x)
        values = place.xp.reshape(
            place.put(checks.real_array(f"the value of {name}", constraint.fun(x)), x.dtype), (-1,)
        )
        if upper.size not in (1, values.shape[0]):
            raise ValueError(f"{name} has {upper.size} upper sides, but its function returns {values.shape[0]} values")
        sides = place.put(upper, x.dtype)
        return place.xp.where(place.xp.isinf(sides), -1.0, values - sides)

    return Convex(value, constraint.jac, name=name)


def joined_rows(
    A: NativeArray,
    lower: NativeArray,
    upper: NativeArray,
    constraints: Sequence[tuple[str, scipy.optimize.LinearConstraint]],
) -> tuple[NativeArray, NativeArray, NativeArray, list[str]]:
    """A and its sides with the constraints' rows below, and a group for each of those."""
    if is_operator(A):
        raise TypeError(
            "a LinearConstraint joins the rows of A, so A cannot be an operator. Stack the two as one operator"
        )
    place, blocks, sides, groups = place_of(upper), [to_host(A)], [(to_host(lower), to_host(upper))], []
    for name, constraint in constraints:
        blocks.append(rows := checked_matrix(f"{name}.A", constraint.A))
        if rows.shape[1] != A.shape[1]:
            raise ValueError(f"{name} is for {rows.shape[1]} variables, but the problem has {A.shape[1]}")
        sides.append(
            checks.interval((f"{name}.lb", f"{name}.ub"), constraint.lb, constraint.ub, rows.shape[0], "row", HOST)
        )
        groups += [name] * rows.shape[0]
    if any(map(is_sparse, blocks)):
        joined = put_csr(
            place, checked_matrix("A", scipy.sparse.vstack([*map(scipy.sparse.csr_array, blocks)], format="csr"))
        )
    else:
        joined = place.put(np.vstack(blocks))
    lower, upper = (place.put(np.concatenate(side)) for side in zip(*sides, strict=True))
    return joined, lower, upper, groups

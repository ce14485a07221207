"""The arguments `matrix` and `metric` of a batch."""

import math
from typing import Any

from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, Namespace, is_operator, is_sparse, place_of
from gpuproj.helpers.foreign import native
from gpuproj.helpers.labels import Labels, positions_of
from gpuproj.methods.item_metric import ItemMetric
from gpuproj.problem import Problem, cache_of, in_order_of, labels_of, with_matrix

# An array that may be a metric or a diagonal for each item is a metric if it is this nearly symmetric, and definite.
_ASYMMETRY = 1e-3
# A sparse metric is made dense, which takes 800 MB at this order.
_MOST_ORDER = 10_000


def read_matrix(problem: Problem, matrix: Any, keep: bool) -> tuple[Problem, Array | None]:
    """Return the problem with that matrix. If each item has its own, A is only zeros, and the items' come beside it.

    With `keep`, what is prepared from a shared matrix stays with the problem, for a call with the same entries.
    """
    if matrix is None:
        return problem, None
    require_no_labels(matrix)
    own = native(matrix)
    if isinstance(own, list | tuple):
        own = checks.real_array("matrix", own)
    if len(getattr(own, "shape", ())) > 2:
        if is_sparse(own):
            raise TypeError("a matrix for each item must be dense")
        own, place = checks.real_array("matrix", own), place_of(own)
        with place.active():
            return with_matrix(problem, place.full(tuple(own.shape[-2:]), 0, place.xp.float64)), own
    if not keep or is_operator(own):
        return with_matrix(problem, matrix), None
    # A copy, since what is kept must not change with the caller's array.
    return with_matrix(problem, own.copy(), cache_of(problem).setdefault(("matrix", *own.shape), {})), None


def require_no_labels(matrix: Any) -> None:
    if Labels.of(matrix).rows is not None:
        raise TypeError("matrix goes by position, and would lose the labels: pass the table's .to_numpy()")


def metric_in_order(problem: Problem, metric: Any) -> Any:
    """Match a labelled metric to the columns of A. A table with the same labels on both axes is a matrix."""
    labels, columns, metric = Labels.of(metric), labels_of(problem).columns, native(metric)
    if is_operator(metric) or (is_sparse(metric) and metric.shape[0] > _MOST_ORDER):
        raise TypeError(f"metric must be a vector for a diagonal, or a stored matrix of order {_MOST_ORDER:,} at most")
    if labels.rows is not None and labels.rows.is_unique and set(labels.rows) == set(labels.columns):
        order = None if columns is None else positions_of("metric", labels.columns, columns, "columns")
        wanted = labels.columns if order is None else labels.columns[order]
        return metric.reindex(index=wanted, columns=wanted).to_numpy()
    return metric.toarray() if is_sparse(metric) else in_order_of(problem, "metric", metric, "column")


def form_of_metric(shape: tuple[int, ...], n: int, has_n_items: bool) -> str:
    """Say what a metric of that shape is: "diagonal", "matrix" or "either"."""
    if shape != (n, n) or n == 1:
        return "diagonal"
    return "either" if has_n_items else "matrix"


def read_metric(
    xp: Namespace, metric: Array | None, n: int, axes: tuple[int, ...], form: str | None, for_layer: bool
) -> tuple[Array | None, ItemMetric | None]:
    """Return it as a diagonal that is still to be broadcast, or else as a dense metric."""
    if metric is None:
        return None, None
    shape = tuple(metric.shape)
    form = form or form_of_metric(shape, n, axes[-1:] == (n,))
    if form == "diagonal":
        if len(shape) > 2 and shape[-2:] == (n, n) and axes[-1:] not in ((), (1,), (n,)) and n > 1:
            raise ValueError(f"metric has shape {shape}, but the items must share a matrix. Only a diagonal may differ")
        return metric[0, ...] if len(shape) == 3 and shape[0] == 1 and not for_layer else metric, None
    if form == "matrix":
        checks.require_finite("metric", metric)
    elif not float(xp.max(xp.abs(metric - metric.T))) <= _ASYMMETRY * float(xp.max(xp.abs(metric))) < math.inf:
        return metric, None
    found = ItemMetric.of_matrix(xp, (metric + metric.T) / 2)
    if found is None and form == "matrix":
        raise ValueError("metric must be positive definite, but it has an eigenvalue that is negative or only rounding")
    return (metric, None) if found is None else (None, found)

"""The layer's two passes as operators of PyTorch, which its compiler and `vmap` can take as they are.

An operator takes only tensors and numbers. So a `Call` is passed by its handle.
"""

import functools
import itertools
import math
import secrets
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuproj.batch_result import BatchResult
from gpuproj.helpers.arrays import to_host
from gpuproj.helpers.checks import is_rounded
from gpuproj.helpers.foreign import as_given
from gpuproj.integrations.torch import csr_of, on_current_stream, torch
from gpuproj.problem import Problem, has_rounded_data
from gpuproj.project import gradients_of, project_for_layer
from gpuproj.run.batch.inputs import Batch, Given, read_batch

# The active set has to be right. At `solve`'s own gap a gradient can be off by a third.
_TIGHT = {"tol": 1e-9, "gap": 1e-8}
# Redundant equations whose data was rounded to float32 agree no better than this.
_ROUNDED = {"tol": 1e-6, "gap": 1e-6}
# They start at random, so that a graph which another process saved finds no layer, and not a wrong one.
_HANDLES = itertools.count(secrets.randbits(62))
_CALLS = weakref.WeakValueDictionary[int, "Call"]()


class Inputs(NamedTuple):
    """Tensors on one device, or `None`."""

    points: Any
    lower: Any
    upper: Any
    low: Any
    high: Any
    matrix: Any
    metric: Any
    row_starts: Any = None
    columns: Any = None
    """With these two, the matrix is sparse, and `matrix` has its stored entries."""

    def own_axes(self, metric_form: str) -> "Inputs":
        """Count the last axes of each, which are not those of the items."""
        of_matrix, of_metric = 2 if self.columns is None else 1, 1 if metric_form == "diagonal" else 2
        return Inputs(1, 1, 1, 1, 1, of_matrix, of_metric, 1, 1)

    def leading_axes(self, metric_form: str) -> list[Any]:
        pairs = zip(self, self.own_axes(metric_form), strict=True)
        return [each.shape[:-own] for each, own in pairs if each is not None]


class Call:
    """What the passes need of a layer."""

    def __init__(self, layer: Any, set_rows: int) -> None:
        """`set_rows` is the number of the sets' multipliers."""
        self._layer, self.handle = weakref.ref(layer), next(_HANDLES)
        _CALLS[self.handle], self.set_rows = self, set_rows
        self._fixed: tuple[Problem, dict[str, Any], str] | None = None

    def fixed(self) -> "Call":
        """Return a call that keeps to the layer as it is now, and outlives it."""
        other, (problem, settings, on_failure) = Call(self._layer(), self.set_rows), self._state()
        other._fixed = problem, dict(settings), on_failure
        return other

    def _state(self) -> tuple[Problem, dict[str, Any], str]:
        layer: Any = self._layer()
        return self._fixed or (layer.problem, layer.settings, layer.on_failure)

    def read(self, inputs: Inputs, metric_form: str) -> tuple[Batch, dict[str, Any]]:
        """Return the batch, and the settings that its data calls for."""
        (problem, own, on_failure), matrix = self._state(), inputs.matrix
        if inputs.columns is not None:
            matrix = csr_of(matrix, inputs.columns, inputs.row_starts, problem.shape[1])
        bounds = None if inputs.low is None else (inputs.low, inputs.high)
        given = Given(inputs.points, inputs.upper, inputs.lower, bounds, matrix, inputs.metric, metric_form)
        batch = read_batch(problem, given, for_layer=True, masks=on_failure == "mask")
        if is_rounded((inputs.lower, inputs.upper)):
            return batch, _ROUNDED | own
        if has_rounded_data(batch.problem) or batch.has_rounded_matrix or is_rounded((inputs.low, inputs.high)):
            # Mostly such data is consistent all the same.
            first_aim = tuple(own.get(name) or tight for name, tight in _TIGHT.items())
            return batch, {**_ROUNDED, "first_aim": first_aim, **own}
        return batch, _TIGHT | own

    def note(self, found: BatchResult) -> None:
        if (layer := self._layer()) is not None:
            layer.last = found

    def require_success(self, found: BatchResult, axes: tuple[int, ...], which: str) -> None:
        if (failed := np.flatnonzero(found.status != "optimal")).size and self._state()[2] == "raise":
            item, others = int(failed[0]), f", like {failed.size - 1} more" if failed.size > 1 else ""
            place = tuple(map(int, np.unravel_index(item, axes))) if len(axes) > 1 else item
            text = f"the {which} of item {place} is {found.status[item]}{others}. {found[item].message}"
            raise ProjectionFailed(f'{text} With on_failure="mask", the other items go on.', item, found)


def call_of(handle: int) -> Call:
    if handle not in _CALLS:
        raise RuntimeError("the Projection of this graph is gone: a graph runs only beside the layer that it came from")
    return _CALLS[handle]


class ProjectionFailed(RuntimeError):
    """The error for an item that is not `optimal`.

    Parameters
    ----------
    message
        Which item it is, and why it failed.
    item
        The item's place in the flattened batch.
    batch
        The results of all items.

    Examples
    --------
    >>> import torch
    >>> from gpuproj.integrations.torch import Projection
    >>> try:
    ...     Projection(gpuproj.Problem([[1]], upper=-1, bounds=(0, 1)))(torch.zeros(1))
    ... except ProjectionFailed as error:
    ...     print(error.batch[error.item].status)
    infeasible
    """

    def __init__(self, message: str, item: int = 0, batch: BatchResult | None = None) -> None:
        super().__init__(message)
        self.item, self.batch = item, batch


def _project(handle: int, width: int, metric_form: str, *inputs: Any) -> tuple[Any, ...]:
    """Return x, the multipliers and the successes, with the items' axes, and the version of the matrix."""
    call, device = call_of(handle), str(inputs[0].device)
    with on_current_stream(device):
        batch, settings = call.read(Inputs(*inputs), metric_form)
        found, version = project_for_layer(batch._replace(tensor_device=device), **settings)
    call.note(found)
    call.require_success(found, batch.axes, "projection")
    # Copies, so that `last` stays as it is.
    own = (_with_axes(each.clone(), batch.axes) for each in (found.x, found.multipliers, found.success))
    return *own, torch.tensor(version)


def _pull_back(
    handle: int, m: int, metric_form: str, incoming: Any, x: Any, y: Any, success: Any, version: Any, *inputs: Any
) -> tuple[Any, ...]:
    """Return the fields of `Gradients`, and whether the metric is dense."""
    call, device, given = call_of(handle), str(x.device), Inputs(*inputs)
    axes = torch.broadcast_shapes(x.shape[:-1], incoming.shape[:-1])
    x, y, success, incoming = (_flat(each, axes) for each in (x, y, success[..., None], incoming))
    # A loss scaler looks for an overflow in the gradients, so it is passed on.
    is_finite = torch.isfinite(incoming).all(dim=1, keepdim=True)
    with on_current_stream(device):
        batch, settings = call.read(given._replace(points=given.points.expand(*axes, -1)), metric_form)
        usable, own_version = torch.where(is_finite & success, incoming, 0), int(version)
        gradients, inner = gradients_of(batch, x, y, usable, own_version if given.matrix is None else None, **settings)
    call.require_success(inner, batch.axes, "backward projection")
    is_kept = torch.as_tensor(to_host(inner.success), device=x.device)[:, None] & success
    rest = torch.where(is_finite | ~success, torch.zeros_like(x[:, :1]), torch.nan)
    shaped = (torch.where(is_kept & is_finite, as_given(each, device), rest).contiguous() for each in gradients)
    return *(_with_axes(each, axes) for each in shaped), torch.tensor(batch.dense_metric is not None, device=device)


def _sampled(left: Any, right: Any, row_starts: Any, columns: Any) -> Any:
    """Return the entries of `leftᵀ @ right` at the places of a CSR matrix, with no dense product."""
    zeros, shape = left.new_zeros(columns.shape), (left.shape[1], right.shape[1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        pattern = torch.sparse_csr_tensor(row_starts, columns, zeros, shape, check_invariants=False)
    return torch.sparse.sampled_addmm(pattern, left.T, right).values().clone()


def _flat(tensor: Any, axes: Sequence[int]) -> Any:
    return tensor.expand(*axes, -1).reshape(math.prod(axes), tensor.shape[-1])


def _with_axes(tensor: Any, axes: Sequence[int]) -> Any:
    return tensor.reshape((*axes, *tensor.shape[1:]))


def _projection_shapes(handle: int, width: int, metric_form: str, *inputs: Any) -> tuple[Any, ...]:
    points, axes = inputs[0], torch.broadcast_shapes(*Inputs(*inputs).leading_axes(metric_form))
    x, y = (points.new_empty((*axes, size), dtype=torch.float64) for size in (points.shape[-1], width))
    return x, y, points.new_empty(axes, dtype=torch.bool), torch.empty((), dtype=torch.int64)


def _gradient_shapes(handle: int, m: int, metric_form: str, incoming: Any, x: Any, *_: Any) -> tuple[Any, ...]:
    axes, n = torch.broadcast_shapes(x.shape[:-1], incoming.shape[:-1]), x.shape[-1]
    return *(x.new_empty((*axes, size)) for size in (n, m, m, n, n, n)), x.new_empty((), dtype=torch.bool)


def _sampled_shape(left: Any, right: Any, row_starts: Any, columns: Any) -> Any:
    return left.new_empty(columns.shape)


def _under_vmap(operator: Any, own_axes: Sequence[int], info: Any, dims: Sequence[Any], *arguments: Any) -> Any:
    """Map either pass. `own_axes` are of the tensors that come before its `Inputs`."""
    (*others, form), tensors, count = arguments[:3], arguments[3:], len(Inputs._fields)
    inputs = Inputs(*tensors[-count:])
    # The version is mapped if the forward pass went one by one.
    if not _can_join(inputs, Inputs(*dims[-count:]), form) or (own_axes and dims[-count - 1] is not None):
        return _one_by_one(operator, info, dims, *arguments)
    found = operator(*others, form, *_joined(tensors, dims[3:], [*own_axes, *inputs.own_axes(form)]))
    return found, (*[0] * (len(found) - 1), None)


def _can_join(inputs: Inputs, dims: Inputs, metric_form: str) -> bool:
    """Say whether the mapped axis can be one more of the items'. A dense metric and a sparse matrix are shared."""
    has_metrics = dims.metric is not None and metric_form != "diagonal"
    return not has_metrics and (inputs.columns is None or all(each is None for each in (dims.matrix, *dims[-2:])))


def _joined(tensors: Sequence[Any], dims: Sequence[int | None], own_axes: Sequence[int]) -> list[Any]:
    """Put the mapped axis in front of all the items' axes."""
    triples = list(zip(tensors, dims, own_axes, strict=True))
    rank = max(each.ndim - own - (dim is not None) for each, dim, own in triples if each is not None)
    return [
        each if dim is None else each.movedim(dim, 0)[(slice(None), *[None] * (rank + own + 1 - each.ndim))]
        for each, dim, own in triples
    ]


def _one_by_one(operator: Callable[..., Any], info: Any, dims: Sequence[Any], *arguments: Any) -> tuple[Any, Any]:
    pairs = list(zip(arguments, dims, strict=True))
    found = [
        operator(*(each if dim is None else each.select(dim, k) for each, dim in pairs)) for k in range(info.batch_size)
    ]
    if isinstance(found[0], torch.Tensor):
        return torch.stack(found), 0
    return tuple(map(torch.stack, zip(*found, strict=True))), (0,) * len(found[0])


def _registered(run: Callable[..., Any], shapes: Callable[..., Any], arguments: str, results: int) -> Any:
    schema = f"({arguments}) -> ({', '.join(['Tensor'] * results)})"
    operator = torch.library.custom_op(f"gpuproj::{run.__name__[1:]}", run, mutates_args=(), schema=schema)
    operator.register_fake(shapes)
    return operator


_NUMBERS = "SymInt handle, SymInt size, str metric_form"
_INPUTS = ", ".join(f"Tensor? {name}" for name in Inputs._fields)
_FOUND = "Tensor incoming, Tensor x, Tensor y, Tensor success, Tensor version"
project = _registered(_project, _projection_shapes, f"{_NUMBERS}, {_INPUTS}", 4)
pull_back = _registered(_pull_back, _gradient_shapes, f"{_NUMBERS}, {_FOUND}, {_INPUTS}", 7)
sampled = _registered(_sampled, _sampled_shape, "Tensor left, Tensor right, Tensor row_starts, Tensor columns", 1)
project.register_vmap(functools.partial(_under_vmap, project, ()))
pull_back.register_vmap(functools.partial(_under_vmap, pull_back, (1, 1, 1, 0, 0)))
sampled.register_vmap(functools.partial(_one_by_one, sampled))

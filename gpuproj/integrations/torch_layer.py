"""A PyTorch layer whose output meets hard constraints. `gpuproj.integrations.torch` hands it out."""

import contextlib
import inspect
from typing import Any, NamedTuple

import numpy as np

from gpuproj.batch_result import BatchResult
from gpuproj.helpers.arrays import to_host
from gpuproj.helpers.checks import is_rounded
from gpuproj.helpers.extras import require
from gpuproj.helpers.foreign import as_given
from gpuproj.integrations.torch import widest_float
from gpuproj.problem import Problem, detached_from, has_rounded_data
from gpuproj.project import gradients_of, project, project_for_layer
from gpuproj.run.batch.inputs import Batch, read_batch, split_bounds
from gpuproj.run.prepare import Loaded

torch = require("torch", "torch", "The projection layer")
_Function: Any = torch.autograd.Function
_Module: Any = torch.nn.Module

# The active set has to be right. At `solve`'s own gap a gradient can be off by a third.
_TIGHT = {"tol": 1e-9, "gap": 1e-8}
# Redundant equations whose data was rounded to float32 agree no better than this.
_ROUNDED = {"tol": 1e-6, "gap": 1e-6}
_OWN = ("problem", "points", "upper", "lower", "bounds", "x0", "comm")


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
    >>> try:
    ...     Projection(gpuproj.Problem([[1]], upper=-1, bounds=(0, 1)))(torch.zeros(1))
    ... except ProjectionFailed as error:
    ...     print(error.batch[error.item].status)
    infeasible
    """

    def __init__(self, message: str, item: int = 0, batch: BatchResult | None = None) -> None:
        super().__init__(message)
        self.item, self.batch = item, batch


class Projection(_Module):  # type: ignore[misc]
    """The point nearest to its input that meets the problem's rows and bounds, with exact gradients.

    Parameters
    ----------
    problem
        With no sets and no objective. Its own data is constant.
    on_failure
        "raise" gives `ProjectionFailed` for an item that is not `optimal`. With "mask", that item gets its best point
        and a zero gradient, and `last.success` says which it is. An item with a NaN is then no error either.
    **settings
        Keywords of `gpuproj.project`. `tol` is 1e-9 and `gap` 1e-8, or both 1e-6 if data in float32 needs that.

    Examples
    --------
    >>> import torch
    >>> layer = Projection(gpuproj.Problem([[1, 1]], upper=1))
    >>> layer(torch.tensor([3.0, 3.0])).tolist()
    [0.5, 0.5]
    """

    def __init__(self, problem: Problem, *, on_failure: str = "raise", **settings: Any) -> None:
        super().__init__()
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, such as Problem(A, upper), not {type(problem).__name__}")
        if problem.constraints:
            raise ValueError(f"Projection has gradients for rows and bounds, and not for {problem.constraints[0]!r}")
        if problem.minimize is not None:
            raise ValueError("Projection finds nearest points, so the problem cannot have minimize")
        for name in detached_from(problem):
            remedy = "detach it" if name == "A" else "pass it to the layer's call, or detach it"
            raise ValueError(f"the problem's {name} requires a gradient, which it would not get: {remedy}")
        if on_failure not in ("raise", "mask"):
            raise ValueError(f'on_failure must be "raise" or "mask", not {on_failure!r}')
        for name in (name for name in settings if name in _OWN or name not in inspect.signature(project).parameters):
            raise TypeError(f"Projection has no setting {name!r}")
        self.problem, self.on_failure, self.settings = problem, on_failure, settings
        self.last: BatchResult | None = None
        """Of the latest call, with its leading axes flattened."""

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def forward(self, points: Any, *, upper: Any = None, lower: Any = None, bounds: Any = None) -> Any:
        """`points` has shape (..., n). Sides and bounds replace the problem's, and broadcast with its leading axes."""
        if not (isinstance(points, torch.Tensor) and points.is_floating_point()):
            raise TypeError(f"points must be a tensor of floats, not {getattr(points, 'dtype', type(points).__name__)}")
        low, high = (None, None) if bounds is None else split_bounds(bounds)
        settings: dict[str, Any] = _TIGHT
        if is_rounded((lower, upper)):
            settings = _ROUNDED
        elif has_rounded_data(self.problem) or is_rounded((low, high)):
            # Mostly such data is consistent all the same.
            first_aim = tuple(self.settings.get(name) or tight for name, tight in _TIGHT.items())
            settings = _ROUNDED | {"first_aim": first_aim}
        call = _Call(self.problem, settings | self.settings, bounds is not None, self.on_failure == "mask")
        return _Project.apply(self, call, points, lower, upper, low, high)

    def extra_repr(self) -> str:
        return f"{self.problem!r}, on_failure={self.on_failure!r}"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "last": None}


class _Call(NamedTuple):
    problem: Problem
    settings: dict[str, Any]
    has_bounds: bool
    masks: bool

    def require_success(self, found: BatchResult, axes: tuple[int, ...], which: str) -> None:
        if (failed := np.flatnonzero(found.status != "optimal")).size and not self.masks:
            item, others = int(failed[0]), f", like {failed.size - 1} more" if failed.size > 1 else ""
            place = tuple(map(int, np.unravel_index(item, axes))) if len(axes) > 1 else item
            text = f"the {which} of item {place} is {found.status[item]}{others}. {found[item].message}"
            raise ProjectionFailed(f'{text} With on_failure="mask", the other items go on.', item, found)


class _Layout(NamedTuple):
    """What the gradient for a tensor has to look like."""

    shape: tuple[int, ...]
    dtype: Any
    device: Any


class _Saved(NamedTuple):
    """What the backward pass needs beside tensors. The batch has its own copy of the inputs."""

    call: _Call
    batch: Batch
    matrix: Loaded
    layouts: list[_Layout | None]
    """For the points, the sides and the bounds, or `None` where no gradient is wanted."""


class _Project(_Function):  # type: ignore[misc]
    @staticmethod
    def forward(context: Any, layer: Projection, call: _Call, *inputs: Any) -> Any:
        points, lower, upper, *bounds = inputs
        with _on_current_stream(points):
            pair = tuple(bounds) if call.has_bounds else None
            batch = read_batch(call.problem, points, upper, lower, pair, for_layer=True, masks=call.masks)
            # The answers stay in float64 for the backward pass, on a device that has it.
            found, matrix = project_for_layer(batch._replace(tensor_device=_working_device(points)), **call.settings)
        layer.last = found
        call.require_success(found, batch.axes, "projection")
        wanted = zip(context.needs_input_grad[2:], inputs, strict=True)
        layouts = [_Layout(each.shape, each.dtype, each.device) if is_wanted else None for is_wanted, each in wanted]
        context.saved = _Saved(call, batch, matrix, layouts)
        context.save_for_backward(found.x, found.multipliers, found.success)
        # A copy, so that an operation in place on the output leaves `last` as it is.
        x = found.x.to(_output_type(points), copy=True).to(points.device)
        return x.reshape(*batch.axes, points.shape[-1]).detach()

    @staticmethod
    def backward(context: Any, incoming: Any) -> tuple[Any, ...]:
        return None, None, *_PullBack.apply(context.saved, incoming, *context.saved_tensors)


class _PullBack(_Function):  # type: ignore[misc]
    @staticmethod
    def forward(_: Any, saved: _Saved, incoming: Any, x: Any, y: Any, success: Any) -> Any:
        (call, batch, matrix, layouts), data = saved, saved.batch.data
        incoming = incoming.reshape(x.shape).to(x.device)
        # A loss scaler looks for an overflow in the gradients, so it is passed on.
        is_finite = torch.isfinite(incoming).all(dim=1, keepdim=True)
        usable = torch.where(is_finite & success[:, None], incoming, 0)
        sides = {"lower": data.lower, "upper": data.upper, "bounds": (data.low, data.high)}
        with _on_current_stream(incoming):
            found, inner = gradients_of(
                call.problem, data.points, x, y, usable, **sides, forward=matrix, **call.settings
            )
        call.require_success(inner, batch.axes, "backward projection")
        is_kept = torch.as_tensor(to_host(inner.success), device=x.device)[:, None]

        def shaped(gradient: Any, layout: _Layout) -> Any:
            own = torch.where(is_kept, as_given(gradient, str(x.device)), 0)
            own = torch.where(is_finite | ~success[:, None], own, torch.nan).reshape(*batch.axes, own.shape[1])
            return own.sum_to_size(layout.shape).to(layout.dtype).to(layout.device)

        return tuple(layout and shaped(gradient, layout) for gradient, layout in zip(found, layouts, strict=True))

    @staticmethod
    def backward(*_: Any) -> None:
        raise RuntimeError("Projection has no second derivative")


def _working_device(points: Any) -> str:
    """Return the device of the points, or the host if that one has no float64."""
    return str(points.device) if widest_float(str(points.device)) == torch.float64 else "cpu"


def _output_type(points: Any) -> Any:
    """Under autocast that is at least float32, as for PyTorch's own operations that need the digits."""
    kind = points.device.type
    is_cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.promote_types(points.dtype, torch.float32) if is_cast else points.dtype


class _Stream(NamedTuple):
    """In the protocol that CuPy asks for, which older versions of PyTorch lack."""

    pointer: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.pointer


def _current_stream(tensor: Any) -> tuple[int, int] | None:
    """The device, and PyTorch's stream there."""
    return (tensor.device.index, torch.cuda.current_stream(tensor.device).cuda_stream) if tensor.is_cuda else None


def _on_current_stream(tensor: Any) -> contextlib.ExitStack:
    stack = contextlib.ExitStack()
    if (found := _current_stream(tensor)) is not None:
        cuda = require("cupy", "cuda13", "A tensor on a CUDA device").cuda
        stack.enter_context(cuda.Device(found[0]))
        stack.enter_context(cuda.Stream.from_external(_Stream(found[1])))
    return stack

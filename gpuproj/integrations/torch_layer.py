"""A PyTorch layer whose output meets hard constraints. `gpuproj.integrations.torch` hands it out."""

import contextlib
import inspect
from typing import Any, NamedTuple

import numpy as np

from gpuproj.batch_result import BatchResult
from gpuproj.helpers.arrays import to_host
from gpuproj.helpers.extras import require
from gpuproj.helpers.foreign import as_given
from gpuproj.problem import Problem, detached_from
from gpuproj.project import gradients_of, project

torch = require("torch", "torch", "The projection layer")
_Function: Any = torch.autograd.Function
_Module: Any = torch.nn.Module

# The active set has to be right. At `solve`'s own gap a gradient can be off by a third.
_TIGHT = {"tol": 1e-9, "gap": 1e-8}
# Redundant equations whose sides were rounded to float32 agree no better than this.
_ROUNDED = {"tol": 1e-6, "gap": 1e-6}
_NAMES = ("lower", "upper", "bounds[0]", "bounds[1]")
_OWN = ("problem", "points", "upper", "lower", "bounds", "x0", "comm")


class ProjectionFailed(RuntimeError):
    """An item is not `optimal`. `item` is its place in the flattened batch, and `batch` has all results."""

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
        and a zero gradient, and `last.success` says which it is.
    settings
        Keywords of `gpuproj.project`. `tol` is 1e-9 and `gap` 1e-8, or both 1e-6 for sides in float32.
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
        """`points` has shape (..., n). Sides and bounds replace the problem's, and broadcast to its items."""
        m, n = self.problem.shape
        if not (isinstance(points, torch.Tensor) and points.is_floating_point()):
            raise TypeError(f"points must be a tensor of floats, not {getattr(points, 'dtype', type(points).__name__)}")
        if points.shape[-1:] != (n,):
            raise ValueError(f"points must have shape (..., {n}), not {tuple(points.shape)}")
        if not (bounds is None or (isinstance(bounds, tuple) and len(bounds) == 2)):
            raise ValueError("bounds must be a tuple (low, high)")
        given = zip(_NAMES, (lower, upper, *(bounds or (None, None))), (m, m, n, n), strict=True)
        sides = [_for_items(name, side, size, points) for name, side, size in given]
        is_rounded = any(side is not None and side.dtype != torch.float64 for side in sides[:2])
        settings = (_ROUNDED if is_rounded else _TIGHT) | self.settings
        call = _Call(self.problem, settings, bounds is not None, self.on_failure == "mask", points.shape[:-1])
        return _Project.apply(self, call, points.reshape(-1, n), *sides).reshape(points.shape)

    def extra_repr(self) -> str:
        return f"{self.problem!r}, on_failure={self.on_failure!r}"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "last": None}


class _Call(NamedTuple):
    problem: Problem
    settings: dict[str, Any]
    has_bounds: bool
    masks: bool
    axes: tuple[int, ...]

    def keywords(self, lower: Any, upper: Any, low: Any, high: Any) -> dict[str, Any]:
        return {"lower": lower, "upper": upper, "bounds": (low, high) if self.has_bounds else None, **self.settings}

    def require_success(self, batch: BatchResult, which: str) -> None:
        if (failed := np.flatnonzero(batch.status != "optimal")).size and not self.masks:
            item, others = int(failed[0]), f", like {failed.size - 1} more" if failed.size > 1 else ""
            place = tuple(map(int, np.unravel_index(item, self.axes))) if len(self.axes) > 1 else item
            text = f"the {which} of item {place} is {batch.status[item]}{others}. {batch[item].message}"
            raise ProjectionFailed(f'{text} With on_failure="mask", the other items go on.', item, batch)


class _Project(_Function):  # type: ignore[misc]
    @staticmethod
    def forward(context: Any, layer: Projection, call: _Call, points: Any, *sides: Any) -> Any:
        with _on_current_stream(points):
            batch = layer.last = project(call.problem, points, **call.keywords(*sides))
        call.require_success(batch, "projection")
        context.call = call
        context.save_for_backward(batch.x, batch.multipliers, batch.success, points, *sides)
        # A copy, so that an operation in place on the output leaves `last` as it is.
        return batch.x.to(points.dtype, copy=True)

    @staticmethod
    def backward(context: Any, incoming: Any) -> tuple[Any, ...]:
        return (
            None,
            None,
            *_PullBack.apply(context.call, context.needs_input_grad[2:], incoming, *context.saved_tensors),
        )


class _PullBack(_Function):  # type: ignore[misc]
    @staticmethod
    def forward(_: Any, call: _Call, wanted: Any, incoming: Any, x: Any, y: Any, success: Any, *inputs: Any) -> Any:
        # A loss scaler looks for an overflow in the gradients, so it is passed on.
        is_finite = torch.isfinite(incoming).all(dim=1, keepdim=True)
        usable = torch.where(is_finite & success[:, None], incoming, 0)
        with _on_current_stream(incoming):
            found, inner = gradients_of(call.problem, inputs[0], x, y, usable, **call.keywords(*inputs[1:]))
        call.require_success(inner, "backward projection")
        is_kept = torch.as_tensor(to_host(inner.success), device=x.device)[:, None]

        def shaped(gradient: Any, like: Any) -> Any:
            own = torch.where(is_kept, as_given(gradient, str(x.device)), 0)
            return torch.where(is_finite | ~success[:, None], own, torch.nan).sum_to_size(like.shape).to(like)

        return tuple(shaped(*pair) if need else None for need, *pair in zip(wanted, found, inputs, strict=True))

    @staticmethod
    def backward(*_: Any) -> None:
        raise RuntimeError("Projection has no second derivative")


def _for_items(name: str, side: Any, size: int, points: Any) -> Any:
    """A vector that all items share, or a row for each."""
    if side is None:
        return None
    side = side if isinstance(side, torch.Tensor) else torch.tensor(np.asarray(side, float))
    shape = (*points.shape[:-1], size)
    try:
        return side.expand(size) if side.ndim < 2 else side.expand(shape).reshape(points.shape[:-1].numel(), size)
    except RuntimeError:
        raise ValueError(f"{name} must broadcast to shape {shape}, not {tuple(side.shape)}") from None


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

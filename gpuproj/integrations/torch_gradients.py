"""The layer in PyTorch's autograd. The gradients for the matrix and the metric are put together here."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from gpuproj.integrations.torch import torch
from gpuproj.integrations.torch_operators import Inputs, call_of, project, pull_back, sampled

_Function: Any = torch.autograd.Function


def _keep_for_backward(ctx: Any, inputs: Sequence[Any], output: tuple[Any, ...]) -> None:
    """PyTorch passes these by name. The context keeps the call alive."""
    handle, _, ctx.metric_form, *tensors = inputs
    ctx.call = call_of(int(handle))
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(*output, *tensors)


def _backward(run: Callable[..., Any], context: Any, incoming: Any, *_: Any) -> tuple[Any, ...]:
    """`run` is the operator `pull_back`, or does the same."""
    x, y, success, version, *tensors = context.saved_tensors
    inputs, form, wanted = Inputs(*tensors), context.metric_form, Inputs(*context.needs_input_grad[3:])
    m = y.shape[-1] - context.call.set_rows
    *plain, step, is_dense = run(context.call.handle, m, form, incoming, x, y, success, version, *tensors)
    found = [each.sum_to_size(tensors[k].shape) if wanted[k] else None for k, each in enumerate(plain)]
    found.append(_for_matrix(inputs, x, y[..., :m], step, plain[1] + plain[2]) if wanted.matrix else None)
    found.append(_for_metric(inputs, form, x, step, is_dense) if wanted.metric else None)
    typed = [None if each is None else each.to(tensors[k].dtype) for k, each in enumerate(found)]
    return None, None, None, *typed, None, None


project.register_autograd(functools.partial(_backward, pull_back), setup_context=_keep_for_backward)


class Project(_Function):  # type: ignore[misc]
    """The operator for eager calls, since `torch.func` does not go by what is registered."""

    generate_vmap_rule = True
    setup_context = staticmethod(_keep_for_backward)

    @staticmethod
    def forward(*arguments: Any) -> Any:
        return project(*arguments)

    @staticmethod
    def backward(context: Any, *incoming: Any) -> tuple[Any, ...]:
        return _backward(_PullBack.apply, context, *incoming)

    @staticmethod
    def jvp(*_: Any) -> None:
        raise NotImplementedError(
            "Projection has no forward-mode derivative, as jvp and jacfwd need: use vjp or jacrev"
        )


class _PullBack(_Function):  # type: ignore[misc]
    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> Any:
        return pull_back(*arguments)

    @staticmethod
    def setup_context(context: Any, arguments: tuple[Any, ...], found: tuple[Any, ...]) -> None:
        context.mark_non_differentiable(found[-1])

    @staticmethod
    def backward(*_: Any) -> None:
        raise RuntimeError("Projection has no second derivative")

    jvp = backward


def _for_matrix(inputs: Inputs, x: Any, y: Any, step: Any, of_sides: Any) -> Any:
    """Return −(y vᵀ + λ xᵀ), where λ is the gradient for the sides."""
    left, right = torch.stack([y, of_sides], dim=-2), torch.stack([step, x], dim=-2)
    if inputs.matrix.ndim > 2:
        return -(left.mT @ right).sum_to_size(inputs.matrix.shape)
    left, right = left.flatten(0, -2), right.flatten(0, -2)
    return -(left.mT @ right if inputs.columns is None else sampled(left, right, inputs.row_starts, inputs.columns))


def _for_metric(inputs: Inputs, form: str, x: Any, step: Any, is_dense: Any) -> Any:
    """Return the diagonal or the symmetric part of −v (x − point)ᵀ."""
    away = torch.where(torch.isfinite(inputs.points), x - inputs.points, 0)
    if form == "diagonal":
        return -(step * away).sum_to_size(inputs.metric.shape)
    outer = step.reshape(-1, step.shape[-1]).mT @ away.reshape(-1, step.shape[-1])
    dense = -(outer + outer.mT) / 2
    return dense if form == "matrix" else torch.where(is_dense, dense, -(step * away).sum_to_size(outer.shape))

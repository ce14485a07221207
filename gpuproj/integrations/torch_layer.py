"""A PyTorch layer whose output meets hard constraints. `gpuproj.integrations.torch` hands it out."""

import inspect
import math
from collections.abc import Callable
from typing import Any, Self

from gpuproj.batch_result import BatchResult
from gpuproj.geometry.shared import SharedMatrix
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import HOST, Place, is_operator, is_sparse, place_of
from gpuproj.helpers.extras import is_installed
from gpuproj.helpers.matrices import checked_matrix, stored_arrays
from gpuproj.integrations import torch_operators
from gpuproj.integrations.torch import to_tensor, torch, widest_float
from gpuproj.integrations.torch_gradients import Project
from gpuproj.integrations.torch_operators import Call, Inputs
from gpuproj.integrations.torch_operators import ProjectionFailed as ProjectionFailed
from gpuproj.problem import Problem, detached_from, home_of, moved_to
from gpuproj.project import project
from gpuproj.run.batch.inputs import Given, in_order, split_bounds
from gpuproj.run.batch.matrix_inputs import form_of_metric, require_no_labels
from gpuproj.run.batch.sets import set_rows

_Module: Any = torch.nn.Module
_OWN = ("problem", "points", "upper", "lower", "bounds", "matrix", "metric", "x0", "comm")


class Projection(_Module):  # type: ignore[misc]
    """The point nearest to its input that meets the problem's rows, bounds and sets, with exact gradients.

    Parameters
    ----------
    problem
        With no objective, and only gpuproj's own convex sets. Its own data is constant.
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

    _device: str | None = None
    """Where it was last moved to."""

    def __init__(self, problem: Problem, *, on_failure: str = "raise", **settings: Any) -> None:
        super().__init__()
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, such as Problem(A, upper), not {type(problem).__name__}")
        for each in problem.constraints:
            if not each._has_derivative:
                raise ValueError(f"Projection has gradients through gpuproj's own convex sets, and not for {each!r}")
        if problem.minimize is not None:
            raise ValueError("Projection finds nearest points, so the problem cannot have minimize")
        for name in detached_from(problem):
            remedy = f"pass it to the layer's call{' as matrix' if name == 'A' else ''}, or detach it"
            raise ValueError(f"the problem's {name} requires a gradient, which it would not get: {remedy}")
        if on_failure not in ("raise", "mask"):
            raise ValueError(f'on_failure must be "raise" or "mask", not {on_failure!r}')
        for name in (name for name in settings if name in _OWN or name not in inspect.signature(project).parameters):
            raise TypeError(f"Projection has no setting {name!r}")
        self.problem, self.on_failure, self.settings = problem, on_failure, settings
        self.last: BatchResult | None = None
        """Of the latest call, with its leading axes flattened."""

    def forward(
        self, points: Any, *, upper: Any = None, lower: Any = None, bounds: Any = None, matrix: Any = None,
        metric: Any = None,
    ) -> Any:  # fmt: skip
        """`points` has shape (..., n). The others are as in `project`, and broadcast with its leading axes."""
        if not (isinstance(points, torch.Tensor) and points.is_floating_point()):
            raise TypeError(f"points must be a tensor of floats, not {getattr(points, 'dtype', type(points).__name__)}")
        inputs = _inputs(self.problem, Given(points, upper, lower, bounds, matrix, metric))
        m, n, of_sets = self._sizes
        if matrix is not None:
            if inputs.matrix.ndim < 2 if inputs.columns is None else matrix.shape[1] != n:
                raise ValueError(f"matrix takes the place of A, so it must have shape ({m or 'm'}, {n})")
            m = inputs.matrix.shape[-2] if inputs.columns is None else inputs.row_starts.shape[0] - 1
        has_n_items = any(axes[-1:] == (n,) for axes in inputs._replace(metric=None).leading_axes("diagonal"))
        form = "diagonal" if metric is None else form_of_metric(tuple(inputs.metric.shape), n, has_n_items)
        if torch.compiler.is_compiling():
            x = torch_operators.project(self._handle, m + of_sets, form, *inputs)[0]
        else:
            if self._device == str(points.device):
                self._move_problem()
            call = self._call.fixed()
            x = Project.apply(call.handle, m + of_sets, form, *inputs)[0]
        # A copy, since the backward pass needs x as it is.
        return x.to(_output_type(points), copy=True).to(points.device)

    def extra_repr(self) -> str:
        return f"{self.problem!r}, on_failure={self.on_failure!r}"

    def _apply(self, fn: Callable[[Any], Any], *arguments: Any, **keywords: Any) -> Self:
        """PyTorch calls it for `to`, `cuda` and `cpu`."""
        home = home_of(self.problem)
        before = torch.empty(0, device=(self._device or f"cuda:{home.device.id}") if home.library == "cupy" else "cpu")
        if (device := fn(before).device) != before.device:
            self._device = str(device)
            self._move_problem()
        super()._apply(fn, *arguments, **keywords)
        return self

    def _move_problem(self) -> None:
        """Bring its matrices to the layer's device, unless they are there."""
        place = HOST if self.settings.get("backend") == "numpy" else _place_for(str(self._device))
        is_affected = "cupy" in (place.library, home_of(self.problem).library)
        if is_affected and (moved := moved_to(self.problem, place)) is not self.problem:
            self.problem = moved

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "problem":
            self._call = Call(self, set_rows(value))
            # Plain numbers, which the compiler can read.
            self._sizes, self._handle = (*value.shape, self._call.set_rows), self._call.handle

    def __getstate__(self) -> dict[str, Any]:
        """A problem that was moved is stored from the host, and goes back at the first call on that device."""
        state = {name: value for name, value in super().__getstate__().items() if name not in ("_call", "_handle")}
        return {**state, "last": None, "problem": moved_to(self.problem, HOST) if self._device else self.problem}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.problem = state["problem"]


def _place_for(device: str) -> Place:
    return place_of(torch.empty(0, device=device)) if device.startswith("cuda") and is_installed("cupy") else HOST


def _inputs(problem: Problem, given: Given) -> Inputs:
    """Return copies, since the backward pass needs them as they are now."""
    device = given.points.device
    device = device if device.type in ("cpu", "cuda") or widest_float(str(device)) == torch.float64 else "cpu"
    low, high = (None, None) if given.bounds is None else split_bounds(given.bounds)
    if given.bounds is not None:
        low, high = -math.inf if low is None else low, math.inf if high is None else high
    others = [given.lower, given.upper, low, high, given.matrix, given.metric]
    if not all(_is_plain(each) for each in others):
        others = _as_tensors(problem, given._replace(bounds=None if given.bounds is None else (low, high)), str(device))

    def copied(value: Any) -> Any:
        if value is None:
            return None
        if isinstance(value, int | float):
            return torch.full((1,), value, dtype=torch.float64, device=device)
        return torch.atleast_1d(value).to(device, copy=True)

    return Inputs(given.points.to(device, copy=True), *map(copied, others))


def _is_plain(value: Any) -> bool:
    is_dense = isinstance(value, torch.Tensor) and value.layout == torch.strided
    return is_dense or value is None or isinstance(value, int | float)


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _as_tensors(problem: Problem, given: Given, device: str) -> list[Any]:
    """List the fields of `Inputs` after the points, from arrays, tables, lists and sparse matrices."""

    def foreign(value: Any) -> Any:
        return None if isinstance(value, torch.Tensor) else value

    pair = given.bounds or (None, None)
    bounds = None if given.bounds is None else tuple(map(foreign, pair))
    arrays = in_order(
        problem, Given(0.0, foreign(given.upper), foreign(given.lower), bounds, None, foreign(given.metric))
    )

    def tensor(name: str, value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            return value.to_dense()
        return None if value is None else to_tensor(arrays[name].copy(), device)

    named = {"lower": given.lower, "upper": given.upper, "bounds[0]": pair[0], "bounds[1]": pair[1]}
    sides = [tensor(name, value) for name, value in named.items()]
    metric = tensor("metric", given.metric)
    matrix, *pattern = _matrix_tensors(given.matrix, device)
    return [*sides, matrix, metric, *pattern]


def _matrix_tensors(matrix: Any, device: str) -> list[Any]:
    """Return a dense matrix, or a sparse one's entries, the starts of its rows and its columns."""
    if matrix is None or (isinstance(matrix, torch.Tensor) and matrix.layout == torch.strided):
        return [matrix]
    if is_operator(matrix) or isinstance(matrix, SharedMatrix):
        raise TypeError(
            "the layer takes matrix as a tensor or an array. An operator or a SharedMatrix goes in the problem"
        )
    if isinstance(matrix, torch.Tensor):
        if matrix.ndim != 2 or matrix.dense_dim():
            raise TypeError("a matrix for each item must be dense")
        if matrix.layout == torch.sparse_csr:
            return [matrix.values(), matrix.crow_indices(), matrix.col_indices()]
        entries = matrix.to_sparse_coo().coalesce()
        rows, columns = entries.indices()
        return [entries.values(), torch.searchsorted(rows, torch.arange(len(matrix) + 1, device=rows.device)), columns]
    require_no_labels(matrix)
    arrays = (
        [checks.real_array("matrix", matrix)]
        if not is_sparse(matrix)
        else stored_arrays(checked_matrix("matrix", matrix))
    )
    values, *pattern = (to_tensor(each.copy(), device) for each in arrays)
    return [values, *pattern[::-1]]


def _output_type(points: Any) -> Any:
    """Under autocast that is at least float32, as for PyTorch's own operations that need the digits."""
    kind = points.device.type
    is_cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.promote_types(points.dtype, torch.float32) if is_cast else points.dtype

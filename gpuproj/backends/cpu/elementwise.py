"""An elementwise function of the methods as one compiled loop, in place of a NumPy temporary for each operation."""

import functools
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuproj.backends.cpu.threads import compiled
from gpuproj.backends.tracing import Language, Program, trace
from gpuproj.helpers.arrays import Array

_PYTHON = Language(
    forms={"where": "{1} if {0} else {2}", "abs": "abs({})", "not": "not {}"},
    number=lambda value: repr(float(value)),
    assign=lambda name, _, expression: f"{name} = {expression}",
)
# By an argument's dimensions and those of the result. A stacked result has a scalar for each row of the stack.
_LOADS = {(0, 1): "{}", (1, 1): "{}[j]", (0, 2): "{}", (1, 2): "{}[i]", (2, 2): "{}[i, j]"}


def run_elementwise(function: Callable[..., Any], arguments: Sequence[Any], widest: Array) -> Any:
    kinds = tuple([(a.ndim, a.dtype == bool) if type(a) is np.ndarray else (0, False) for a in arguments])
    kernel, program = _compile(function, kinds)
    outputs = [np.empty(widest.shape, bool if output.is_bool else widest.dtype) for output in program.outputs]
    kernel(*[a if ndim else float(a) for a, (ndim, _) in zip(arguments, kinds, strict=True)], *outputs)
    return outputs[0] if program.single else tuple(outputs)


@functools.cache
def _compile(function: Callable[..., Any], kinds: tuple[tuple[int, bool], ...]) -> tuple[Any, Program]:
    ndim = max(kinds)[0]
    inputs = [(_LOADS[kind, ndim].format(f"a{k}"), is_bool) for k, (kind, is_bool) in enumerate(kinds)]
    program = trace(function, inputs, _PYTHON)
    stores = [f"{_LOADS[ndim, ndim].format(f'out{k}')} = {value.text}" for k, value in enumerate(program.outputs)]
    body = "; ".join([*program.lines, *stores])
    names = ", ".join([*(f"a{k}" for k in range(len(kinds))), *(f"out{k}" for k in range(len(stores)))])
    rows = "out0.shape[0]" if ndim == 2 else "1"
    # Numba's cache goes by file and name, so the name stands for the source.
    name = f"{function.__name__}_{zlib.crc32(body.encode()):x}"
    source = f"def {name}({names}):\n for i in range({rows}):\n  for j in range(out0.shape[-1]):\n   {body}"
    scope: dict[str, Any] = {"inf": math.inf, "__name__": __name__}
    exec(compile(source, __file__, "exec"), scope)
    return compiled()(scope[name]), program

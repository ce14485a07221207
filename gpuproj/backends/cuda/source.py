"""The source of the CUDA kernels, from the .cu files and from the methods' elementwise functions. It needs no CuPy."""

import math
from collections.abc import Callable
from importlib.resources import files
from typing import Any, NamedTuple

from gpuproj.backends.tracing import Language, Program, trace

_C_TYPES = {"float32": "float", "float64": "double", "int32": "int", "int64": "long long", "bool": "bool"}
# By an argument's dimensions and those of the result. A stacked result has a scalar for each row of the stack.
_LOADS = {(0, 0): "{}[0]", (0, 1): "{}[0]", (0, 2): "{}[0]", (1, 1): "{}[i]", (1, 2): "{}[i / width]", (2, 2): "{}[i]"}


class Source(NamedTuple):
    code: str
    options: tuple[str, ...]


def file_source(name: str, **types: str) -> Source:
    """`<name>.cu`, for the dtypes that its macros name."""
    return _with_common(_read(name), types)


def elementwise_source(
    function: Callable[..., Any], kinds: tuple[tuple[int, str] | None, ...], real: str
) -> tuple[Source, Program]:
    """The kernel `elementwise(size, width, *inputs, *outputs)`.

    `kinds` has the dimensions and the dtype of each array argument, and `None` for a Python number.
    """
    ndim = max(kind[0] for kind in kinds if kind)
    parameters, inputs = ["Int size", "Int width"], []
    for k, kind in enumerate(kinds):
        parameters.append(f"double a{k}" if kind is None else f"const {_C_TYPES[kind[1]]}* a{k}")
        inputs.append((f"a{k}", False) if kind is None else (_LOADS[kind[0], ndim].format(f"a{k}"), kind[1] == "bool"))
    program = trace(function, inputs, _CUDA)
    parameters += [f"{'bool' if value.is_bool else 'REAL'}* out{k}" for k, value in enumerate(program.outputs)]
    body = "\n".join([*program.lines, *(f"out{k}[i] = {value.text};" for k, value in enumerate(program.outputs))])
    head = f'extern "C" __global__ void elementwise({", ".join(parameters)})'
    return _with_common(
        f"{head} {{\nfor_share(size, gridDim.x, [&](Int i) {{\n{body}\n}});\n}}\n", {"REAL": real}
    ), program


def pass_source(
    function: Callable[..., Any], kinds: tuple[tuple[int, str] | str | None, ...], out: tuple[str, ...], real: str
) -> tuple[Source, int]:
    """The kernel `pass(size, *inputs, *outputs, *scratch, results)`, and the number of those results.

    `kinds` has the dimensions and the dtype of each array argument, and "number" for a Python number. If none is a
    vector, one thread computes the results.
    """
    parameters, inputs = ["Int size"], list[tuple[str, bool] | None]()
    for k, kind in enumerate(kinds):
        if isinstance(kind, tuple):
            parameters.append(f"const {_C_TYPES[kind[1]]}* a{k}")
            inputs.append((_LOADS[kind[0], 1].format(f"a{k}"), False))
        else:
            parameters += [f"double a{k}"] if kind else []
            inputs.append((f"a{k}", False) if kind else None)
    parameters += [f"{_C_TYPES[dtype]}* out{k}" for k, dtype in enumerate(out)]
    program = trace(function, inputs, _CUDA)
    if any(isinstance(kind, tuple) and kind[0] for kind in kinds):
        lines = [*program.lines, *(f"out{k}[i] = {value.text};" for k, value in enumerate(program.outputs))]
        lines += [f"found[{k}] += {value.text};" for k, value in enumerate(program.sums)]
        lines += [
            f"found[{k}] = Larger()(found[{k}], {v.text});" for k, v in enumerate(program.maxima, len(program.sums))
        ]
        count = len(program.sums) + len(program.maxima)
        before = f"double found[{count}] = {{}};" if count else ""
        after = f"reduce_grid<{len(program.sums)}>(found, gridDim.x, partial, arrivals, results);" if count else ""
    else:
        lines = [*program.lines, *(f"results[{k}] = {value.text};" for k, value in enumerate(program.outputs))]
        count, before, after = len(program.outputs), "", ""
    parameters += ["double* partial", "unsigned* arrivals", "double* results"]
    head = f'extern "C" __global__ void pass({", ".join(parameters)})'
    body = "\n".join([before, "for_share(size, gridDim.x, [&](Int i) {", *lines, "});", after])
    return _with_common(f"{head} {{\n{body}\n}}\n", {"REAL": real}), count


def _read(name: str) -> str:
    return (files(__package__) / f"{name}.cu").read_text(encoding="ascii")


def _with_common(code: str, types: dict[str, str]) -> Source:
    # In the text and not as options, since "long long" has a space in it.
    macros = "".join(f"#define {macro} {_C_TYPES[dtype]}\n" for macro, dtype in types.items())
    return Source(macros + _read("common") + code, ("--std=c++17",))


def _number(value: float) -> str:
    # Bare NVRTC has no INFINITY.
    return "REAL(__longlong_as_double(0x7ff0000000000000LL))" if value == math.inf else f"REAL({float(value)!r})"


_CUDA = Language(
    forms={"where": "{} ? {} : {}", "abs": "fabs({})", "sqrt": "sqrt({})", "not": "!{}"},
    number=_number,
    assign=lambda name, is_bool, expression: f"const {'bool' if is_bool else 'REAL'} {name} = {expression};",
)

"""The methods' elementwise functions as straight lines of Python, for numbers and for short vectors.

There a call costs more than its arithmetic. So no helper is called, and nothing is computed twice.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuproj.backends.tracing import FUNCTIONS, PYTHON, Language, Symbol, trace

_NUMPY = Language(
    forms={name: f"{name}({{}}, {{}})" for name in ("minimum", "maximum")}
    | {"where": "where({}, {}, {})", "abs": "abs({})", "not": "logical_not({})"},
    number=PYTHON.number,
    assign=PYTHON.assign,
)


def largest_magnitude(magnitudes: Any) -> float:
    """Several times as quick as `max` on a short vector, and it finds a NaN too."""
    return float(magnitudes[magnitudes.argmax()]) if magnitudes.size else 0.0


_SCOPE = {name: getattr(np, name) for name in (*FUNCTIONS, "where", "minimum", "maximum", "logical_not")}
_SCOPE |= {"inf": math.inf, "total": np.add.reduce, "largest": largest_magnitude}


def _define(parameters: Sequence[str], lines: Sequence[str], results: Sequence[str]) -> Any:
    scope, body = dict(_SCOPE), "; ".join([*lines, f"return [{', '.join(results)}]"])
    exec(f"def straight_line({', '.join(parameters)}): {body}", scope)
    return scope["straight_line"]


@functools.cache
def on_numbers(function: Callable[..., Any], count: int) -> Any:
    """Make a function of so many numbers, for `Backend.scalars`."""
    names = [f"a{k}" for k in range(count)]
    program = trace(function, [(f"float({name})", False) for name in names], PYTHON)
    return _define(names, program.lines, [value.text for value in program.outputs])


@functools.cache
def on_vectors(function: Callable[..., Any], *types: type) -> Any:
    """Make a function of arguments of these types and then the outputs, for `Backend.fused`."""
    names = [f"a{k}" for k in range(len(types))]
    program = trace(
        function,
        [None if kind is type(None) else (name, False) for name, kind in zip(names, types, strict=True)],
        _NUMPY,
    )
    vectors = {name for name, kind in zip(names, types, strict=True) if kind is np.ndarray}
    lines: dict[str, str] = {}

    def name_of(value: Symbol | float) -> str:
        """Write the lines that it needs."""
        if not isinstance(value, Symbol):
            return _NUMPY.number(value)
        if not value.operands:
            return value.form
        operands = [*map(name_of, value.operands)]
        name = lines.setdefault(value.form.format(*operands), value.text)
        vectors.update([name] if vectors.intersection(operands) else [])
        return name

    def sum_of(term: Symbol) -> str:
        if term.form == "{} * {}" and vectors.issuperset(factors := [*map(name_of, term.operands)]):
            return "float({}.dot({}))".format(*factors)
        return f"float(total({name_of(term)}))"

    outputs = [f"out{k}" for k in range(len(program.outputs))]
    stores = [f"{out}[...] = {name_of(value)}" for out, value in zip(outputs, program.outputs, strict=True)]
    found = [*map(sum_of, program.sums), *(f"largest({name_of(each)})" for each in program.maxima)]
    body = [f"{name} = {expression}" for expression, name in lines.items()]
    # An output may be one of the arguments, so it is written last.
    return _define([*names, *outputs], [*body, f"found = [{', '.join(found)}]", *stores], ["*found"])

"""The methods' elementwise functions as straight lines of Python, for numbers and for short vectors.

There a call costs more than its arithmetic. So no helper is called, and nothing is computed twice.
"""

import functools
import math
from collections.abc import Callable, Sequence
from types import NoneType
from typing import Any, NamedTuple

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
    kinds = {f"a{k}": kind for k, kind in enumerate(types)}
    program = trace(function, [None if kind is NoneType else (name, False) for name, kind in kinds.items()], _NUMPY)
    lines = _Lines({name for name, kind in kinds.items() if kind is np.ndarray})
    for symbol in program.symbols:
        lines.add(symbol)
    found = [*map(lines.add_sum, program.sums), *map(lines.add_maximum, program.maxima)]
    stores = {f"out{k}": lines.name_of(each) for k, each in enumerate(program.outputs)}
    # An output may be one of the arguments, so they are written last.
    body = [*lines.needed_for({*found, *stores.values()}), *(f"{out}[...] = {name}" for out, name in stores.items())]
    return _define([*kinds, *stores], body, found)


class _Line(NamedTuple):
    name: str
    operands: set[str]


class _Lines:
    """Assignments in the order of a trace, with no expression twice."""

    def __init__(self, vectors: set[str]) -> None:
        self._vectors, self._names, self._lines = vectors, dict[str, str](), dict[str, _Line]()

    def name_of(self, value: Symbol | float) -> str:
        return self._names[value.text] if isinstance(value, Symbol) else _NUMPY.number(value)

    def _assign(self, form: str, operands: Sequence[Symbol | float]) -> str:
        variables = {self.name_of(each) for each in operands if isinstance(each, Symbol)}
        expression = form.format(*map(self.name_of, operands))
        return self._lines.setdefault(expression, _Line(f"v{len(self._lines)}", variables)).name

    def add(self, symbol: Symbol) -> None:
        """One with no operands is an argument."""
        name = self._names[symbol.text] = self._assign(symbol.form, symbol.operands) if symbol.operands else symbol.form
        if self._vectors.intersection(map(self.name_of, symbol.operands)):
            self._vectors.add(name)

    def add_sum(self, term: Symbol) -> str:
        if term.form == "{} * {}" and self._vectors.issuperset(map(self.name_of, term.operands)):
            return self._assign("float({}.dot({}))", term.operands)
        return self._assign("float(total({}))", [term])

    def add_maximum(self, term: Symbol) -> str:
        return self._assign("largest({})", [term])

    def needed_for(self, names: set[str]) -> list[str]:
        """Return the statements for these values. Others are freed after their last use, to stay in the cache."""
        backwards = []
        for expression, line in reversed(self._lines.items()):
            if line.name in names:
                backwards += [*(f"del {each}" for each in sorted(line.operands - names)), f"{line.name} = {expression}"]
                names = names | line.operands
        return backwards[::-1]

"""Turn an elementwise function of the methods into source code, so that a backend can run it as one kernel.

The function is called once, with symbols for its arguments and for its namespace. Each operation on them adds a line.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

from gpuproj.geometry.searches import Probe, Search

_INFIX = {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}
FUNCTIONS = ("sqrt", "exp", "log", "log1p")
"""Every language has these by the same names."""
_TESTS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!=", "and": "&", "or": "|"}


class Language(NamedTuple):
    """How to write what is not an infix operator. The forms are format strings."""

    forms: Mapping[str, str]
    """For `where`, `abs` and `not`. Without forms for `minimum` and `maximum`, those are written with `where`."""
    number: Callable[[float], str]
    assign: Callable[[str, bool, str], str]
    """From a new name, whether it is a truth value, and an expression."""


PYTHON = Language(
    forms={"where": "{1} if {0} else {2}", "abs": "abs({})", "not": "not {}"},
    number=lambda value: repr(float(value)),
    assign=lambda name, _, expression: f"{name} = {expression}",
)


class Program(NamedTuple):
    lines: list[str]
    symbols: list["Symbol"]
    """What each line assigns."""
    outputs: list["Symbol"]
    single: bool
    """Whether the function returned one value, and not a tuple."""
    sums: Sequence["Symbol"] = ()
    maxima: Sequence["Symbol"] = ()


class Symbol:
    def __init__(self, text: str, is_bool: bool, writer: "_Writer", form: str, operands: Sequence[Any]) -> None:
        self.text, self.is_bool, self.writer = text, is_bool, writer
        self.form, self.operands = form, operands

    def __neg__(self) -> "Symbol":
        return self.writer.write("-{}", False, self)

    def __abs__(self) -> "Symbol":
        return self.writer.write(self.writer.language.forms["abs"], False, self)

    def __invert__(self) -> "Symbol":
        return self.writer.write(self.writer.language.forms["not"], True, self)

    def __bool__(self) -> bool:
        raise TypeError("an elementwise function cannot branch on its arguments: use xp.where")


def _operator(sign: str, is_bool: bool, reflected: bool) -> Callable[[Symbol, Any], Symbol]:
    def apply(self: Symbol, other: Any) -> Symbol:
        return self.writer.write(f"{{}} {sign} {{}}", is_bool, *((other, self) if reflected else (self, other)))

    return apply


for _name, _sign in (_INFIX | _TESTS).items():
    setattr(Symbol, f"__{_name}__", _operator(_sign, _name in _TESTS, reflected=False))
for _name, _sign in _INFIX.items():
    setattr(Symbol, f"__r{_name}__", _operator(_sign, False, reflected=True))


class _Writer:
    def __init__(self, language: Language) -> None:
        self.language = language
        self.lines: list[str] = []
        self.symbols: list[Symbol] = []

    def write(self, form: str, is_bool: bool, *operands: Any) -> Symbol:
        texts = (value.text if isinstance(value, Symbol) else self.language.number(value) for value in operands)
        name = f"v{len(self.lines)}"
        self.lines.append(self.language.assign(name, is_bool, form.format(*texts)))
        self.symbols.append(Symbol(name, is_bool, self, form, operands))
        return self.symbols[-1]

    def where(self, condition: Symbol, yes: Any, no: Any) -> Symbol:
        is_bool = all(isinstance(value, Symbol) and value.is_bool for value in (yes, no))
        return self.write(self.language.forms["where"], is_bool, condition, yes, no)


def namespace(where: Callable[[Any, Any, Any], Any], functions: Mapping[str, Callable[[Any], Any]]) -> Any:
    """All that an elementwise function may ask of `xp`. A NaN in the first operand of an extremum is kept."""
    return SimpleNamespace(
        where=where,
        abs=abs,
        **{name: functions[name] for name in FUNCTIONS},
        minimum=lambda a, b: where(b < a, b, a),
        maximum=lambda a, b: where(b > a, b, a),
    )


def trace(function: Callable[..., Any], inputs: Sequence[tuple[str, bool] | None], language: Language) -> Program:
    """`inputs` has, for each argument but a `None`, the expression that loads it and whether it is a truth value."""
    writer = _Writer(language)
    xp = namespace(writer.where, {name: functools.partial(writer.write, name + "({})", False) for name in FUNCTIONS})
    for name in language.forms.keys() & {"minimum", "maximum"}:
        setattr(xp, name, functools.partial(writer.write, language.forms[name], False))
    result = function(xp, *(given and writer.write(*given) for given in inputs))
    if isinstance(result, Symbol):
        return Program(writer.lines, writer.symbols, [result], True)
    if not isinstance(result[0], list | tuple):
        outputs = [value if isinstance(value, Symbol) else writer.write("{}", False, value) for value in result]
        return Program(writer.lines, writer.symbols, outputs, False)
    return Program(writer.lines, writer.symbols, list(result[0]), False, *result[1:])


def trace_search(kind: type[Search], language: Language) -> dict[str, list[str]]:
    """Write the bodies of its three functions, on the arrays `state`, `found` and `entry`."""

    def names(array: str, count: int) -> list[str]:
        return [f"{array}[{k}]" for k in range(count)]

    def body(function: Callable[..., Any], others: list[str], stores: list[str]) -> list[str]:
        def with_state(xp: Any, *values: Symbol) -> Any:
            return function(xp, kind.State(*values[: len(state)]), *values[len(state) :])

        program = trace(with_state, [(text, False) for text in state + others], language)
        return [*program.lines, *(f"{store} {v.text};" for store, v in zip(stores, program.outputs, strict=False))]

    state, found = names("state", len(kind.State._fields)), names("found", len(Probe._fields))
    assignments = [f"{name} =" for name in state]
    return {
        "start": body(kind.start, [], assignments),
        "summands": body(kind.summands, names("entry", 1 + kind.vector_count), [f"{name} +=" for name in found]),
        "update": body(lambda xp, own, *probe: kind.update(xp, own, Probe(*probe)), found, assignments),
    }

"""Turn an elementwise function of the methods into source code, so that a backend can run it as one kernel.

The function is called once, with symbols for its arguments and for its namespace. Each operation on them adds a line.
"""

from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

from gpuproj.geometry.searches import Probe, Search

_INFIX = {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}
_TESTS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!=", "and": "&", "or": "|"}


class Language(NamedTuple):
    """How to write what is not an infix operator. The forms are format strings."""

    forms: Mapping[str, str]
    """For `where`, `abs`, `sqrt` and `not`."""
    number: Callable[[float], str]
    assign: Callable[[str, bool, str], str]
    """From a new name, whether it is a truth value, and an expression."""


PYTHON = Language(
    forms={"where": "{1} if {0} else {2}", "abs": "abs({})", "sqrt": "sqrt({})", "not": "not {}"},
    number=lambda value: repr(float(value)),
    assign=lambda name, _, expression: f"{name} = {expression}",
)


class Program(NamedTuple):
    lines: list[str]
    outputs: list["Symbol"]
    single: bool
    """Whether the function returned one value, and not a tuple."""
    sums: Sequence["Symbol"] = ()
    maxima: Sequence["Symbol"] = ()


class Symbol:
    def __init__(self, text: str, is_bool: bool, writer: "_Writer") -> None:
        self.text, self.is_bool, self.writer = text, is_bool, writer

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

    def write(self, form: str, is_bool: bool, *operands: Any) -> Symbol:
        texts = (value.text if isinstance(value, Symbol) else self.language.number(value) for value in operands)
        name = f"v{len(self.lines)}"
        self.lines.append(self.language.assign(name, is_bool, form.format(*texts)))
        return Symbol(name, is_bool, self)

    def where(self, condition: Symbol, yes: Any, no: Any) -> Symbol:
        is_bool = all(isinstance(value, Symbol) and value.is_bool for value in (yes, no))
        return self.write(self.language.forms["where"], is_bool, condition, yes, no)


def namespace(where: Callable[[Any, Any, Any], Any], sqrt: Callable[[Any], Any]) -> Any:
    """All that an elementwise function may ask of `xp`. A NaN in the first operand of an extremum is kept."""
    return SimpleNamespace(
        where=where,
        abs=abs,
        sqrt=sqrt,
        minimum=lambda a, b: where(b < a, b, a),
        maximum=lambda a, b: where(b > a, b, a),
    )


def trace(function: Callable[..., Any], inputs: Sequence[tuple[str, bool] | None], language: Language) -> Program:
    """`inputs` has, for each argument but a `None`, the expression that loads it and whether it is a truth value."""
    writer = _Writer(language)
    xp = namespace(writer.where, lambda value: writer.write(language.forms["sqrt"], False, value))
    result = function(xp, *(given and writer.write(*given) for given in inputs))
    if isinstance(result, Symbol):
        return Program(writer.lines, [result], True)
    if not isinstance(result[0], list | tuple):
        outputs = [value if isinstance(value, Symbol) else writer.write("{}", False, value) for value in result]
        return Program(writer.lines, outputs, False)
    return Program(writer.lines, list(result[0]), False, *result[1:])


def trace_search(kind: type[Search], field: str, found: str, store: str, language: Language) -> list[list[str]]:
    """The lines of its `start` and `update`. The forms load a field of the state, one of the probe, and store."""
    size = len(kind.State._fields)
    fields, probe = [field.format(k) for k in range(size)], [found.format(k) for k in range(len(Probe._fields))]

    def start(xp: Any, *state: Symbol) -> Any:
        return kind.start(xp, kind.State(*state))

    def update(xp: Any, *values: Symbol) -> Any:
        return kind.update(xp, kind.State(*values[:size]), Probe(*values[size:]))

    programs = (
        trace(function, [(text, False) for text in texts], language)
        for function, texts in ((start, fields), (update, fields + probe))
    )
    return [
        [*program.lines, *(store.format(name, value.text) for name, value in zip(fields, program.outputs, strict=True))]
        for program in programs
    ]

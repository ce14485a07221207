"""The source of the CUDA kernels, from the .cu files and from the methods' elementwise functions. It needs no CuPy."""

import itertools
from collections.abc import Callable, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

from gpuproj.backends.tracing import Language, Program, trace, trace_search
from gpuproj.geometry.searches import MOST_PROBES, Search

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


class Call(NamedTuple):
    """Of `fused`, or of `scalars` if no argument is a vector."""

    function: Callable[..., Any]
    kinds: tuple[Any, ...]
    """For each array its dimensions and its dtype; "number"; `None`; or ("indexed", dtype), with int64 positions."""
    out: tuple[Any, ...]
    """The dtypes of the vectors that it writes."""

    @property
    def is_pass(self) -> bool:
        return any(isinstance(kind, tuple) and kind[0] for kind in self.kinds)


class _Traced(NamedTuple):
    parameters: list[str]
    program: Program
    real: str


def result_count(call: Call) -> int:
    program = _traced(call, "").program
    return len(program.sums) + len(program.maxima) if call.is_pass else len(program.outputs)


def pass_source(calls: Sequence[Call]) -> Source:
    """The kernel `pass(*scratch, ...)`, which takes `size, *inputs, *outputs, results` for each call.

    All threads run the passes, and one reduction serves them all. Then one thread runs the scalar functions in order.
    """
    parameters, passes, finish = ["double* partial", "unsigned* arrivals"], list[str](), list[str]()
    traced = [_traced(call, f"c{k}_") for k, call in enumerate(calls)]
    sums = sum(len(each.program.sums) for each in traced)
    slots = itertools.count(), itertools.count(sums)
    for k, (call, (own, program, real)) in enumerate(zip(calls, traced, strict=True)):
        parameters += own
        lines = [f"using REAL = {_C_TYPES[real]};", *program.lines]
        if not call.is_pass:
            finish += ["{", *lines, *(f"c{k}_results[{j}] = {v.text};" for j, v in enumerate(program.outputs)), "}"]
            continue
        lines += [f"c{k}_out{j}[i] = {value.text};" for j, value in enumerate(program.outputs)]
        for j, value in enumerate([*program.sums, *program.maxima]):
            slot, combine = (next(slots[0]), "Add") if j < len(program.sums) else (next(slots[1]), "Larger")
            lines.append(f"found[{slot}] = {combine}()(found[{slot}], {value.text});")
            finish.append(f"c{k}_results[{j}] = found[{slot}];")
        passes += [f"for_share(c{k}_size, gridDim.x, [&](Int i) {{", *lines, "});"]
    if count := next(slots[1]):
        passes = [f"double found[{count}] = {{}};", *passes]
        passes.append(f"if (!reduce_parts<{sums}>(found, blockIdx.x, gridDim.x, partial, arrivals)) return;")
    else:
        passes.append("if (blockIdx.x || threadIdx.x) return;")
    head = f'extern "C" __global__ void pass({", ".join(parameters)}) {{'
    return _with_common("\n".join([head, *passes, *finish, "}\n"]), {})


def _traced(call: Call, prefix: str) -> _Traced:
    """It computes in the widest precision of its vectors."""
    parameters, inputs, reals = [f"Int {prefix}size"], list[tuple[str, bool] | None](), set()
    for k, kind in enumerate(call.kinds):
        name = f"{prefix}a{k}"
        if not isinstance(kind, tuple):
            parameters += [f"double {name}"] if kind else []
            inputs.append((name, False) if kind else None)
            continue
        parameters.append(f"const {_C_TYPES[str(kind[1])]}* {name}")
        parameters += [f"const Int* {name}_at"] if kind[0] == "indexed" else []
        inputs.append(((f"{name}[{name}_at[i]]" if kind[0] == "indexed" else _LOADS[kind[0], 1].format(name)), False))
        reals |= {str(kind[1])} if kind[0] else set()
    parameters += [f"{_C_TYPES[str(dtype)]}* {prefix}out{k}" for k, dtype in enumerate(call.out)]
    real = "float32" if "float32" in reals and "float64" not in reals else "float64"
    return _Traced([*parameters, f"double* {prefix}results"], trace(call.function, inputs, _CUDA), real)


def item_file_source(name: str, real: str) -> Source:
    """`<name>.cu`, which follows items.cu."""
    return _with_common(_read("items") + _read(name), {"REAL": real})


def item_pass_source(function: Callable[..., Any], kinds: tuple[Any, ...], out: tuple[str, ...]) -> tuple[Source, int]:
    """The kernel `item_pass(ITEMS, *inputs, *outputs, results, stride)`, and the number of its results.

    `kinds` has the dtype of each array, "number" or `None`. An array comes with its strides for items and for entries.
    """
    parameters, inputs = ["ITEMS"], list[tuple[str, bool] | None]()
    entry = "{0}[item * {0}_item + j * {0}_entry].value".format

    def array(name: str, dtype: str) -> str:
        return f"Strided<{_C_TYPES[dtype]}>* {name}, Int {name}_item, Int {name}_entry"

    for k, kind in enumerate(kinds):
        parameters += [] if kind is None else [f"double a{k}" if kind == "number" else "const " + array(f"a{k}", kind)]
        inputs.append(kind and (f"a{k}" if kind == "number" else entry(f"a{k}"), False))
    parameters += [*(array(f"out{k}", dtype) for k, dtype in enumerate(out)), "Strided<double>* results, Int stride"]
    program = trace(function, inputs, _CUDA)
    # A function of columns has no vectors. Each of its results is a sum of one term.
    vectors, sums = program.outputs[: len(out)], [*program.outputs[len(out) :], *program.sums]
    count = len(sums) + len(program.maxima)
    lines = [*program.lines, *(f"{entry(f'out{k}')} = {value.text};" for k, value in enumerate(vectors))]
    lines += [f"found[{k}] += {value.text};" for k, value in enumerate(sums)]
    lines += [f"found[{k}] = Larger()(found[{k}], {value.text});" for k, value in enumerate(program.maxima, len(sums))]
    code = [
        f'extern "C" __global__ void item_pass({", ".join(parameters)}) {{',
        "auto visit = [&](Int item, Int j, double* found) {", *lines, "};",
        "auto finish = [&](Int item, double* found) {",
        f"for (int k = 0; k < {count}; ++k) results[k * stride + item].value = found[k];", "};",
        f"for_items<{len(sums)}, {max(count, 1)}>(FOR_ITEMS, visit, finish);", "}\n",
    ]  # fmt: skip
    return _with_common(_read("items") + "\n".join(code), {"REAL": "float64"}), count


def search_source(kind: type[Search]) -> Source:
    """search.cu, for that kind of search."""
    body = {name: "\n".join(lines) for name, lines in trace_search(kind, _CUDA).items()}
    own = (
        f"constexpr int FIELDS = {len(kind.State._fields)}, VECTORS = {kind.vector_count};\n"
        f"constexpr int MOST_PROBES = {MOST_PROBES};\n"
        f"__device__ void start(double* state) {{\n{body['start']}\n}}\n"
        f"__device__ void add(const double* state, const double* entry, double* found) {{\n{body['summands']}\n}}\n"
        f"__device__ void update(double* state, const double* found) {{\n{body['update']}\n}}\n"
    )
    return _with_common(own + _read("search"), {"REAL": "float64"})


def _read(name: str) -> str:
    return (files(__package__) / f"{name}.cu").read_text(encoding="ascii")


def _with_common(code: str, types: dict[str, str]) -> Source:
    # In the text and not as options, since "long long" has a space in it.
    macros = "".join(f"#define {macro} {_C_TYPES[dtype]}\n" for macro, dtype in types.items())
    return Source(macros + _read("common") + code, ("--std=c++17",))


def _number(value: float) -> str:
    return f"REAL({float(value)!r})".replace("inf", "infinity()")


_CUDA = Language(
    forms={"where": "{} ? {} : {}", "abs": "fabs({})", "not": "!{}"},
    number=_number,
    assign=lambda name, is_bool, expression: f"const {'bool' if is_bool else 'REAL'} {name} = {expression};",
)

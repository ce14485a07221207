"""The branches and loops of a kernel, and the sums and extrema that a loop gathers."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator

from gpuproj.backends.cpu.jit.memory import Lanes
from gpuproj.backends.cpu.jit.values import (
    FLOAT64,
    INTEGER,
    TRUTH,
    Operand,
    Type,
    Value,
    Variable,
    as_value,
    computed,
    convert,
    fma,
    maximum,
)
from gpuproj.backends.cpu.jit.writer import writer

# Eight float64 values are a line of the cache. LLVM turns such a vector into the instructions of any processor.
LANES = 8


def _go_on_if(condition: Operand, otherwise: str) -> None:
    own = writer()
    rest = own.name()
    own.lines.append(f"br {convert(condition, TRUTH)}, label {rest}, label {otherwise}")
    own.start_block(rest)


def _jump(target: str, next_block: str) -> None:
    writer().lines.append(f"br label {target}")
    writer().start_block(next_block)


@contextlib.contextmanager
def when(condition: Operand) -> Iterator[None]:
    after = writer().name()
    _go_on_if(condition, after)
    yield
    _jump(after, after)


@contextlib.contextmanager
def loop() -> Iterator[Callable[[Operand], None]]:
    """It repeats its body, until the function that it gives is called with a condition that is false."""
    head, after = writer().name(), writer().name()
    _jump(head, head)
    yield functools.partial(_go_on_if, otherwise=after)
    _jump(head, after)


def span(first: Operand, last: Operand, step: Operand = 1) -> Iterator[Value]:
    """A loop over what Python calls `range(first, last, step)`."""
    index, last = Variable(first), as_value(last)
    with loop() as go_on_if:
        go_on_if(index < last)
        yield as_value(index)
        index += step


def in_lanes(first: Operand, last: Operand, lanes: int = LANES) -> Iterator[Value | Lanes]:
    """A loop over the same indices as `span`. Its body is written for vectors, and again for the entries left.

    More lanes than eight hide the latency of a sum. The body is then also written for eight.
    """
    index, last = Variable(first), as_value(last)
    for count in dict.fromkeys([lanes, LANES]):
        with loop() as go_on_if:
            go_on_if(index + count <= last)
            writer().lanes = count
            yield Lanes(as_value(index), count)
            writer().lanes = 1
            index += count
    yield from span(index, last)


def fold(vector: Value, combine: Callable[[Value, Value], Value] = operator.add) -> Value:
    """Combine the halves of a vector, until one number is left."""
    vector = as_value(vector)
    while (half := vector.type.lanes // 2) > 1:
        vector = combine(_part(vector, 0, half), _part(vector, half, half))
    return combine(vector.lane(0), vector.lane(1)) if half else vector


def _part(vector: Value, first: int, count: int) -> Value:
    lanes = ", ".join(f"i32 {first + lane}" for lane in range(count))
    instruction = f"shufflevector {vector}, {vector.type} poison, <{count} x i32> <{lanes}>"
    return computed(Type(vector.type.element, count), instruction)


class Reduction:
    """Gathers terms in any loop. In `in_lanes` each lane has its own part of the result, until `value` joins them."""

    def __init__(self, combine: Callable[[Value, Value], Value], start: Operand, element: str) -> None:
        self._combine, self._start, self._element = combine, start, element
        self._place = writer().keep_place()
        self._parts: dict[int, Variable] = {}

    def _own_part(self) -> Variable:
        own = writer()
        if own.lanes not in self._parts:
            # Its first value is set where the reduction was made, outside of the loop.
            written = len(own.lines)
            self._parts[own.lanes] = Variable(self._start, Type(self._element, own.lanes))
            self._place += map(str, own.lines[written:])
            del own.lines[written:]
        return self._parts[own.lanes]

    def add(self, term: Operand) -> None:
        part = self._own_part()
        part.set(self._combine(as_value(part), convert(term, self._element)))

    @property
    def value(self) -> Value:
        return functools.reduce(self._combine, [fold(part, self._combine) for part in self._parts.values()])


class Sum(Reduction):
    def __init__(self, element: str = FLOAT64) -> None:
        super().__init__(operator.add, 0, element)

    def add_product(self, a: Operand, b: Operand) -> None:
        part = self._own_part()
        part.set(fma(a, b, part))


class LargestMagnitude(Reduction):
    """It is NaN if any term is. As integers, magnitudes keep their order, and a NaN is above them all."""

    def __init__(self) -> None:
        super().__init__(maximum, 0, INTEGER)

    def add(self, term: Operand) -> None:
        super().add(abs(convert(term, FLOAT64)).bits_as(INTEGER))

    @property
    def value(self) -> Value:
        return super().value.bits_as(FLOAT64)

"""Compiled passes over vectors, each of which replaces several NumPy temporaries. Sums are in float64."""

from collections.abc import Iterator

from gpuproj.backends.cpu.jit import (
    FLOAT64,
    INTEGER,
    LANES,
    Array,
    Kernel,
    LargestMagnitude,
    Operand,
    Reduction,
    Shard,
    Sum,
    Value,
    Variable,
    convert,
    fma,
    in_lanes,
    maximum,
    minimum,
    span,
    where,
)

# Of each vector, so many bytes are handled together: few enough for three to stay in the first-level cache.
_TILE_BYTES = 8192
# So many bytes a turn keep the adders busy, and two sums of them still fit the registers of AVX2.
_TURN_BYTES = 128


def _tiles(shard: Shard, size: Value, length: Operand) -> Iterator[tuple[Value, Value]]:
    first, last = shard.part(size)
    for start in span(first, last, length):
        yield start, minimum(start + length, last)


def dot_of(a: Array, b: Array, size: Value, offset: Operand = 0) -> Sum:
    """Of `a[offset:]` and b."""
    total = Sum()
    for j in in_lanes(0, size, 4 * LANES):
        total.add_product(a[j + offset], b[j])
    return total


@Kernel
def dot(shard: Shard, a: Array, b: Array) -> list[Reduction]:
    """On one shard."""
    return [dot_of(a, b, a.shape[0])]


@Kernel
def paired_dots(shard: Shard, a: Array, b: Array, out: Array) -> None:
    for row in span(*shard.part(out.shape[0])):
        out[row] = dot_of(a.row(row), b.row(row), a.shape[1]).value


def _two_dots(row: Array, a: Array, b: Array, first: Operand, last: Value) -> tuple[Value, Value]:
    """In the row's own precision."""
    with_a, with_b = Sum(row.element), Sum(row.element)
    for j in in_lanes(first, last, _TURN_BYTES // row.dtype.itemsize):
        entries = row[j]
        with_a.add_product(entries, a[j])
        with_b.add_product(entries, b[j])
    return with_a.value, with_b.value


@Kernel
def dots(shard: Shard, rows: Array, a: Array, b: Array, partial: Array) -> None:
    """Each shard adds to its own part of `partial`."""
    out = partial.row(shard.number)
    for tile in _tiles(shard, a.shape[0], _TILE_BYTES // a.dtype.itemsize):
        for row in span(0, rows.shape[0]):
            for k, found in enumerate(_two_dots(rows.row(row), a, b, *tile)):
                out[row, k] += found


@Kernel
def dots_of_items(shard: Shard, rows: Array, a: Array, b: Array, out: Array) -> None:
    for item in span(*shard.part(rows.shape[1])):
        for row in span(0, rows.shape[0]):
            found = _two_dots(rows.row(row).row(item), a.row(item), b.row(item), 0, rows.shape[2])
            out[item, row, 0], out[item, row, 1] = found


def _combine(factors: Array, rows: Array, out: Array, first: Operand, last: Value, *item: Value) -> None:
    """Two rows a turn. Of an odd number, the first goes alone."""
    alone = factors.shape[0] & 1
    factor = where(alone > 0, factors[0], 0)
    for j in in_lanes(first, last):
        out[j] = factor * rows[0, *item, j]
    for row in span(alone, factors.shape[0], 2):
        one, other = factors[row], factors[row + 1]
        for j in in_lanes(first, last, _TURN_BYTES // out.dtype.itemsize):
            out[j] += fma(one, rows[row, *item, j], other * rows[row + 1, *item, j])


@Kernel
def combine(shard: Shard, factors: Array, rows: Array, out: Array) -> None:
    for tile in _tiles(shard, out.shape[0], _TILE_BYTES // out.dtype.itemsize):
        _combine(factors, rows, out, *tile)


@Kernel
def combine_items(shard: Shard, factors: Array, rows: Array, out: Array) -> None:
    for item in span(*shard.part(rows.shape[1])):
        _combine(factors.row(item), rows, out.row(item), 0, rows.shape[2], item)


@Kernel
def products_of_items(shard: Shard, matrices: Array, x: Array, out: Array) -> None:
    for item in span(*shard.part(x.shape[0])):
        for row in span(0, out.shape[1]):
            total = Sum()
            for j in in_lanes(0, x.shape[1]):
                total.add_product(matrices[item, row, j], x[item, j])
            out[item, row] = total.value


@Kernel
def add_up(shard: Shard, rows: Array, total: Array) -> None:
    for tile in _tiles(shard, total.shape[0], _TILE_BYTES // total.dtype.itemsize):
        for row in span(0, rows.shape[0]):
            for j in in_lanes(*tile):
                total[j] += rows[row, j]


class Measures:
    """Of the moves from the rows' values to their sides: the sum of squares, the longest, and the violation."""

    def __init__(self) -> None:
        self.all = [Sum(), LargestMagnitude(), LargestMagnitude()]

    def add(self, move: Value, side: Value, floor: Operand) -> None:
        move = convert(move, FLOAT64)
        for reduction, term in zip(self.all, (move * move, move, move / maximum(floor, abs(side))), strict=True):
            reduction.add(term)


@Kernel
def residual(shard: Shard, z: Array, lower: Array, upper: Array, floor: Array | None, r: Array) -> list[Reduction]:
    measures = Measures()
    for i in in_lanes(*shard.part(z.shape[0])):
        side = minimum(maximum(z[i], lower[i]), upper[i])
        r[i] = move = side - z[i]
        measures.add(move, side, 1.0 if floor is None else floor[i])
    return measures.all


@Kernel
def checksums(shard: Shard, words: Array, keys: Array, out: Array) -> None:
    """A random linear form of each tile's 32-bit words, chained from tile to tile."""
    total = Variable(0)
    for first, last in _tiles(shard, words.shape[0], keys.shape[0]):
        form = Sum(INTEGER)
        for j in in_lanes(0, last - first, 4 * LANES):
            form.add(words[first + j] * keys[j])
        total.set((total ^ (total >> 29)) * 0x9E3779B97F4A7C15 + form.value)
    out[shard.number] = total

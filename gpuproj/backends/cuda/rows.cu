// Passes over a CSR matrix, or over its stored transpose. It follows common.cu.
// The macros VALUE and INDEX are the types of the entries and of their indices.
//
// A line is a row of whichever matrix is passed. `lanes` threads share a line, except that one of more than `longest`
// entries is listed in `long_lines` and gets a whole block.

#define LINES \
    const INDEX* __restrict__ indptr, const INDEX* __restrict__ indices, const VALUE* __restrict__ values, Int lanes, \
    Int longest, Int long_count, const Int* __restrict__ long_lines

// The `count` rows of A that take part: all of them, or the ascending `rows`. Those at the places from starts[b] up to
// starts[b + 1] form block b, which acts on the b-th of `blocks` vectors, each of `width` entries.
#define SELECTION \
    Int count, Int is_selected, const Int* __restrict__ rows, Int blocks, const Int* __restrict__ starts, Int width

struct Line {
    Int place;  // Where its result goes; negative for no line.
    Int row, begin, end, offset;
    bool is_long;
};

// The first position in [begin, end) of an ascending array that holds at least `value`.
template <class T>
__device__ Int first_at_least(const T* ascending, Int begin, Int end, Int value) {
    while (begin < end) {
        const Int middle = begin + (end - begin) / 2;
        if (ascending[middle] < value) begin = middle + 1; else end = middle;
    }
    return begin;
}

// Calls finish(line, sum of term(line, entry) over its entries) in one thread for each line.
template <class At, class LongAt, class Term, class Finish>
__device__ void sum_lines(Int count, Int long_count, int lanes, At line_at, LongAt long_line_at, Term term, Finish finish) {
    for (Int k = blockIdx.x; k < long_count; k += gridDim.x) {
        const Line line = long_line_at(k);
        if (line.place < 0) continue;
        double sum = 0;
        for (Int entry = line.begin + threadIdx.x; entry < line.end; entry += BLOCK) sum += term(line, entry);
        sum = reduce_block(sum, Add());
        if (threadIdx.x == 0) finish(line, sum);
    }
    // The loop's bounds are the same for the whole block, so every thread reaches every shuffle.
    const int groups = BLOCK / lanes, lane = threadIdx.x % lanes;
    for (Int first = Int(blockIdx.x) * groups; first < count; first += Int(gridDim.x) * groups) {
        const Int place = first + threadIdx.x / lanes;
        const Line line = place < count ? line_at(place) : Line{-1, 0, 0, 0, 0, false};
        const bool is_mine = line.place >= 0 && !line.is_long;
        double sum = 0;
        if (is_mine) {
            for (Int entry = line.begin + lane; entry < line.end; entry += lanes) sum += term(line, entry);
        }
        sum = reduce_lanes(sum, lanes, Add());
        if (is_mine && lane == 0) finish(line, sum);
    }
}

// Over the selected rows of A.
template <class Term, class Finish>
__device__ void sum_rows(LINES, SELECTION, Term term, Finish finish) {
    auto line_at = [&](Int place) {
        const Int row = is_selected ? rows[place] : place, begin = indptr[row], end = indptr[row + 1];
        const Int block = first_at_least(starts, 1, blocks, place + 1) - 1;
        return Line{place, row, begin, end, block * width, end - begin > longest};
    };
    auto long_line_at = [&](Int k) {
        if (!is_selected) return line_at(long_lines[k]);
        const Int place = first_at_least(rows, 0, count, long_lines[k]);
        return place < count && rows[place] == long_lines[k] ? line_at(place) : Line{-1, 0, 0, 0, 0, false};
    };
    sum_lines(count, long_count, lanes, line_at, long_line_at, term, finish);
}

// Over the columns of A, once for each block, from the transpose. Its indices ascend, so a block's rows are one run.
template <class Term>
__device__ void sum_columns(LINES, SELECTION, Term term, REAL* out) {
    auto line_at = [&](Int place) {
        const Int block = blocks > 1 ? place / width : 0, column = place - block * width;
        const Int begin = indptr[column], end = indptr[column + 1];
        auto edge = [&](Int b) { return starts[b] < count ? first_at_least(indices, begin, end, rows[starts[b]]) : end; };
        const Int first = block > 0 ? edge(block) : begin, last = block + 1 < blocks ? edge(block + 1) : end;
        return Line{place, column, first, last, 0, end - begin > longest};
    };
    auto long_line_at = [&](Int k) { return line_at(k / long_count * width + long_lines[k % long_count]); };
    auto finish = [&](const Line& line, double sum) { out[line.place] = REAL(sum); };
    sum_lines(blocks * width, blocks * long_count, lanes, line_at, long_line_at, term, finish);
}

#define PASS_ON indptr, indices, values, lanes, longest, long_count, long_lines, count, is_selected, rows, blocks, starts, width

// out = scale * (A @ x)
extern "C" __global__ void product(LINES, SELECTION, const REAL* scale, const REAL* __restrict__ x, REAL* out) {
    sum_rows(
        PASS_ON, [&](const Line& line, Int entry) { return double(values[entry]) * x[line.offset + indices[entry]]; },
        [&](const Line& line, double sum) { out[line.place] = REAL(scale[line.place] * sum); }
    );
}

// The product, r = clip(z) - z and its measures, in one pass. y, which has an entry for every row of A, gets scale * r.
extern "C" __global__ void residual_pass(
    LINES, SELECTION, const REAL* scale, const REAL* __restrict__ x, const REAL* lower, const REAL* upper,
    Int has_floor, const REAL* floor, REAL* r, REAL* y, double* partial, unsigned* arrivals, REAL* out
) {
    double measures[3] = {0, 0, 0};
    sum_rows(
        PASS_ON, [&](const Line& line, Int entry) { return double(values[entry]) * x[line.offset + indices[entry]]; },
        [&](const Line& line, double sum) {
            const double factor = scale[line.place], least = has_floor ? floor[line.place] : 1;
            const double move = measure(factor * sum, lower[line.place], upper[line.place], least, measures);
            r[line.place] = REAL(move);
            y[line.row] = REAL(factor * move);
        }
    );
    reduce_grid<1>(measures, gridDim.x, partial, arrivals, out);
}

// y[row] = scale * v, for the selected rows.
extern "C" __global__ void spread_over_rows(
    Int count, Int is_selected, const Int* rows, const REAL* scale, const REAL* v, REAL* y
) {
    for_share(count, gridDim.x, [&](Int place) { y[is_selected ? rows[place] : place] = scale[place] * v[place]; });
}

// out = y @ A for each block, where y is zero outside the selection. The entries of such rows are not loaded.
extern "C" __global__ void transposed(LINES, SELECTION, const REAL* __restrict__ y, REAL* out) {
    auto term = [&](const Line&, Int entry) {
        const double multiplier = y[indices[entry]];
        return multiplier != 0 ? multiplier * values[entry] : 0.0;
    };
    sum_columns(PASS_ON, term, out);
}

// Row k of out is scale * (A @ x[:, k]). Neighbouring lines are one row of A with different items.
extern "C" __global__ void block_product(
    LINES, Int count, Int items, const double* __restrict__ x, Int is_scaled, const REAL* scale, REAL* out
) {
    auto line_at = [&](Int place) {
        const Int row = place / items, item = place - row * items, begin = indptr[row], end = indptr[row + 1];
        return Line{item * count + row, row, begin, end, item, end - begin > longest};
    };
    sum_lines(
        count * items, long_count * items, lanes, line_at,
        [&](Int k) { return line_at(long_lines[k / items] * items + k % items); },
        [&](const Line& line, Int entry) { return double(values[entry]) * x[indices[entry] * items + line.offset]; },
        [&](const Line& line, double sum) { out[line.place] = REAL(is_scaled ? scale[line.row] * sum : sum); }
    );
}

// out[i] = sum over j of (factor A[i, j])^2
extern "C" __global__ void row_squares(LINES, SELECTION, double factor, REAL* out) {
    auto term = [&](const Line&, Int entry) {
        const double scaled = factor * values[entry];
        return scaled * scaled;
    };
    sum_rows(PASS_ON, term, [&](const Line& line, double sum) { out[line.place] = REAL(sum); });
}

// out[j] = sum over i of weights[i] (scale[i] A[i, j])^2, over all rows.
extern "C" __global__ void column_squares(LINES, SELECTION, const REAL* scale, const REAL* weights, REAL* out) {
    auto term = [&](const Line&, Int entry) {
        const double scaled = double(scale[indices[entry]]) * values[entry];
        return scaled * scaled * weights[indices[entry]];
    };
    sum_columns(PASS_ON, term, out);
}

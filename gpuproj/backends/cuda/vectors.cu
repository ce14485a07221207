// Passes over vectors. It follows common.cu.

#define SCRATCH double* partial, unsigned* arrivals

// r = clip(z) - z, and out = (sum of squares, distance, violation).
extern "C" __global__ void residual(
    Int size, const REAL* z, const REAL* lower, const REAL* upper, Int has_floor, const REAL* floor, REAL* r, SCRATCH,
    REAL* out
) {
    double measures[3] = {0, 0, 0};
    for_share(size, gridDim.x, [&](Int i) {
        r[i] = REAL(measure(z[i], lower[i], upper[i], has_floor ? floor[i] : 1, measures));
    });
    reduce_grid<1>(measures, gridDim.x, partial, arrivals, out);
}

// The first two derivatives in t of half the weighted sum of squared distances from z + t w to the sides.
extern "C" __global__ void slopes(
    Int size, const REAL* z, const REAL* w, const REAL* t, const REAL* lower, const REAL* upper, Int is_weighted,
    const REAL* weights, SCRATCH, REAL* out
) {
    double sums[2] = {0, 0};
    const double step = t[0];
    for_share(size, gridDim.x, [&](Int i) {
        const double moved = z[i] + step * w[i], excess = moved - clip(moved, lower[i], upper[i]);
        if (excess != 0) {
            const double weighted = is_weighted ? double(w[i]) * weights[i] : double(w[i]);
            sums[0] += excess * weighted;
            sums[1] += w[i] * weighted;
        }
    });
    reduce_grid<2>(sums, gridDim.x, partial, arrivals, out);
}

// out[row] = a[row, :] . b[row, :], with `parts` blocks a row. With a stride of 0, b is one vector for all rows.
extern "C" __global__ void dots(Int size, Int parts, const REAL* a, const REAL* b, Int b_stride, SCRATCH, REAL* out) {
    const Int row = blockIdx.x / parts;
    double sum[1] = {0};
    for_share(size, parts, [&](Int i) { sum[0] += double(a[row * size + i]) * b[row * b_stride + i]; });
    reduce_grid<1>(sum, parts, partial, arrivals, out);
}

// out = v + factors @ rows
extern "C" __global__ void add_rows(Int size, Int count, const REAL* v, const REAL* factors, const REAL* rows, REAL* out) {
    for_share(size, gridDim.x, [&](Int i) {
        double sum = v[i];
        for (Int row = 0; row < count; ++row) sum += double(factors[row]) * rows[row * size + i];
        out[i] = REAL(sum);
    });
}

template <int SUMS, class Combine>
__device__ void reduce_segments(Int parts, const Int* starts, const REAL* values, SCRATCH, REAL* out, Combine combine) {
    const Int segment = blockIdx.x / parts, first = starts[segment];
    double total[1] = {0};
    for_share(starts[segment + 1] - first, parts, [&](Int i) { total[0] = combine(total[0], values[first + i]); });
    reduce_grid<SUMS>(total, parts, partial, arrivals, out);
}

// Segment s is values[starts[s]:starts[s + 1]], and has `parts` blocks. An empty one gives zero.
extern "C" __global__ void segment_sums(Int parts, const Int* starts, const REAL* values, SCRATCH, REAL* out) {
    reduce_segments<1>(parts, starts, values, partial, arrivals, out, Add());
}

extern "C" __global__ void segment_maxima(Int parts, const Int* starts, const REAL* values, SCRATCH, REAL* out) {
    reduce_segments<0>(parts, starts, values, partial, arrivals, out, Larger());
}

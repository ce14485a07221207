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

// out[row] = a[row, :] . b[row, :], with `parts` blocks a row.
extern "C" __global__ void paired_dots(Int size, Int parts, const REAL* a, const REAL* b, SCRATCH, REAL* out) {
    const Int row = blockIdx.x / parts;
    double sum[1] = {0};
    for_share(size, parts, [&](Int i) { sum[0] += double(a[row * size + i]) * b[row * size + i]; });
    reduce_grid<1>(sum, parts, partial, arrivals, out);
}

// out[row, :] = rows[row, :] . (rows[first, :], rows[second, :]), with `parts` blocks a row.
extern "C" __global__ void dots(Int size, Int parts, const REAL* rows, Int first, Int second, SCRATCH, double* out) {
    const Int row = blockIdx.x / parts;
    double sums[2] = {0, 0};
    for_share(size, parts, [&](Int i) {
        const double value = rows[row * size + i];
        sums[0] += value * rows[first * size + i];
        sums[1] += value * rows[second * size + i];
    });
    reduce_grid<2>(sums, parts, partial, arrivals, out);
}

// out = factors @ rows
extern "C" __global__ void combine(Int size, Int count, const double* factors, const REAL* rows, REAL* out) {
    for_share(size, gridDim.x, [&](Int i) {
        double sum = 0;
        for (Int row = 0; row < count; ++row) sum += factors[row] * rows[row * size + i];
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

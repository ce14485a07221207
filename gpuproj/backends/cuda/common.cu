// What every kernel shares. REAL is the type of the vectors.
//
// Grids are one-dimensional, with BLOCK threads a block. Scalar arguments are `long long` or `double`, which is how
// CuPy passes Python's numbers. Sums are in double, and are added in an order that depends only on the launch shape.

typedef long long Int;

constexpr int BLOCK = 256;
constexpr int WARP = 32;
constexpr unsigned WHOLE_WARP = 0xffffffffu;

// Bare NVRTC has no INFINITY.
__device__ inline double infinity() { return __longlong_as_double(0x7ff0000000000000LL); }

struct Add {
    __device__ double operator()(double a, double b) const { return a + b; }
};

// Unlike fmax, it keeps a NaN, so that a broken iterate cannot look like a solution.
struct Larger {
    __device__ double operator()(double a, double b) const { return (b > a || b != b) ? b : a; }
};

__device__ inline double clip(double z, double lower, double upper) {
    return z < lower ? lower : (z > upper ? upper : z);
}

// Over each group of `lanes` threads, into its first. The whole warp must call it.
template <class Combine>
__device__ double reduce_lanes(double value, int lanes, Combine combine) {
    for (int offset = lanes / 2; offset > 0; offset /= 2) {
        value = combine(value, __shfl_down_sync(WHOLE_WARP, value, offset, lanes));
    }
    return value;
}

// Over the block, into thread 0. The whole block must call it.
template <class Combine>
__device__ double reduce_block(double value, Combine combine) {
    __shared__ double of_warp[BLOCK / WARP];
    value = reduce_lanes(value, WARP, combine);
    if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP] = value;
    __syncthreads();
    if (threadIdx.x == 0) {
        for (int warp = 1; warp < BLOCK / WARP; ++warp) value = combine(value, of_warp[warp]);
    }
    __syncthreads();
    return value;
}

template <int SUMS, int N>
__device__ void reduce_block_each(double (&values)[N]) {
    for (int k = 0; k < N; ++k) {
        values[k] = k < SUMS ? reduce_block(values[k], Add()) : reduce_block(values[k], Larger());
    }
}

// Reduces N values, the first SUMS by sum and the rest by maximum, over `parts` blocks, of which this is that `part`.
// It returns true in one thread, which then holds the results, and sees all that the first threads wrote before.
//
// The block that arrives last combines the others' results in their fixed order, which saves a second launch. The only
// atomic operation counts arrivals, and it leaves the counter at zero again.
template <int SUMS, int N>
__device__ bool reduce_parts(double (&values)[N], Int part, unsigned parts, volatile double* partial, unsigned* arrivals) {
    __shared__ bool is_last;
    reduce_block_each<SUMS>(values);
    if (parts > 1) {
        if (threadIdx.x == 0) {
            for (int k = 0; k < N; ++k) partial[part * N + k] = values[k];
            __threadfence();
            is_last = atomicInc(arrivals, parts - 1) == parts - 1;
            __threadfence();
        }
        __syncthreads();
        if (!is_last) return false;
        for (int k = 0; k < N; ++k) {
            values[k] = k < SUMS ? 0 : -infinity();
            for (Int other = threadIdx.x; other < parts; other += BLOCK) {
                const double theirs = partial[other * N + k];
                values[k] = k < SUMS ? values[k] + theirs : Larger()(values[k], theirs);
            }
        }
        reduce_block_each<SUMS>(values);
    }
    return threadIdx.x == 0;
}

// Ends a kernel: `reduce_parts` over each run of `parts` blocks, into that run's N entries of `out`.
template <int SUMS, int N, class Out>
__device__ void reduce_grid(double (&values)[N], unsigned parts, double* partial, unsigned* arrivals, Out* out) {
    const Int run = blockIdx.x / parts;
    if (reduce_parts<SUMS>(values, blockIdx.x % parts, parts, partial + run * parts * N, arrivals + run)) {
        for (int k = 0; k < N; ++k) out[run * N + k] = Out(values[k]);
    }
}

// Calls visit(i) for this thread's share of 0 <= i < size, where each run of `parts` blocks covers all of them.
template <class Visit>
__device__ void for_share(Int size, unsigned parts, Visit visit) {
    for (Int i = Int(blockIdx.x % parts) * BLOCK + threadIdx.x; i < size; i += Int(parts) * BLOCK) visit(i);
}

// The move that brings z within its sides. `measures` gains its square, its size and its violation.
__device__ inline double measure(double z, double lower, double upper, double floor, double (&measures)[3]) {
    const double side = clip(z, lower, upper), move = side - z;
    if (move != 0) {
        measures[0] += move * move;
        measures[1] = Larger()(measures[1], fabs(move));
        measures[2] = Larger()(measures[2], fabs(move) / Larger()(floor, fabs(side)));
    }
    return move;
}

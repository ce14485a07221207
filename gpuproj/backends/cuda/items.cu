// Passes over arrays with a row for each item. It follows common.cu.

// The first entry of a view. Its strides come as further arguments, counted in entries.
template <class T>
struct Strided {
    T value;
};

// Calls visit(item, j, found) for each j below `size`, and then finish(item, found) in one thread. The first SUMS of the
// N values are reduced by sum. An item has `lanes` threads of a warp, or if that is zero, `parts` whole blocks.
template <int SUMS, int N, class Visit, class Finish>
__device__ void for_items(
    Int items, Int size, Int lanes, Int parts, double* partial, unsigned* arrivals, Visit visit, Finish finish
) {
    if (lanes == 0) {
        // With several parts the grid has blocks for all items at once, so each has its own part of the scratch.
        const Int run = blockIdx.x / parts;
        for (Int item = run; item < items; item += gridDim.x / parts) {
            double found[N] = {};
            for_share(size, parts, [&](Int j) { visit(item, j, found); });
            const bool has_all =
                reduce_parts<SUMS>(found, blockIdx.x % parts, parts, partial + run * parts * N, arrivals + run);
            if (has_all) finish(item, found);
        }
        return;
    }
    // The loop's bounds are the same for the whole block, so every thread reaches every shuffle.
    const Int groups = BLOCK / lanes, lane = threadIdx.x % lanes;
    for (Int first = blockIdx.x * groups; first < items; first += gridDim.x * groups) {
        const Int item = first + threadIdx.x / lanes;
        double found[N] = {};
        for (Int j = lane; item < items && j < size; j += lanes) visit(item, j, found);
        for (int k = 0; k < N; ++k) {
            found[k] = k < SUMS ? reduce_lanes(found[k], lanes, Add()) : reduce_lanes(found[k], lanes, Larger());
        }
        if (item < items && lane == 0) finish(item, found);
    }
}

#define ITEMS Int items, Int size, Int lanes, Int parts, double* partial, unsigned* arrivals
#define FOR_ITEMS items, size, lanes, parts, partial, arrivals

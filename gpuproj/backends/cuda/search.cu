// A search of each run of a vector of keys, in one launch. It follows common.cu, and the search's own FIELDS,
// MOST_PROBES, start(state) and update(state, found). Field k of a run's state is table[k * count + run].

constexpr int LEVEL = 0, IS_OVER = 1;
constexpr int FOUND = 5, FOUND_SUMS = 3;
constexpr unsigned OVER = 0xffffffffu;

// What `Probe` lists, but with the last entry negated, so that both extrema are maxima.
__device__ void probe(const double* keys, Int first, Int end, Int stride, double level, double (&found)[FOUND]) {
    found[0] = found[1] = found[2] = 0;
    found[3] = found[4] = -infinity();
    for (Int i = first; i < end; i += stride) {
        const double key = keys[i];
        found[2] += key;
        if (key > level) {
            found[0] += 1;
            found[1] += key;
            found[4] = Larger()(found[4], -key);
        } else {
            found[3] = Larger()(found[3], key);
        }
    }
}

// A run's column of the table, as one thread holds it.
struct State {
    double fields[FIELDS];

    __device__ void load(const volatile double* column, Int count, bool is_new) {
        for (int k = 0; k < FIELDS; ++k) fields[k] = column[k * count];
        if (is_new) start(fields);
    }

    __device__ void store(volatile double* column, Int count) const {
        for (int k = 0; k < FIELDS; ++k) column[k * count] = fields[k];
    }

    // Returns whether the search is over.
    __device__ bool advance(double (&found)[FOUND], unsigned turn) {
        found[4] = -found[4];
        update(fields, found);
        return fields[IS_OVER] != 0 || turn + 1 == MOST_PROBES;
    }
};

// Of the blocks that share a run. All are zero between launches.
struct Counters {
    unsigned tickets, arrivals, turns, departures;
};

// Each probe is cut into `parts`. A block takes a ticket for the next part, and waits until the probe before is complete.
// It only ever waits for blocks that hold tickets, and so are running, so the blocks need not all fit on the device.
__device__ void search_together(
    const double* keys, Int first, Int end, double* column, Int count, unsigned parts, double* partial, Counters* counters
) {
    __shared__ unsigned ticket;
    __shared__ double level;
    volatile unsigned* turns = &counters->turns;
    State state;
    while (true) {
        if (threadIdx.x == 0) {
            unsigned taken = atomicInc(&counters->tickets, OVER), complete = *turns;
            while (complete < taken / parts) complete = *turns;
            __threadfence();
            ticket = complete == OVER ? OVER : taken;
            state.load(column, count, complete == 0);
            level = state.fields[LEVEL];
        }
        __syncthreads();
        const unsigned mine = ticket, part = mine % parts, turn = mine / parts;
        if (mine == OVER) break;
        double found[FOUND];
        probe(keys, first + Int(part) * BLOCK + threadIdx.x, end, Int(parts) * BLOCK, level, found);
        if (reduce_parts<FOUND_SUMS>(found, part, parts, partial, &counters->arrivals)) {
            const bool is_over = state.advance(found, turn);
            state.store(column, count);
            __threadfence();
            *turns = is_over ? OVER : turn + 1;
        }
        __syncthreads();
    }
    if (threadIdx.x == 0 && atomicInc(&counters->departures, parts - 1) == parts - 1) counters->tickets = *turns = 0;
    __syncthreads();
}

// A run of at most `longest` keys gets one thread. Each of the others is listed in `long_runs`, and gets `parts` blocks.
extern "C" __global__ void search(
    Int count, const Int* starts, Int longest, Int long_count, const Int* long_runs, Int parts, double* partial,
    unsigned* counters, const double* keys, double* table
) {
    for_share(count, gridDim.x, [&](Int run) {
        if (starts[run + 1] - starts[run] > longest) return;
        State state;
        state.load(table + run, count, true);
        double found[FOUND];
        unsigned turn = 0;
        do {
            probe(keys, starts[run], starts[run + 1], 1, state.fields[LEVEL], found);
        } while (!state.advance(found, turn++));
        state.store(table + run, count);
    });
    for (Int k = blockIdx.x / parts; k < long_count; k += gridDim.x / parts) {
        const Int run = long_runs[k];
        Counters* own = reinterpret_cast<Counters*>(counters) + k;
        search_together(keys, starts[run], starts[run + 1], table + run, count, parts, partial + k * parts * FOUND, own);
    }
}

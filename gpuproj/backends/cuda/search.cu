// A search of each run of a vector of keys, in one launch. It follows common.cu, and the search's own FIELDS, VECTORS,
// MOST_PROBES, start(state), add(state, entry, found) and update(state, found). Field k of a run's state is
// table[k * count + run].

constexpr int LEVEL = 0, IS_OVER = 1;
constexpr int FOUND = 5, FOUND_SUMS = 3;
constexpr unsigned OVER = 0xffffffffu;

// The further vectors lie end to end, and each is as long as the keys.
struct Entries {
    const double *keys, *vectors;
    Int size;
};

// What `Probe` lists, but with the last entry negated, so that both extrema are maxima.
__device__ void probe(Entries entries, Int first, Int end, Int stride, const double* state, double (&found)[FOUND]) {
    found[0] = found[1] = found[2] = 0;
    found[3] = found[4] = -infinity();
    for (Int i = first; i < end; i += stride) {
        const double key = entries.keys[i];
        double entry[1 + VECTORS] = {key};
        for (int k = 0; k < VECTORS; ++k) entry[1 + k] = entries.vectors[k * entries.size + i];
        add(state, entry, found);
        if (key > state[LEVEL]) {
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
    Entries entries, Int first, Int end, double* column, Int count, unsigned parts, double* partial, Counters* counters
) {
    __shared__ unsigned ticket;
    __shared__ State shared;
    volatile unsigned* turns = &counters->turns;
    while (true) {
        if (threadIdx.x == 0) {
            unsigned taken = atomicInc(&counters->tickets, OVER), complete = *turns;
            while (complete < taken / parts) complete = *turns;
            __threadfence();
            ticket = complete == OVER ? OVER : taken;
            shared.load(column, count, complete == 0);
        }
        __syncthreads();
        const unsigned mine = ticket, part = mine % parts, turn = mine / parts;
        if (mine == OVER) break;
        State state = shared;
        double found[FOUND];
        probe(entries, first + Int(part) * BLOCK + threadIdx.x, end, Int(parts) * BLOCK, state.fields, found);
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
    unsigned* counters, const double* keys, const double* vectors, double* table
) {
    const Entries entries = {keys, vectors, starts[count]};
    for_share(count, gridDim.x, [&](Int run) {
        if (starts[run + 1] - starts[run] > longest) return;
        State state;
        state.load(table + run, count, true);
        double found[FOUND];
        unsigned turn = 0;
        do {
            probe(entries, starts[run], starts[run + 1], 1, state.fields, found);
        } while (!state.advance(found, turn++));
        state.store(table + run, count);
    });
    for (Int k = blockIdx.x / parts; k < long_count; k += gridDim.x / parts) {
        const Int run = long_runs[k];
        Counters* own = reinterpret_cast<Counters*>(counters) + k;
        double* sums = partial + k * parts * FOUND;
        search_together(entries, starts[run], starts[run + 1], table + run, count, parts, sums, own);
    }
}

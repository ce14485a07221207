// Runs the kernels that were compiled with cuda_on_cpu.h, which comes before this text.
//
// With REAL_THREADS each CUDA thread is a thread, so that the sanitizers can watch them. Otherwise it is a fiber, which
// is a hundred times faster. With BLOCKS_AT_ONCE each block is a process of such fibers, and all run together on shared
// memory. None says anything of speed on a GPU, or of its weaker ordering of memory.
#include <sys/mman.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

#include <atomic>
#include <barrier>
#include <bit>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <functional>
#include <span>
#include <thread>
#include <vector>

constexpr unsigned THREADS = 256, LANES = 32;
Index gridDim;

#ifdef REAL_THREADS
thread_local Index threadIdx, blockIdx;
struct Barrier {
    std::barrier<> barrier;
    explicit Barrier(unsigned size) : barrier(size) {}
    void wait() { barrier.arrive_and_wait(); }
};

static void run_grid(const std::function<void()>& kernel) {
    Barrier between_blocks(THREADS);
    std::vector<std::jthread> threads;
    for (unsigned thread = 0; thread < THREADS; ++thread) {
        threads.emplace_back([&, thread] {
            for (threadIdx.x = thread, blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
                kernel();
                between_blocks.wait();
            }
        });
    }
}
#else
Index threadIdx, blockIdx;
static const std::function<void()>* current_kernel;
static bool is_done[THREADS];
static unsigned running;
static unsigned long progress, progress_a_round_ago;
// All that each thread has offered to its warp in this block.
static std::vector<double> offered[THREADS];

#ifdef __x86_64__
// A launch takes thousands of switches. After a longjmp the processor mispredicts every return, and after this none.
struct Place { void* stack; };
[[gnu::naked, gnu::noipa]] static void switch_to(Place* from, Place* to) {
    asm("push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15; mov %rsp, (%rdi);"
        "mov (%rsi), %rsp; pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx; ret");
}

static void prepare(Place* place, char* stack, size_t size, void (*function)()) {
    void** top = reinterpret_cast<void**>(stack + size);
    top[-2] = reinterpret_cast<void*>(function);
    place->stack = top - 8;
}
#else
typedef ucontext_t Place;
static void switch_to(Place* from, Place* to) { swapcontext(from, to); }

static void prepare(Place* place, char* stack, size_t size, void (*function)()) {
    getcontext(place);
    place->uc_stack.ss_sp = stack, place->uc_stack.ss_size = size;
    makecontext(place, function, 0);
}
#endif

static Place outside, fibers[THREADS];

// To the next thread down that is not done, or out of the block. In that order a shuffle seldom has to wait.
static void yield() {
    const unsigned own = threadIdx.x;
    if (!running) return switch_to(fibers + own, &outside);
    do {
        if (threadIdx.x-- == 0) {
            if (progress == progress_a_round_ago) fputs("some threads never reach a barrier\n", stderr), abort();
            threadIdx.x = THREADS - 1, progress_a_round_ago = progress;
        }
    } while (is_done[threadIdx.x]);
    switch_to(fibers + own, fibers + threadIdx.x);
}

struct Barrier {
    unsigned size, arrived = 0, generation = 0;
    explicit Barrier(unsigned size) : size(size) {}
    void wait() {
        const unsigned mine = generation;
        ++progress;
        if (++arrived == size) arrived = 0, ++generation;
        while (generation == mine) yield();
    }
};

static void fiber() {
    for (;; yield()) {
        (*current_kernel)();
        is_done[threadIdx.x] = true, --running, ++progress;
    }
}

static void run_grid(const std::function<void()>& kernel) {
    if (!current_kernel) {
        // Stacks a whole number of pages apart would all compete for the same lines of the cache.
        constexpr size_t STACK = (1 << 16) + 320;
        for (Place& place : fibers) prepare(&place, static_cast<char*>(malloc(STACK)), STACK, fiber);
    }
    current_kernel = &kernel;
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
#ifdef BLOCKS_AT_ONCE
        if (fork()) continue;
#endif
        memset(is_done, 0, sizeof is_done);
        for (auto& values : offered) values.clear();
        threadIdx.x = THREADS - 1, running = THREADS;
        switch_to(&outside, fibers + threadIdx.x);
        for (unsigned thread = 0; thread < THREADS; ++thread) {
            const size_t of_first_lane = offered[thread - thread % LANES].size();
            if (offered[thread].size() != of_first_lane) fputs("part of a warp misses a shuffle\n", stderr), abort();
        }
#ifdef BLOCKS_AT_ONCE
        _exit(0);
    }
    for (int status; wait(&status) > 0;) {
        if (status) abort();
#endif
    }
}
#endif

static Barrier block_barrier(THREADS);

void __syncthreads() { block_barrier.wait(); }
#ifdef BLOCKS_AT_ONCE
// It gives way too, so that the blocks interleave where they talk to each other.
void __threadfence() { std::atomic_thread_fence(std::memory_order_seq_cst), usleep(rand() % 100 + getpid() % 100); }
#else
void __threadfence() {}
#endif

unsigned atomicInc(unsigned* counter, unsigned last) {
    std::atomic_ref<unsigned> shared(*counter);
    unsigned old = shared.load(std::memory_order_relaxed);
    while (!shared.compare_exchange_weak(old, old >= last ? 0 : old + 1, std::memory_order_relaxed)) {}
    return old;
}

#ifdef REAL_THREADS
static std::deque<Barrier> warp_barriers = [] {
    std::deque<Barrier> barriers;
    for (unsigned warp = 0; warp < THREADS / LANES; ++warp) barriers.emplace_back(LANES);
    return barriers;
}();

double __shfl_down_sync(unsigned, double value, unsigned offset, unsigned width) {
    // Two buffers take turns, so a thread may offer its next value while others still read the last.
    static double offered[2][THREADS];
    static bool turns[THREADS];
    double* buffer = offered[turns[threadIdx.x] = !turns[threadIdx.x]];
    buffer[threadIdx.x] = value;
    warp_barriers[threadIdx.x / LANES].wait();
    if (threadIdx.x % width + offset < width) value = buffer[threadIdx.x + offset];
    return value;
}
#else
double __shfl_down_sync(unsigned, double value, unsigned offset, unsigned width) {
    const unsigned own = threadIdx.x;
    const size_t turn = offered[own].size();
    offered[own].push_back(value), ++progress;
    // CUDA wants a width that is a power of two.
    if ((own & (width - 1)) + offset >= width) return value;
    while (offered[own + offset].size() <= turn) yield();
    return offered[own + offset][turn];
}
#endif

extern "C" void run_kernel(const Kernel* kernel, unsigned blocks, void** arguments) {
    gridDim.x = blocks;
    run_grid([&] { kernel->call(arguments); });
}

#if defined(REAL_THREADS) || defined(BLOCKS_AT_ONCE)
// One launch, from standard input: the kernel, the blocks and the number of arguments, then each as its size in bytes
// and its contents, or as -1 and its value. Each array gets an allocation of its exact size, and is written back out.
int main() {
    auto next = [] {
        long long value;
        if (fread(&value, 8, 1, stdin) != 1) abort();
        return value;
    };
    const long long kernel = next(), blocks = next();
    std::vector<void*> arguments(next());
    std::vector<std::span<char>> arrays;
    for (void*& argument : arguments) {
        if (const long long size = next(); size < 0) {
            argument = std::bit_cast<void*>(next());
        } else {
#ifdef BLOCKS_AT_ONCE
            argument = mmap(nullptr, size + 1, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
#else
            argument = malloc(size);
#endif
            arrays.emplace_back(static_cast<char*>(argument), size);
            if (size && fread(argument, size, 1, stdin) != 1) abort();
        }
    }
    run_kernel(kernels + kernel, blocks, arguments.data());
    for (const auto& array : arrays) {
        if (!array.empty()) fwrite(array.data(), array.size(), 1, stdout);
    }
}
#endif

// Runs the kernels that were compiled with cuda_on_cpu.h, which comes before this text.
//
// With REAL_THREADS each CUDA thread is a thread, so that the sanitizers can watch them. Otherwise it is a fiber, which
// is a hundred times faster. With BLOCKS_AT_ONCE each block is a process of such fibers, and all run together on shared
// memory. None says anything of speed on a GPU, or of its weaker ordering of memory.
#include <setjmp.h>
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
static jmp_buf scheduler, fibers[THREADS];
static const std::function<void()>* current_kernel;
static bool is_done[THREADS];
static unsigned long progress;

static void yield() {
    if (!_setjmp(fibers[threadIdx.x])) _longjmp(scheduler, 1);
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
    for (;; is_done[threadIdx.x] = true, ++progress) {
        yield();
        (*current_kernel)();
    }
}

static void resume() {
    if (!_setjmp(scheduler)) _longjmp(fibers[threadIdx.x], 1);
}

static void start_fiber() {
    constexpr size_t STACK = 1 << 16;
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {malloc(STACK), 0, STACK};
    makecontext(&context, fiber, 0);
    if (!_setjmp(scheduler)) setcontext(&context);
}

static void run_grid(const std::function<void()>& kernel) {
    if (!current_kernel) {
        for (threadIdx.x = 0; threadIdx.x < THREADS; ++threadIdx.x) start_fiber();
    }
    current_kernel = &kernel;
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
#ifdef BLOCKS_AT_ONCE
        if (fork()) continue;
#endif
        memset(is_done, 0, sizeof is_done);
        while (memchr(is_done, 0, sizeof is_done)) {
            const unsigned long before = progress;
            for (threadIdx.x = 0; threadIdx.x < THREADS; ++threadIdx.x) {
                if (!is_done[threadIdx.x]) resume();
            }
            if (progress == before) fputs("some threads never reach a barrier\n", stderr), abort();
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
static std::deque<Barrier> warp_barriers = [] {
    std::deque<Barrier> barriers;
    for (unsigned warp = 0; warp < THREADS / LANES; ++warp) barriers.emplace_back(LANES);
    return barriers;
}();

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

// Runs the kernels that were compiled with cuda_on_cpu.h, which comes before this text.
//
// Each CUDA thread is a fiber. With FIND_RACES the thread sanitizer sees each as a thread, and is told of the barriers.
// With BLOCKS_AT_ONCE each block is a process of such fibers, and all run together on shared memory. None of that says
// anything of speed on a GPU, or of its weaker ordering of memory.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

#include <vector>

#ifdef FIND_RACES
#include <sanitizer/tsan_interface.h>
#else
#define __tsan_create_fiber(flags) nullptr
#define __tsan_get_current_fiber() nullptr
#define __tsan_switch_to_fiber(fiber, flags)
#define __tsan_release(token)
#define __tsan_acquire(token)
#endif

constexpr unsigned THREADS = 256, LANES = 32;
Index gridDim, threadIdx, blockIdx;

#ifdef __x86_64__
// A launch takes thousands of switches, and the C library's make a system call each.
typedef void* Registers;
[[gnu::naked, gnu::noipa]] static void swap(Registers* from, Registers* to) {
    asm("push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15; mov %rsp, (%rdi);"
        "mov (%rsi), %rsp; pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx; ret");
}

static void prepare(Registers* registers, char* stack, size_t size, void (*function)()) {
    void** top = reinterpret_cast<void**>(stack + size);
    top[-2] = reinterpret_cast<void*>(function);
    *registers = top - 8;
}
#else
typedef ucontext_t Registers;
static void swap(Registers* from, Registers* to) { swapcontext(from, to); }

static void prepare(Registers* registers, char* stack, size_t size, void (*function)()) {
    getcontext(registers);
    registers->uc_stack.ss_sp = stack, registers->uc_stack.ss_size = size;
    makecontext(registers, function, 0);
}
#endif

struct Fiber {
    Registers registers;
    void* for_sanitizer;
    bool is_done;
    // All that it has offered to its warp in this block.
    double* offered;
    size_t offers, room;
};

static Fiber outside, fibers[THREADS];
static const Kernel* current_kernel;
static void** current_arguments;
static unsigned running;
static unsigned long progress, progress_a_round_ago;
// What the sanitizer knows the synchronisations by. Two take turns, since a fiber may reach the next barrier early.
[[maybe_unused]] static long start_of_block, end_of_block, barriers[2];

static void fail(const char* complaint) { fputs(complaint, stderr), abort(); }

static void switch_to(Fiber& from, Fiber& to) {
    __tsan_switch_to_fiber(to.for_sanitizer, __tsan_switch_to_fiber_no_sync);
    swap(&from.registers, &to.registers);
}

// To the next thread down that is not done, or out of the block. In that order a shuffle seldom has to wait.
static void yield() {
    Fiber& own = fibers[threadIdx.x];
    if (!running) return switch_to(own, outside);
    do {
        if (threadIdx.x-- == 0) {
            if (progress == progress_a_round_ago) fail("some threads never reach a barrier\n");
            threadIdx.x = THREADS - 1, progress_a_round_ago = progress;
        }
    } while (fibers[threadIdx.x].is_done);
    if (&own != fibers + threadIdx.x) switch_to(own, fibers[threadIdx.x]);
}

static void run_thread() {
    for (;; yield()) {
        __tsan_acquire(&start_of_block);
        current_kernel->call(current_arguments);
        __tsan_release(&end_of_block);
        fibers[threadIdx.x].is_done = true, --running, ++progress;
    }
}

static void run_block() {
    for (Fiber& fiber : fibers) fiber.is_done = false, fiber.offers = 0;
    threadIdx.x = THREADS - 1, running = THREADS;
    __tsan_release(&start_of_block);
    switch_to(outside, fibers[threadIdx.x]);
    __tsan_acquire(&end_of_block);
    for (unsigned thread = 0; thread < THREADS; ++thread) {
        if (fibers[thread].offers != fibers[thread - thread % LANES].offers) fail("part of a warp misses a shuffle\n");
    }
}

extern "C" void run_kernel(const Kernel* kernel, unsigned blocks, void** arguments) {
    if (!current_kernel) {
        // Stacks a whole number of pages apart would all compete for the same lines of the cache.
        constexpr size_t STACK = (1 << 16) + 320;
        alignas(64) static char stacks[THREADS][STACK];
        for (unsigned thread = 0; thread < THREADS; ++thread) {
            prepare(&fibers[thread].registers, stacks[thread], STACK, run_thread);
            fibers[thread].for_sanitizer = __tsan_create_fiber(0);
        }
        outside.for_sanitizer = __tsan_get_current_fiber();
    }
    current_kernel = kernel, current_arguments = arguments, gridDim.x = blocks;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
#ifdef BLOCKS_AT_ONCE
        if (!fork()) run_block(), _exit(0);
    }
    for (int status; wait(&status) > 0;) {
        if (status) abort();
#else
        run_block();
#endif
    }
}

void __syncthreads() {
    static unsigned arrived, generation;
    const unsigned mine = generation;
    __tsan_release(barriers + mine % 2);
    ++progress;
    if (++arrived == THREADS) arrived = 0, ++generation;
    while (generation == mine) yield();
    __tsan_acquire(barriers + mine % 2);
}

#ifdef BLOCKS_AT_ONCE
// It gives way too, so that the blocks interleave where they talk to each other.
void __threadfence() { __atomic_thread_fence(__ATOMIC_SEQ_CST), usleep(rand() % 100 + getpid() % 100); }
#else
void __threadfence() {}
#endif

unsigned atomicInc(unsigned* counter, unsigned last) {
    constexpr int ORDER = __ATOMIC_RELAXED;
    unsigned old = __atomic_load_n(counter, ORDER);
    while (!__atomic_compare_exchange_n(counter, &old, old >= last ? 0 : old + 1, true, ORDER, ORDER)) {}
    return old;
}

double __shfl_down_sync(unsigned, double value, unsigned offset, unsigned width) {
    const unsigned thread = threadIdx.x;
    Fiber& own = fibers[thread];
    if (own.offers == own.room) {
        own.room = 2 * own.room + 64;
        own.offered = static_cast<double*>(realloc(own.offered, own.room * sizeof(double)));
    }
    own.offered[own.offers++] = value, ++progress;
    // CUDA wants a width that is a power of two.
    if ((thread & (width - 1)) + offset >= width) return value;
    const Fiber& other = fibers[thread + offset];
    while (other.offers < own.offers) yield();
    return other.offered[own.offers - 1];
}

#ifdef PROGRAM
// One launch, from standard input: the kernel, the blocks and the number of arguments, then each as its size in bytes
// and its contents, or as -1 and its value. Each array gets an allocation of its exact size, and is written back out.
int main() {
    auto next = [] {
        long long value;
        if (fread(&value, 8, 1, stdin) != 1) abort();
        return value;
    };
    const long long kernel = next(), blocks = next(), count = next();
    std::vector<void*> arguments(count);
    std::vector<long long> sizes(count);
    for (long long k = 0; k < count; ++k) {
        if ((sizes[k] = next()) < 0) {
            arguments[k] = reinterpret_cast<void*>(next());
            continue;
        }
#ifdef BLOCKS_AT_ONCE
        arguments[k] = mmap(nullptr, sizes[k] + 1, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
#else
        arguments[k] = malloc(sizes[k]);
#endif
        if (sizes[k] && fread(arguments[k], sizes[k], 1, stdin) != 1) abort();
    }
    run_kernel(kernels + kernel, blocks, arguments.data());
    for (long long k = 0; k < count; ++k) {
        if (sizes[k] > 0) fwrite(arguments[k], sizes[k], 1, stdout);
    }
}
#endif

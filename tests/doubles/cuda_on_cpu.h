// Just enough of CUDA for g++ to compile gpuproj's kernels unchanged. cuda_on_cpu.cc runs them.
// It includes no header, since the tests compile hundreds of small kernels.
#define __global__
#define __device__
#define __shared__ static

struct Index { unsigned x; };
extern Index gridDim, threadIdx, blockIdx;

void __syncthreads();
void __threadfence();
unsigned atomicInc(unsigned* counter, unsigned last);
double __shfl_down_sync(unsigned mask, double value, unsigned offset, unsigned width);
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline double fabs(double x) { return __builtin_fabs(x); }
inline float fabs(float x) { return __builtin_fabsf(x); }
inline double sqrt(double x) { return __builtin_sqrt(x); }
inline float sqrt(float x) { return __builtin_sqrtf(x); }
inline double exp(double x) { return __builtin_exp(x); }
inline float exp(float x) { return __builtin_expf(x); }
inline double log(double x) { return __builtin_log(x); }
inline float log(float x) { return __builtin_logf(x); }
inline double log1p(double x) { return __builtin_log1p(x); }
inline float log1p(float x) { return __builtin_log1pf(x); }

struct Kernel {
    const char* signature;
    // Each argument is eight bytes: a pointer, a long long or a double.
    void (*call)(void** arguments);
};
extern const Kernel kernels[];
extern "C" void run_kernel(const Kernel* kernel, unsigned blocks, void** arguments);

template <int... K> struct Positions {};

// The signature has the parameters as the compiler sees them, such as "Parameters = {long long int, const double*}".
template <auto function, class... Parameters>
constexpr Kernel kernel_of(void (*)(Parameters...)) {
    return {__PRETTY_FUNCTION__, [](void** arguments) {
        [&]<int... K>(Positions<K...>) {
            function(__builtin_bit_cast(Parameters, arguments[K])...);
        }(Positions<__integer_pack(int(sizeof...(Parameters)))...>());
    }};
}

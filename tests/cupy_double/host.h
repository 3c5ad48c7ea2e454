// What a kernel without barriers or shared memory needs of CUDA, for g++.

#include <math.h>

#define __global__
#define __device__

struct alignas(8) float2 {
    float x, y;
};

struct alignas(16) float4 {
    float x, y, z, w;
};

extern "C" {
int failed_checks;
}
#define CHECK(condition) failed_checks += !(condition)

// Unsigned and of 32 bits as on a GPU, so that a product of them overflows here too.
static struct {
    unsigned x;
} blockIdx, blockDim, threadIdx;

inline int atomicAdd(int* total, int term) { return (*total += term) - term; }
inline int __float_as_int(float x) { return *reinterpret_cast<int*>(&x); }
inline float __saturatef(float x) { return fminf(fmaxf(x, 0), 1); }
inline float rsqrtf(float x) { return 1 / sqrtf(x); }
inline int __float2int_rn(float x) { return lrintf(x); }
inline float sinpif(float x) { return sin(M_PI * x); }
inline float cospif(float x) { return cos(M_PI * x); }

// Run the threads of blocks [first, stop) one after another.
template <typename Thread>
void run_blocks(long long first, long long stop, long long block, bool backwards, Thread thread) {
    blockDim.x = block;
    for (long long turn = 0; turn < (stop - first) * block; ++turn) {
        const long long index = backwards ? stop * block - 1 - turn : first * block + turn;
        blockIdx.x = index / block, threadIdx.x = index % block;
        thread();
    }
}

// Helpers for all kernels. Constants that are not defined in these files come from source.py.
//
// Every thread writes only what no other thread of its launch touches. The one exception is an
// atomic count. So there are no barriers, a run repeats bit for bit, and a CPU can run the threads
// one after another.

#define KERNEL extern "C" __global__ void

#ifndef CHECK  // an assertion, which only the tests' run on the host defines
#define CHECK(condition)
#endif

typedef long long Index;  // a slab has more than 2^32 values

__device__ inline Index thread_index() { return Index(blockIdx.x) * blockDim.x + threadIdx.x; }

// The GPU has no integer division, and emulates that of 64 bits at several times the cost.
struct Division {
    int quotient, remainder;
};

__device__ inline Division divided(unsigned number, unsigned by) {
    return {int(number / by), int(number % by)};
}

// A thread's item, and its number within that item, in a launch by `KernelQueue.launch_for_each`.
// Consecutive blocks go to consecutive items.
struct Task {
    int item, thread;
};

__device__ inline Task task(unsigned items) {
    const auto [turn, item] = divided(blockIdx.x, items);
    return {item, int(turn * blockDim.x + threadIdx.x)};
}

// The values at an address as one wider value, which a GPU can load only if it is aligned.
template <typename Wide, typename T>
__device__ inline Wide& aligned(T* at) {
    CHECK(reinterpret_cast<Index>(at) % alignof(Wide) == 0);
    return *reinterpret_cast<Wide*>(at);
}

// N values that are loaded and stored together, in as few instructions as can be.
template <typename T, int N>
struct alignas(N * sizeof(T) < 16 ? N * sizeof(T) : 16) Pack {
    T values[N];

    __device__ T& operator[](int i) { return values[i]; }
    __device__ T operator[](int i) const { return values[i]; }
};

template <int N, typename T>
__device__ inline Pack<T, N> load(const T* at) {
    return aligned<const Pack<T, N>>(at);
}

template <int N, typename T>
__device__ inline void store(T* at, Pack<T, N> values) {
    aligned<Pack<T, N>>(at) = values;
}

__device__ inline void add_times(float2& sum, float weight, float2 value) {
    sum = float2{sum.x + weight * value.x, sum.y + weight * value.y};
}

__device__ inline void add_times(float4& sum, float weight, float4 value) {
    sum.x += weight * value.x, sum.y += weight * value.y;
    sum.z += weight * value.z, sum.w += weight * value.w;
}

__device__ inline float bounded(float value, float low, float high) {
    return fminf(fmaxf(value, low), high);
}

// Whether pixel (y, x) is in the image's disc, of which `disc` gives each line's first pixel.
__device__ inline bool in_disc(const int* disc, Index width, Index y, Index x) {
    return 0 <= y && y < width && disc[y] <= x && x < width - disc[y];
}

// The same without a table. No pixel's centre is on the rim, so this agrees with `Grid.disc`.
__device__ inline bool in_disc(int width, int y, int x) {
    const Index down = 2 * y + 1 - width, across = 2 * x + 1 - width;
    return down * down + across * across < Index(width) * width;
}

__device__ inline Index clamped(Index value, Index low, Index high) {
    return value < low ? low : value > high ? high : value;
}

// The integers from `first` up to, but not including, `stop`.
struct Range {
    int first, stop;

    __device__ bool has(int i) const { return unsigned(i - first) < unsigned(stop - first); }
    __device__ bool overlaps(int start, int count) const {
        return start < stop && first < start + count;
    }
    __device__ int nearest(int i) const { return i < first ? first : i < stop ? i : stop - 1; }
};

// The nodes of a field along an axis of so many voxels.
__device__ inline int node_count(unsigned voxels) { return (voxels + SPACING - 2) / SPACING + 1; }

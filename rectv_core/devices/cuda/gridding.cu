// Kernels of the projector.
//
// `grid` is (pair, line, column), which is how cuFFT likes it. Lanes 2p and 2p + 1 are the real and
// imaginary part of pair p. The image's origin pixel and the zero frequency are both at (0, 0).

constexpr int PAIRS = LANES / 2;
constexpr float CELL = float(Index(1) << CELL_BITS);  // in the fixed point of `rays`
constexpr float PI = 3.14159265f;
// From the middle of the kernel to its corners, in cells, and a little for rounding.
constexpr float REACH = TAPS * 0.7072f + 0.05f;

// One frequency of one ray: half the sum and half the difference of the spectrum at ξ and −ξ.
struct alignas(16) Sample {
    float even[LANES], odd[LANES];
};

// Where the kernel around a position begins along one axis, and its weights from there on.
struct Foot {
    Index cell;
    const float* weights;
};

__device__ inline Foot foot(Index position, const float* table) {
    const Index start = position - (Index(TAPS) << (CELL_BITS - 1));
    const Index phase = (start >> (CELL_BITS - PHASE_BITS)) & ((1 << PHASE_BITS) - 1);
    return {(start >> CELL_BITS) + 1, table + phase * TAPS};
}

__device__ inline Index wrap(Index cell, Index cells) { return cell < 0 ? cell + cells : cell; }

// A thread for each cell: the `chosen` images, tapered, on an otherwise empty grid.
KERNEL pad(const float* __restrict__ images, const int* __restrict__ chosen,
           const float* __restrict__ taper, const int* __restrict__ disc,
           float2* __restrict__ grid, Index lanes, Index width, Index cells) {
    const Index cell = thread_index();
    if (cell >= cells * cells) return;
    const Index y = (cell / cells + width / 2) % cells, x = (cell % cells + width / 2) % cells;
    const bool inside = in_disc(disc, width, y, x);
    const auto pixel = [&](int lane) {
        if (!inside || lane >= lanes) return 0.0f;
        return taper[y] * taper[x] * images[(chosen[lane] * width + y) * width + x];
    };
#pragma unroll
    for (int pair = 0; pair < PAIRS; ++pair)
        grid[pair * cells * cells + cell] = {pixel(2 * pair), pixel(2 * pair + 1)};
}

// A thread for each pixel: the adjoint of `pad`.
KERNEL crop(const float2* __restrict__ grid, const int* __restrict__ chosen,
            const float* __restrict__ taper, const int* __restrict__ disc,
            float* __restrict__ images, Index lanes, Index width, Index cells) {
    const Index pixel = thread_index(), y = pixel / width, x = pixel % width;
    if (!in_disc(disc, width, y, x)) return;
    const Index cell = wrap(y - width / 2, cells) * cells + wrap(x - width / 2, cells);
    const float scale = taper[y] * taper[x];
#pragma unroll
    for (int lane = 0; lane < LANES; lane += 2) {
        const float2 value = grid[lane / 2 * cells * cells + cell];
        if (lane < lanes) images[chosen[lane] * width * width + pixel] = scale * value.x;
        if (lane + 1 < lanes) images[chosen[lane + 1] * width * width + pixel] = scale * value.y;
    }
}

// A thread for each sample: interpolate the spectrum at ξ, and with the same weights at −ξ.
KERNEL sample(const float2* __restrict__ grid, const float* __restrict__ table,
              const Index* __restrict__ rays, float* __restrict__ samples, Index ray_count,
              Index frequencies, Index cells) {
    const Index index = thread_index(), ray = index / frequencies, k = index % frequencies;
    if (ray >= ray_count) return;
    const Foot top = foot((2 * k + 1) * rays[2 * ray], table);
    const Foot left = foot((2 * k + 1) * rays[2 * ray + 1], table);
    Sample sum = {};
#pragma unroll 1
    for (int tap = 0; tap < TAPS * TAPS; ++tap) {
        const Index y = top.cell + tap / TAPS, x = left.cell + tap % TAPS;
        const float weight = 0.5f * top.weights[tap / TAPS] * left.weights[tap % TAPS];
        const float2* here = grid + wrap(y, cells) * cells + wrap(x, cells);
        const float2* opposite = grid + wrap(-y, cells) * cells + wrap(-x, cells);
#pragma unroll
        for (int pair = 0; pair < PAIRS; ++pair) {
            const float2 a = here[pair * cells * cells], b = opposite[pair * cells * cells];
            sum.even[2 * pair] += weight * (a.x + b.x);
            sum.even[2 * pair + 1] += weight * (a.y + b.y);
            sum.odd[2 * pair] += weight * (a.x - b.x);
            sum.odd[2 * pair + 1] += weight * (a.y - b.y);
        }
    }
    reinterpret_cast<Sample*>(samples)[index] = sum;
}

// The angle of a point of the spectrum. It jumps at −π/2, as far as can be from all rays.
__device__ inline float angle_of(float y, float x) {
    const float angle = atan2f(-y, x);
    return angle < -PI / 2 ? angle + 2 * PI : angle;
}

// How many of the rays, which are in ascending order, come before `angle`.
__device__ inline Index rays_before(float angle, const Index* rays, Index ray_count) {
    Index low = 0, high = ray_count;
    while (low < high) {
        const Index middle = (low + high) / 2;
        if (angle_of(rays[2 * middle], rays[2 * middle + 1]) < angle) low = middle + 1;
        else high = middle;
    }
    return low;
}

// Add to `sum` every sample whose kernel covers the point (y, x), its odd half times `sign`, from
// one in every `ways` of the rays.
//
// Geometry narrows the search to a fan of rays and a few samples of each, so no table of neighbours
// is needed. The last word is with the integer arithmetic of `sample`: the adjoint is exact.
__device__ inline void collect(Sample& sum, Index y, Index x, float sign, const Sample* samples,
                               const float* table, const Index* rays, Index ray_count,
                               Index frequencies, int way, int ways) {
    Index ray = 0, stop = ray_count;
    const float radius = sqrtf(float(y * y + x * x));
    if (radius > 2 * REACH) {
        const float angle = angle_of(y, x), fan = asinf(REACH / radius);
        if (angle - fan > PI || angle + fan < angle_of(rays[0], rays[1])) return;
        ray = rays_before(angle - fan, rays, ray_count);
        stop = rays_before(angle + fan, rays, ray_count);
    }
    for (ray += way; ray < stop; ray += ways) {
        const Index down = rays[2 * ray], right = rays[2 * ray + 1];
        const float dy = down / CELL, dx = right / CELL, per_cell = rsqrtf(dy * dy + dx * dx);
        const float along = (y * dy + x * dx) * per_cell;
        const Index first = fmaxf(0.0f, ceilf(((along - REACH) * per_cell - 1) / 2));
        const Index last = fminf(frequencies - 1, floorf(((along + REACH) * per_cell - 1) / 2));
        for (Index k = first; k <= last; ++k) {
            const Foot top = foot((2 * k + 1) * down, table);
            const Foot left = foot((2 * k + 1) * right, table);
            const Index i = y - top.cell, j = x - left.cell;
            if (i < 0 || i >= TAPS || j < 0 || j >= TAPS) continue;
            const float weight = 0.5f * top.weights[i] * left.weights[j];
            const Sample found = samples[ray * frequencies + k];
#pragma unroll
            for (int lane = 0; lane < LANES; ++lane) {
                sum.even[lane] += weight * found.even[lane];
                sum.odd[lane] += sign * weight * found.odd[lane];
            }
        }
    }
}

// What a cell takes. The spectrum repeats, and kernels reach over its border: a cell stands for up
// to four points, and their opposites.
__device__ inline void gather(Sample& sum, Index line, Index column, const float* samples,
                              const float* table, const Index* rays, Index ray_count,
                              Index frequencies, Index cells, int way, int ways) {
#pragma unroll 1
    for (int point = 0; point < 8; ++point) {
        const Index y = line - (point & 1 ? cells : 0), x = column - (point & 2 ? cells : 0);
        const Index sign = point & 4 ? -1 : 1;
        if (ray_count == 0 || sqrtf(float(y * y + x * x)) > cells / 2.0f + REACH) continue;
        collect(sum, sign * y, sign * x, sign, reinterpret_cast<const Sample*>(samples), table,
                rays, ray_count, frequencies, way, ways);
    }
}

// Every ray passes the cells within `crowded` of the middle. So that no thread holds up the launch,
// `WAYS` threads share each of those, and leave their `shares` for `spread` to add up.
KERNEL spread_middle(const float* __restrict__ samples, const float* __restrict__ table,
                     const Index* __restrict__ rays, float* __restrict__ shares, Index crowded,
                     Index ray_count, Index frequencies, Index cells) {
    const Index thread = thread_index(), cell = thread / WAYS, line = cell / (2 * crowded + 1);
    if (line > crowded) return;
    const Index column = wrap(cell % (2 * crowded + 1) - crowded, cells);
    Sample sum = {};
    gather(sum, line, column, samples, table, rays, ray_count, frequencies, cells, thread % WAYS,
           WAYS);
    reinterpret_cast<Sample*>(shares)[thread] = sum;
}

// The adjoint of `sample`. A cell and its opposite take the same samples, so a thread does both:
// there is one for each cell of lines 0 to cells / 2.
KERNEL spread(const float* __restrict__ samples, const float* __restrict__ table,
              const Index* __restrict__ rays, float2* __restrict__ grid,
              const float* __restrict__ shares, Index crowded, Index ray_count, Index frequencies,
              Index cells) {
    const Index cell = thread_index(), line = cell / cells, column = cell % cells;
    if (line > cells / 2) return;
    Sample sum = {};
    const Index across = (column + crowded) % cells;
    if (line <= crowded && across <= 2 * crowded) {
        const Index first = (line * (2 * crowded + 1) + across) * WAYS;
#pragma unroll 1
        for (int way = 0; way < WAYS; ++way) {
            const Sample share = reinterpret_cast<const Sample*>(shares)[first + way];
#pragma unroll
            for (int lane = 0; lane < LANES; ++lane)
                sum.even[lane] += share.even[lane], sum.odd[lane] += share.odd[lane];
        }
    } else {
        gather(sum, line, column, samples, table, rays, ray_count, frequencies, cells, 0, 1);
    }
    const Index mirror = wrap(-line, cells), opposite = mirror * cells + wrap(-column, cells);
#pragma unroll
    for (int pair = 0; pair < PAIRS; ++pair) {
        const float *even = sum.even + 2 * pair, *odd = sum.odd + 2 * pair;
        float2* plane = grid + pair * cells * cells;
        plane[cell] = {even[0] + odd[0], even[1] + odd[1]};
        // On a line that is its own mirror image, the opposite cell has a thread of its own.
        if (mirror != line) plane[opposite] = {even[0] - odd[0], even[1] - odd[1]};
    }
}

// A thread for each sample: add it to the `lines` of `spectra` that take it. No two rays share one.
KERNEL mix(const float* __restrict__ samples, const int* __restrict__ starts,
           const int* __restrict__ lines, const float* __restrict__ weights,
           float* __restrict__ spectra, Index ray_count, Index frequencies) {
    const Index index = thread_index(), ray = index / frequencies, k = index % frequencies;
    if (ray >= ray_count) return;
    const Sample own = reinterpret_cast<const Sample*>(samples)[index];
#pragma unroll
    for (int lane = 0; lane < LANES; ++lane) {
        const float real = own.even[lane], imaginary = (lane & 1 ? -1 : 1) * own.odd[lane ^ 1];
        const int* terms = starts + ray * LANES + lane;
        for (Index term = terms[0]; term < terms[1]; ++term) {
            float2& value = reinterpret_cast<float2*>(spectra)[lines[term] * frequencies + k];
            value = {value.x + weights[term] * real, value.y + weights[term] * imaginary};
        }
    }
}

// A thread for each sample: the adjoint of `mix`.
KERNEL unmix(const float* __restrict__ spectra, const int* __restrict__ starts,
             const int* __restrict__ lines, const float* __restrict__ weights,
             float* __restrict__ samples, Index ray_count, Index frequencies) {
    const Index index = thread_index(), ray = index / frequencies, k = index % frequencies;
    if (ray >= ray_count) return;
    Sample own = {};
#pragma unroll
    for (int lane = 0; lane < LANES; ++lane) {
        const int* terms = starts + ray * LANES + lane;
        for (Index term = terms[0]; term < terms[1]; ++term) {
            const float2 value =
                reinterpret_cast<const float2*>(spectra)[lines[term] * frequencies + k];
            own.even[lane] += weights[term] * value.x;
            own.odd[lane ^ 1] += (lane & 1 ? -1 : 1) * weights[term] * value.y;
        }
    }
    reinterpret_cast<Sample*>(samples)[index] = own;
}

// The kernels of the primal-dual iteration. `Device` has their equations, under the same names.
//
// Each row has `threads` threads, which stride through it side by side and leave a partial sum
// each. Consecutive blocks take consecutive rows, so what a thread reads of the next row is cached.
// `dual` holds p and any q in fixed point. `unit` and `change_unit` are the values of their 1.

KERNEL update_data_dual(const float* __restrict__ predicted, const float* __restrict__ measured,
                        float* __restrict__ residual, float* __restrict__ dual,
                        const float* __restrict__ by_view, const float* __restrict__ by_frequency,
                        const float* __restrict__ weights, float* __restrict__ sums, float rho,
                        Index views, Index period, Index threads, Index rows) {
    const auto [row, thread] = task(rows);
    float total = 0;
    for (int pair = thread; pair < views * period / 2; pair += threads) {
        const auto [view, k] = divided(pair, period / 2);
        const Index at = row * views * period + 2 * Index(pair);
        const auto ramp = load<2>(by_frequency + 2 * k), w = load<2>(weights + 2 * k);
        const auto found = load<2>(predicted + at), given = load<2>(measured + at);
        auto relaxed = load<2>(residual + at), y = load<2>(dual + at);
#pragma unroll
        for (int i = 0; i < 2; ++i) {
            const float sigma = by_view[view] * ramp[i], error = found[i] - given[i];
            y[i] += rho * sigma / (w[i] + sigma) * (w[i] * error - y[i]);
            relaxed[i] += rho / 2 * (error - relaxed[i]);
            total += w[i] * relaxed[i] * relaxed[i];
        }
        store(dual + at, y), store(residual + at, relaxed);
    }
    sums[row * threads + thread] = total;
}

// `step.apply<N>(row, y, x)` takes the N pixels from (y, x) on through all frames of a row.
template <int N, typename Step>
__device__ inline float sum_over_packs(const Step& step, Task mine, int threads, int width) {
    float total = 0;
    for (int at = N * mine.thread; at < width * width; at += N * threads) {
        const auto [y, x] = divided(at, width);
        // A line's middle is at the end of a pack, so no chord of the disc lies within one.
        if (in_disc(width, y, x) || in_disc(width, y, x + N - 1))
            total += step.template apply<N>(mine.item, y, x);
    }
    return total;
}

// Apply `step` to a thread's pixels in the disc, in the largest packs that the width keeps aligned,
// and return the sum of its results.
template <typename Step>
__device__ inline float sum_over_pixels(const Step& step, Task mine, int threads) {
    if (step.width % PACK == 0) return sum_over_packs<PACK>(step, mine, threads, step.width);
    if (step.width % 2 == 0) return sum_over_packs<2>(step, mine, threads, step.width);
    return sum_over_packs<1>(step, mine, threads, step.width);
}

// Bit i tells whether pixel (y, x + i) is in the disc.
template <int N>
__device__ inline unsigned disc_bits(int width, int y, int x) {
    unsigned bits = 0;
#pragma unroll
    for (int i = 0; i < N; ++i) bits |= in_disc(width, y, x + i) << i;
    return bits;
}

// A gradient or its dual at one voxel: the components along x, y, the rows and any time.
struct Vector {
    float x, y, z, t;
};

__device__ inline float squared(Vector v) { return v.x * v.x + v.y * v.y + v.z * v.z + v.t * v.t; }

__device__ inline short rounded(float dual) { return __float2int_rn(bounded(dual, -32768, 32767)); }

// Update N voxels of p or q, whose `components` are `area` apart from `stored` on. `steps` is the
// gradient of the extrapolated volume. Returns the sum of the lengths of the volume's own `slopes`.
template <int components, int N>
__device__ inline float ascend(short* stored, Index area, unsigned inside, float sigma, float rho,
                               const Pack<Vector, N>& steps, const Pack<Vector, N>& slopes) {
    auto px = load<N>(stored), py = load<N>(stored + area), pz = load<N>(stored + 2 * area);
    auto pt = components > 3 ? load<N>(stored + 3 * area) : Pack<short, N>{};
    float total = 0;
#pragma unroll
    for (int i = 0; i < N; ++i) {
        if (!(inside >> i & 1)) continue;
        total += sqrtf(squared(slopes[i]));
        const Vector p = {float(px[i]), float(py[i]), float(pz[i]), float(pt[i])}, g = steps[i];
        const Vector moved = {p.x + sigma * g.x, p.y + sigma * g.y,
                              p.z + sigma * g.z, p.t + sigma * g.t};
        const float shrink = fminf(1, DUAL_UNIT * rsqrtf(squared(moved)));
        px[i] = rounded(p.x + rho * (shrink * moved.x - p.x));
        py[i] = rounded(p.y + rho * (shrink * moved.y - p.y));
        pz[i] = rounded(p.z + rho * (shrink * moved.z - p.z));
        pt[i] = rounded(p.t + rho * (shrink * moved.t - p.t));
    }
    store(stored, px), store(stored + area, py), store(stored + 2 * area, pz);
    if (components > 3) store(stored + 3 * area, pt);
    return total;
}

// `held_rows` are those of the volumes, which may have one more than `dual`.
struct GradientDualStep {
    const float *volume, *extrapolated, *time_differences;
    const int* warped;
    short* dual;
    float sigma, unit, change_sigma, change_unit, rho, time_scale;  // σ, σ′ are in `dual`'s units
    Index held_rows, frames, components, width;

    template <int N>
    __device__ float apply(Index row, int y, int x) const {
        const unsigned inside = disc_bits<N + 1>(width, y, x);
        const unsigned has_below = disc_bits<N>(width, y + 1, x);
        // Where the next voxel is outside, a voxel is its own neighbour.
        const int right = inside >> N ? N : 0, down = has_below ? width : 0;
        const Index area = width * width, deeper = row + 1 < held_rows ? frames * area : 0;
        // ∇ₛ of the N voxels at `f`. The time components are left as the voxels' values.
        const auto in_space = [&](const float* f) {
            const auto here = load<N>(f), below = load<N>(f + down), next = load<N>(f + deeper);
            const float beyond = f[right];
            Pack<Vector, N> found;
#pragma unroll
            for (int i = 0; i < N; ++i) {
                const float beside = i + 1 < N ? here[(i + 1) % N] : beyond;
                found[i] = {inside >> (i + 1) & 1 ? beside - here[i] : 0,
                            has_below >> i & 1 ? below[i] - here[i] : 0, next[i] - here[i],
                            here[i]};
            }
            return found;
        };
        float total = 0;
#pragma unroll 1
        for (int frame = 0; frame < frames; ++frame) {
            const Index image = row * frames + frame;
            const Index voxel = image * area + y * width + x, later = frame + 1 < frames ? area : 0;
            const bool is_warped = warped[frame];
            // Where D is taken from: the change itself if it is warped, or else the next frame.
            const auto ahead = [&](const float* values) {
                return is_warped ? time_differences + voxel : values + voxel + later;
            };
            const auto gradient = [&](const float* values) {
                auto found = in_space(values + voxel);
                const auto then = load<N>(ahead(values));
#pragma unroll
                for (int i = 0; i < N; ++i)
                    found[i].t = time_scale * (is_warped ? then[i] : then[i] - found[i].t);
                return found;
            };
            const auto gradient_of_change = [&](const float* values) {
                auto found = in_space(ahead(values));
                const auto now = is_warped ? Pack<Vector, N>{} : in_space(values + voxel);
#pragma unroll
                for (int i = 0; i < N; ++i)
                    found[i] = {found[i].x - now[i].x, found[i].y - now[i].y,
                                found[i].z - now[i].z};
                return found;
            };
            short* p = dual + voxel + (components - 1) * image * area;
            total += unit * ascend<4>(p, area, inside, sigma, rho, gradient(extrapolated),
                                      gradient(volume));
            if (components == GRADIENT_COMPONENTS || !later) continue;
            total += change_unit * ascend<3>(p + GRADIENT_COMPONENTS * area, area, inside,
                                             change_sigma, rho, gradient_of_change(extrapolated),
                                             gradient_of_change(volume));
        }
        return DUAL_UNIT * total;
    }
};

KERNEL update_gradient_dual(const float* __restrict__ volume,
                            const float* __restrict__ extrapolated,
                            const float* __restrict__ time_differences,
                            const int* __restrict__ warped, short* __restrict__ dual,
                            float* __restrict__ sums, float sigma, float unit, float change_sigma,
                            float change_unit, float rho, float time_scale, Index held_rows,
                            Index frames, Index components, Index width, Index threads,
                            Index rows) {
    const GradientDualStep step = {volume, extrapolated, time_differences, warped, dual,
                                   sigma, unit, change_sigma, change_unit, rho, time_scale,
                                   held_rows, frames, components, width};
    const Task mine = task(rows);
    sums[mine.item * threads + mine.thread] = sum_over_pixels(step, mine, threads);
}

// p and any q, as the adjoints read them. `above` has so many `rows_above` the first: 0 or 1.
struct Duals {
    const short *above, *values;
    float unit, change_unit, time_scale;
    Index rows_above, frames, components, width;

    __device__ const short* at(Index row, int frame, int component, int y, int x) const {
        const Index plane = (row * frames + frame) * components + component;
        return values + plane * (width * width) + (y * int(width) + x);
    }

    // ∇ₛᵀ of the three components from the `first` on, by backward differences. A dual is 0
    // wherever its gradient leaves the volume, so only the first voxel along each axis is special.
    template <int N>
    __device__ Pack<int, N> minus_divergence(Index row, int frame, int first, int y, int x) const {
        const Index area = width * width;
        const Pack<short, N> none = {};
        const short* p = at(row, frame, first, y, x);
        const auto px = load<N>(p), py = load<N>(p + area), pz = load<N>(p + 2 * area);
        const short left = x ? p[-1] : 0;
        const auto upper = y ? load<N>(p + area - width) : none;
        const short* before = row ? p - components * frames * area : above + (p - values);
        const auto higher = row || rows_above ? load<N>(before + 2 * area) : none;
        Pack<int, N> found;
#pragma unroll
        for (int i = 0; i < N; ++i)
            found[i] = (i ? px[(i + N - 1) % N] : left) - px[i] + upper[i] - py[i] +
                       higher[i] - pz[i];
        return found;
    }

    // What Dᵀ is applied to, as in `Device.extract_time_dual`.
    template <int N>
    __device__ Pack<float, N> in_time(Index row, int frame, int y, int x) const {
        const auto pt = load<N>(at(row, frame, 3, y, x));
        const auto of_q = components > GRADIENT_COMPONENTS
                              ? minus_divergence<N>(row, frame, GRADIENT_COMPONENTS, y, x)
                              : Pack<int, N>{};
        Pack<float, N> found;
#pragma unroll
        for (int i = 0; i < N; ++i) found[i] = unit * time_scale * pt[i] + change_unit * of_q[i];
        return found;
    }
};

struct TimeDualStep : Duals {
    const int* warped;
    float* out;

    template <int N>
    __device__ float apply(Index row, int y, int x) const {
#pragma unroll 2
        for (int frame = 0; frame < frames; ++frame)
            if (warped[frame])
                store(out + ((row * frames + frame) * width + y) * width + x,
                      in_time<N>(row, frame, y, x));
        return 0;
    }
};

KERNEL extract_time_dual(const int* __restrict__ warped, float* __restrict__ out,
                         const short* __restrict__ dual_above, const short* __restrict__ dual,
                         float unit, float change_unit, float time_scale, Index rows_above,
                         Index frames, Index components, Index width, Index threads, Index rows) {
    const Duals duals = {dual_above, dual, unit, change_unit, time_scale,
                         rows_above, frames, components, width};
    sum_over_pixels(TimeDualStep{duals, warped, out}, task(rows), threads);
}

struct VolumeStep : Duals {
    float *volume, *extrapolated;
    const int* warped;
    float tau, rho;

    template <int N>
    __device__ float apply(Index row, int y, int x) const {
        const unsigned inside = disc_bits<N>(width, y, x);
        Pack<float, N> earlier = {};  // `in_time` of the frame before
        float total = 0;
#pragma unroll 1
        for (int frame = 0; frame < frames; ++frame) {
            const Index voxel = ((row * frames + frame) * width + y) * width + x;
            const auto in_space = minus_divergence<N>(row, frame, 0, y, x);
            const auto now = warped[frame] ? Pack<float, N>{} : in_time<N>(row, frame, y, x);
            auto f = load<N>(volume + voxel), slope = load<N>(extrapolated + voxel);
#pragma unroll
            for (int i = 0; i < N; ++i) {
                if (!(inside >> i & 1)) continue;
                const float update = -tau * (slope[i] + unit * in_space[i] + earlier[i] - now[i]);
                slope[i] = f[i] + 2 * update;
                f[i] += rho * update;
                total += update * update;
            }
            store(extrapolated + voxel, slope), store(volume + voxel, f);
            earlier = now;
        }
        return total;
    }
};

KERNEL update_volume(float* __restrict__ volume, float* __restrict__ extrapolated,
                     const int* __restrict__ warped, float* __restrict__ sums, float tau, float rho,
                     const short* __restrict__ dual_above, const short* __restrict__ dual,
                     float unit, float change_unit, float time_scale, Index rows_above,
                     Index frames, Index components, Index width, Index threads, Index rows) {
    const Duals duals = {dual_above, dual, unit, change_unit, time_scale,
                         rows_above, frames, components, width};
    const VolumeStep step = {duals, volume, extrapolated, warped, tau, rho};
    const Task mine = task(rows);
    sums[mine.item * threads + mine.thread] = sum_over_pixels(step, mine, threads);
}

// A thread for each value.
KERNEL scale_spectra(const float* __restrict__ spectra, const float* __restrict__ by_view,
                     const float* __restrict__ by_frequency, float* __restrict__ out, Index rows,
                     Index views, Index period) {
    const Index at = thread_index(), line = at / period;
    if (line >= rows * views) return;
    out[at] = by_view[line % views] * by_frequency[at % period] * spectra[at];
}

KERNEL add(float* __restrict__ values, const float* __restrict__ other, Index count) {
    const Index at = thread_index();
    if (at < count) values[at] += other[at];
}

KERNEL add_back_residual(float* __restrict__ measured, float* __restrict__ residual, float gain,
                         Index count) {
    const Index at = thread_index();
    if (at >= count) return;
    const float added = gain * residual[at];
    measured[at] -= added, residual[at] += added;
}

// A step of `Device.reduce_sums`, which leaves `threads` sums in each of the `lines` of `count`.
// Thread i adds up every `threads`th of the `left` values from the ith on, in place of the ith.
KERNEL sum_strided(float* __restrict__ sums, Index count, Index left, Index threads, Index lines) {
    const auto [line, thread] = task(lines);
    float* first = sums + line * count;
    double total = 0;
#pragma unroll 8
    for (int i = thread; i < left; i += threads) total += first[i];
    first[thread] = total;
}

// The last step: a thread for each line of `sums` (3, `rows`, `count`) adds up its first
// `threads` values. Each of the three totals may have fewer rows.
KERNEL reduce_sums(const float* __restrict__ sums, float* __restrict__ first,
                   float* __restrict__ second, float* __restrict__ third, Index first_rows,
                   Index second_rows, Index third_rows, Index rows, Index count, Index threads) {
    const auto [kind, row] = divided(thread_index(), rows);
    if (kind > 2 || row >= (kind == 0 ? first_rows : kind == 1 ? second_rows : third_rows)) return;
    double total = 0;
#pragma unroll 8
    for (int i = 0; i < threads; i += 4) {
        const auto some = load<4>(sums + (kind * rows + row) * count + i);
        total += double(some[0]) + some[1] + some[2] + some[3];
    }
    (kind == 0 ? first : kind == 1 ? second : third)[row] = total;
}

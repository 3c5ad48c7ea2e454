// A GPU's `blur`, `sum_moments` and `relax`, as `FlowKernels` specifies them.

// A thread for each value, which is blurred along an axis of `length` values `stride` apart.
KERNEL blur(const float* __restrict__ source, float* __restrict__ out,
            const float* __restrict__ taps, Index reach, Index zero_padded, Index length,
            Index stride, Index count) {
    const Index at = thread_index();
    if (at >= count) return;
    const int place = at / stride % length, last = length - 1;
    const int before = place < reach ? place : reach;
    const int after = last - place < reach ? last - place : reach;
    // The taps past either end are kept out of the main loop, so that its loads overlap.
    const float *value = source + at - before * stride, *tap = taps;
    float sum = 0;
    for (; tap < taps + reach - before; ++tap) sum += zero_padded ? 0 : *tap * *value;
#pragma unroll 4
    for (int i = 0; i <= before + after; ++i, ++tap, value += stride) sum += *tap * *value;
    for (; tap <= taps + 2 * reach; ++tap) sum += zero_padded ? 0 : *tap * value[-stride];
    out[at] = sum;
}

// A thread for each node of each pair. Consecutive threads sum adjoining boxes of voxels, so
// together they use whole cache lines.
KERNEL sum_moments(const float* __restrict__ pairs, const int* __restrict__ disc,
                   float* __restrict__ sums, float gain, float inverse_scale, Index pair_count,
                   Index rows, Index images, Index width) {
    const Index across = node_count(width), nodes = node_count(rows) * across * across;
    const Index pair = thread_index() / nodes, node = thread_index() % nodes, area = width * width;
    if (pair >= pair_count) return;
    const auto box = [](Index number, Index end, Index low, Index high) {
        return clamped(SPACING * number + end * (SPACING / 2), low, high);
    };
    const Index k = node / across / across, j = node / across % across, i = node % across;
    float totals[MOMENTS] = {};
    for (Index row = box(k, -1, 0, rows); row < box(k, 1, 0, rows); ++row) {
        const Index above = row ? images * area : 0, below = row + 1 < rows ? images * area : 0;
        const float per_row = above && below ? gain / 2 : gain;
        for (Index y = box(j, -1, 1, width - 1); y < box(j, 1, 1, width - 1); ++y) {
            const Index rim = disc[y] ? disc[y] : 1;
            for (Index x = box(i, -1, rim, width - rim); x < box(i, 1, rim, width - rim); ++x) {
                const float* mean = pairs + (row * images + 2 * pair) * area + y * width + x;
                const float m = gain * *mean, d = gain * mean[area];
                const float gz = per_row * (mean[below] - mean[-above]);
                const float gy = gain / 2 * (mean[width] - mean[-width]);
                const float gx = gain / 2 * (mean[1] - mean[-1]);
                const float scaled = inverse_scale * d, weight = rsqrtf(1 + scaled * scaled);
                const float terms[MOMENTS] = {gz * gz, gz * gy, gz * gx, gy * gy, gy * gx,
                                              gx * gx, gz * d,  gy * d,  gx * d,  m * m,
                                              m,       m * d,   1,       d,       d * d};
#pragma unroll
                for (int moment = 0; moment < MOMENTS; ++moment)
                    totals[moment] += weight * terms[moment];
            }
        }
    }
    const float per_voxel = 1.0f / (SPACING * SPACING * clamped(rows, 1, SPACING));
#pragma unroll
    for (int moment = 0; moment < MOMENTS; ++moment)
        sums[(pair * MOMENTS + moment) * nodes + node] = per_voxel * totals[moment];
}

// Half a red-black sweep, with a thread for every other node of each line. A thread reads only its
// own node and those of the other colour, so there is no race.
KERNEL relax(float* nodes, const float* __restrict__ system, Index span, Index parity, float factor,
             Index intervals, Index depth, Index across) {
    constexpr Index COMPONENTS = 4, EQUATIONS = MOMENTS;
    const Index half = (across + 1) / 2, line = thread_index() / half;
    const Index t = line / across / depth, k = line / across % depth, j = line % across;
    const Index i = 2 * (thread_index() % half) + (parity + t + k + j) % 2;
    if (t >= intervals || i >= across) return;
    const Index count = depth * across * across, node = (k * across + j) * across + i;
    float* own = nodes + t * COMPONENTS * count + node;
    const float* equations = system + t * EQUATIONS * count + node;

    // The matrix is (a b c; b d e; c e f), and the right side (z, y, x).
    float a = 0, b = 0, c = 0, d = 0, e = 0, f = 0, z = 0, y = 0, x = 0;
    for (Index pair = t < span ? 0 : t - span + 1; pair <= t && pair + span <= intervals; ++pair) {
        const float* terms = equations + (pair - t) * EQUATIONS * count;
        const float zz = terms[0], zy = terms[count], zx = terms[2 * count];
        const float yy = terms[3 * count], yx = terms[4 * count], xx = terms[5 * count];
        a += zz, b += zy, c += zx, d += yy, e += yx, f += xx;
        z += terms[RIGHT_SIDE * count], y += terms[(RIGHT_SIDE + 1) * count];
        x += terms[(RIGHT_SIDE + 2) * count];
        if (span == 2) {  // the pair's other interval is fixed, and goes to the right side
            const float* other = own + (pair < t ? -1 : 1) * COMPONENTS * count;
            const float vz = other[0], vy = other[count], vx = other[2 * count];
            z -= zz * vz + zy * vy + zx * vx;
            y -= zy * vz + yy * vy + yx * vx;
            x -= zx * vz + yx * vy + xx * vx;
        }
    }
    float diagonal = equations[AT_REST_PRIOR * count];
    const auto add_neighbour = [&](float weight, const float* neighbour) {
        diagonal += weight;
        z += weight * neighbour[0], y += weight * neighbour[count];
        x += weight * neighbour[2 * count];
    };
    // `axis` is 0 to 3 for time, z, y and x. A link's weight is stored at the earlier of its nodes.
    const auto add_axis = [&](Index axis, Index place, Index length, Index step) {
        const float* weight = equations + (NEIGHBOUR_WEIGHTS + axis) * count;
        const Index node_step = axis ? step : COMPONENTS * step;
        if (place + 1 < length) add_neighbour(*weight, own + node_step);
        if (place) add_neighbour(weight[axis ? -step : -EQUATIONS * step], own - node_step);
    };
    add_axis(0, t, intervals, count);
    add_axis(1, k, depth, across * across);
    add_axis(2, j, across, across);
    add_axis(3, i, across, 1);
    a += diagonal, d += diagonal, f += diagonal;

    // Cramer's rule.
    const float zz = d * f - e * e, zy = c * e - b * f, zx = b * e - c * d;
    const float yy = a * f - c * c, yx = b * c - a * e, xx = a * d - b * b;
    const float inverse = 1 / (a * zz + b * zy + c * zx);
    own[0] += factor * (inverse * (zz * z + zy * y + zx * x) - own[0]);
    own[count] += factor * (inverse * (zy * z + yy * y + yx * x) - own[count]);
    own[2 * count] += factor * (inverse * (zx * z + yx * y + xx * x) - own[2 * count]);
}

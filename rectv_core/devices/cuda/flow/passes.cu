// One cell's share of a pass of `warping.cu`, of its adjoint, and of the mixing of the two frames.

// The line's value at `shift` voxels from `here`, by Catmull-Rom interpolation.
template <int axis>
__device__ inline float shifted(const Line<axis, const float>& line, int here, float shift) {
    const float whole = floorf(shift), t = shift - whole, bend = t * (t - 1) / 2;
    const float beyond = bend * t, behind = bend - beyond, ahead = t + behind - 2 * beyond;
    const float weights[] = {behind, 1 - ahead - bend, ahead, beyond};
    float sum = 0;
#pragma unroll
    for (int tap = 0; tap < 4; ++tap) {
        const int place = here + int(whole) - 1 + tap;
        sum += weights[tap] * (axis == Z ? line.values[line.held.nearest(place) * line.stride]
                                         : line[place]);
    }
    return sum;
}

// Both frames' values in the cell that begins at `voxel`, after their pass along z or y.
template <int axis>
__device__ inline CellPair pass_along(const Warp& warp, const LinePair<axis, const float>& lines,
                                      Voxel voxel) {
    const Cell motion = field_in_cell<axis>(warp, axis, voxel);
    const float phase = warp.entry.phase;
    CellPair found;
#pragma unroll
    for (int i = 0; i < SPACING; ++i) {
        const int here = index_along<axis>(voxel) + i;
        found.earlier[i] = shifted(lines.earlier, here, -phase * motion[i]);
        found.later[i] = shifted(lines.later, here, (1 - phase) * motion[i]);
    }
    return found;
}

// The weight that `shifted` gives a tap at any distance, in voxels. It is the cubic for distances
// up to 2, plus a correction for those up to 1, since that takes no branch.
__device__ inline float catmull_rom(float distance) {
    const float far = __saturatef(1 - fabsf(distance) / 2), near = __saturatef(1 - fabsf(distance));
    return far * far * (4 * far - 2) + near * near * (1 - 2 * near);
}

// Add to the `sums` of the cell at `here` what the line's cell at `source` gives them, in the
// adjoint of `shifted`. The shift goes from `start` at that cell's node to `end` at the next.
template <int axis>
__device__ inline void add_from_cell(Cell& sums, int here, const Line<axis, const float>& line,
                                     int source, float start, float end) {
    // Where each voxel reads, and where the first and last row are, all counted from `here`.
    const int first_row = -here, last_row = line.held.stop - 1 - here;
    Cell reads;
#pragma unroll
    for (int i = 0; i < SPACING; ++i) {
        reads[i] = (source - here + i) + between(start, end, i);
        if (axis == Z) reads[i] = bounded(reads[i], first_row - 1, last_row + 1);
    }
    // The shift is linear in a cell, so its two ends tell whether any tap comes near.
    const auto misses = [](float low, float high) { return high <= -2 || low >= SPACING + 1; };
    const float one = reads[0], other = reads[SPACING - 1];
    if (misses(fminf(one, other), fmaxf(one, other))) return;
    const Cell values = line.cell(source);
#pragma unroll
    for (int i = 0; i < SPACING; ++i) {
        if (misses(reads[i], reads[i])) continue;
#pragma unroll
        for (int j = 0; j < SPACING; ++j) sums[j] += catmull_rom(reads[i] - j) * values[i];
    }
    if (axis != Z || (first_row < 0 && last_row >= SPACING)) return;
    // The first and the last row also stand for the taps that lie past them.
    const auto at_tap = [&](float place) {
        float sum = 0;
#pragma unroll
        for (int i = 0; i < SPACING; ++i) sum += catmull_rom(reads[i] - place) * values[i];
        return sum;
    };
#pragma unroll
    for (int j = 0; j < SPACING; ++j) {
        if (j == first_row) sums[j] += at_tap(j - 1) + at_tap(j - 2);
        if (j == last_row) sums[j] += at_tap(j + 1) + at_tap(j + 2);
    }
}

// The adjoint of a pass along the axis, in the cell that begins at `voxel`.
template <int axis>
__device__ inline CellPair pass_adjoint(const Warp& warp, const LinePair<axis, const float>& lines,
                                        Voxel voxel) {
    const FieldLine<axis> field(warp, axis, voxel);
    const int origin = axis == Z ? warp.top : 0;
    const int here = index_along<axis>(voxel), reach = warp.entry.reach[axis];
    const Range held = lines.earlier.held;
    const int low = unsigned(origin + held.nearest(here - reach)) / SPACING;
    const int high = unsigned(origin + held.nearest(here + SPACING - 1 + reach)) / SPACING;
    const float back = -warp.entry.phase, on = 1 - warp.entry.phase;
    CellPair sums = {};
    float start = field.at_node(low);
#pragma unroll 1
    for (int node = low; node <= high; ++node) {
        const float end = field.at_node(node + 1);
        const int source = node * SPACING - origin;
        add_from_cell(sums.earlier, here, lines.earlier, source, back * start, back * end);
        add_from_cell(sums.later, here, lines.later, source, on * start, on * end);
        start = end;
    }
    return sums;
}

// The later frame's weight in the instant, and the factor of the change, in a cell along y.
struct MixingFactors {
    Cell later, factor;
};

__device__ inline MixingFactors mixing_factors(const Warp& warp, Voxel voxel, bool weighted) {
    const float phase = warp.entry.phase;
    const Cell weight = weighted ? field_in_cell<Y>(warp, TEMPORAL_TV_WEIGHT, voxel) : Cell{};
    MixingFactors found;
#pragma unroll
    for (int i = 0; i < SPACING; ++i)
        found.later[i] = phase, found.factor[i] = weighted ? weight[i] : 1;
    // Far from the slab's ends, all material is visible in both frames.
    const int row = warp.top + voxel.row, reach = warp.entry.reach[Z];
    if (reach <= row && row + reach < warp.height) return found;
    const Cell axial = field_in_cell<Y>(warp, Z, voxel);
    const auto visibility = [&](float shift) {
        return __saturatef(fminf((row + 1) + shift, (warp.height - row) - shift));
    };
#pragma unroll
    for (int i = 0; i < SPACING; ++i) {
        const float first = visibility(-phase * axial[i]);
        const float second = visibility((1 - phase) * axial[i]);
        const float earlier = (1 - phase) * fmaxf(first, 0.01f);
        const float later = phase * fmaxf(second, 0.01f);
        found.later[i] = later / (earlier + later), found.factor[i] *= fminf(first, second);
    }
    return found;
}

// The line along y of a warp's instant or change. It holds nothing if that output is left out.
template <typename T>
__device__ inline Line<Y, T> output_line(T* array, int image, int images, int width, Voxel voxel,
                                         Range held) {
    return {array, image, images, width, voxel, images && image >= 0 ? held : Range{0, 0}};
}

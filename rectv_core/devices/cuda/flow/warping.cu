// A GPU's kernels that warp two key frames along the flow, and their adjoints, as `Warper`
// specifies them. A *warp* here is always such a resampling, and never a group of 32 threads.
//
// A pass shifts along one axis, by reading four cubic taps. Its adjoint would scatter to four
// voxels, which takes atomics. Instead each voxel gathers from all those whose taps land on it.
//
// Arithmetic limits these kernels before the memory does, so a thread shares what it can. It has
// one *cell* of both frames: the voxels along an axis from one node of the flow up to the next.
// It takes that cell through each warp of the `table` in turn.
//
// Between passes, warp w keeps its two frames as images 2w and 2w + 1 of `after_z` or `after_y`.

// The axes, which are also the first components of a node.
constexpr int Z = 0, Y = 1, X = 2, TEMPORAL_TV_WEIGHT = 3;

struct Voxel {
    int row, y, x;
};

// A value for each voxel of a cell, and the same in both frames.
using Cell = Pack<float, SPACING>;

struct CellPair {
    Cell earlier, later;
};

// A row of `Warps.table`.
struct Entry {
    float first, second, field, instant, change, reach[3], phase;
};

// The arrays have `rows` rows, from row `top` of a slab of `height`. The nodes are the slab's.
struct Warp {
    const float* nodes;
    int top, rows, height, width, across, depth;
    Entry entry;

    __device__ Warp(const float* table, int number, const float* fields, int top, int rows,
                    int height, int width)
        : top(top), rows(rows), height(height), width(width), across(node_count(width)),
          depth(node_count(height)), entry(reinterpret_cast<const Entry*>(table)[number]) {
        nodes = fields + Index(int(entry.field)) * 4 * depth * across * across;
    }

    __device__ bool has_z_pass() const { return entry.reach[Z] > 0; }
};

// The first voxel of a thread's cell along the axis. The launch's `items` are the rows, or the
// cells along z. Those follow the slab's nodes, so the first may begin above the array.
template <int axis>
__device__ inline Voxel cell_of_thread(unsigned top, unsigned width, Index items) {
    const auto [item, thread] = task(items);
    const auto [y, x] = divided(thread, axis == X ? (width + SPACING - 1) / SPACING : width);
    return {axis == Z ? SPACING * item - int(top % SPACING) : item, axis == Y ? SPACING * y : y,
            axis == X ? SPACING * x : x};
}

template <int axis>
__device__ inline int index_along(Voxel voxel) {
    return axis == Z ? voxel.row : axis == Y ? voxel.y : voxel.x;
}

// The pixels of line y that are in the disc. By symmetry, it also gives those of a column.
__device__ inline Range chord(const int* disc, int width, int y) {
    return {disc[y], width - disc[y]};
}

// The voxels along an axis through `voxel`, in one `image` of an array that has so many `images` in
// each row. Only those in `held` are read or written, and the others count as 0.
template <int axis, typename T>
struct Line {
    T* values;
    Index stride;
    Range held;

    __device__ Line(T* array, int image, int images, int width, Voxel voxel, Range held)
        : stride(axis == Z ? Index(images) * (width * width) : axis == Y ? width : 1), held(held) {
        const int pixel = (axis == Y ? 0 : voxel.y * width) + (axis == X ? 0 : voxel.x);
        const int row = axis == Z ? 0 : voxel.row;
        values = array + Index(row * images + image) * (width * width) + pixel;
    }

    __device__ float operator[](int place) const {
        return held.has(place) ? values[place * stride] : 0;
    }

    // Whether the cell from `first` on can be loaded or stored in one piece.
    __device__ bool is_packed(int first) const {
        return axis == X && held.has(first) && held.has(first + SPACING - 1) &&
               reinterpret_cast<Index>(values) % sizeof(Cell) == 0;
    }

    __device__ Cell cell(int first) const {
        if (is_packed(first)) return load<SPACING>(values + first);
        Cell found;
#pragma unroll
        for (int i = 0; i < SPACING; ++i) found[i] = (*this)[first + i];
        return found;
    }

    __device__ void put(int first, Cell given) const {
        if (is_packed(first)) return store(values + first, given);
#pragma unroll
        for (int i = 0; i < SPACING; ++i)
            if (held.has(first + i)) values[(first + i) * stride] = given[i];
    }
};

// The same line in the earlier and the later frame of a warp.
template <int axis, typename T>
struct LinePair {
    Line<axis, T> earlier, later;

    __device__ void put(int first, CellPair given) const {
        earlier.put(first, given.earlier), later.put(first, given.later);
    }

    __device__ void add(int first, CellPair given) const {
        const CellPair before = {earlier.cell(first), later.cell(first)};
#pragma unroll
        for (int i = 0; i < SPACING; ++i)
            given.earlier[i] += before.earlier[i], given.later[i] += before.later[i];
        put(first, given);
    }
};

// A warp's lines in the `volume`, of so many `frames`.
template <int axis, typename T>
__device__ inline LinePair<axis, T> in_volume(T* volume, int frames, const Warp& warp, Voxel voxel,
                                              Range held) {
    return {{volume, int(warp.entry.first), frames, warp.width, voxel, held},
            {volume, int(warp.entry.second), frames, warp.width, voxel, held}};
}

// The lines of warp w, of `count`, in an array that is kept between two passes.
template <int axis, typename T>
__device__ inline LinePair<axis, T> between_passes(T* array, int w, int count, int width,
                                                   Voxel voxel, Range held) {
    return {{array, 2 * w, 2 * count, width, voxel, held},
            {array, 2 * w + 1, 2 * count, width, voxel, held}};
}

// Linear interpolation between two nodes, at the index of a voxel that lies between them.
__device__ inline float between(float first, float second, unsigned voxel) {
    return first + float(voxel % SPACING) / SPACING * (second - first);
}

// One component of the field, on the line through a voxel along an axis.
template <int axis>
struct FieldLine {
    const float* nodes;
    unsigned last, stride, inner, inner_step, outer, outer_step;

    __device__ FieldLine(const Warp& warp, int component, Voxel voxel) {
        const unsigned across = warp.across, plane = across * across;
        const unsigned inner_stride = axis == X ? across : 1;
        const unsigned outer_stride = axis == Z ? across : plane;
        last = (axis == Z ? warp.depth : across) - 1;
        stride = axis == Z ? plane : axis == Y ? across : 1;
        inner = axis == X ? voxel.y : voxel.x, outer = axis == Z ? voxel.y : warp.top + voxel.row;
        nodes = warp.nodes + Index(component * warp.depth) * plane +
                (inner / SPACING * inner_stride + outer / SPACING * outer_stride);
        // A voxel on a node does not look at the next, which may not exist.
        inner_step = inner % SPACING ? inner_stride : 0;
        outer_step = outer % SPACING ? outer_stride : 0;
    }

    // The value at a node of the slab. The last one stands for any after it.
    __device__ float at_node(unsigned node) const {
        const unsigned one = (node < last ? node : last) * stride, other = one + outer_step;
        return between(between(nodes[one], nodes[one + inner_step], inner),
                       between(nodes[other], nodes[other + inner_step], inner), outer);
    }
};

// One component of the field, in the cell that begins at `voxel`.
template <int axis>
__device__ inline Cell field_in_cell(const Warp& warp, int component, Voxel voxel) {
    const FieldLine<axis> line(warp, component, voxel);
    const unsigned node = unsigned(index_along<axis>(voxel) + (axis == Z ? warp.top : 0)) / SPACING;
    const float start = line.at_node(node), end = line.at_node(node + 1);
    Cell found;
#pragma unroll
    for (int i = 0; i < SPACING; ++i) found[i] = between(start, end, i);
    return found;
}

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

// The pass along z, for the warps that have one.
KERNEL shift_z(const float* __restrict__ volume, Index frames, float* __restrict__ after_z,
               const float* __restrict__ table, Index count, const float* __restrict__ nodes,
               const int* __restrict__ disc, Index top, Index rows, Index height, Index width,
               Index items) {
    const Voxel voxel = cell_of_thread<Z>(top, width, items);
    if (!in_disc(disc, width, voxel.y, voxel.x)) return;
    const Range all = {0, int(rows)};
    for (int w = 0; w < count; ++w) {
        const Warp warp(table, w, nodes, top, rows, height, width);
        if (!warp.has_z_pass()) continue;
        const auto lines = in_volume<Z>(volume, frames, warp, voxel, all);
        const CellPair both = pass_along(warp, lines, voxel);
        between_passes<Z>(after_z, w, count, width, voxel, all).put(voxel.row, both);
    }
}

// The pass along y. It also writes the corners, which the pass along x may read.
KERNEL shift_y(const float* __restrict__ volume, Index frames, const float* __restrict__ after_z,
               float* __restrict__ after_y, const float* __restrict__ table, Index count,
               const float* __restrict__ nodes, const int* __restrict__ disc, Index top, Index rows,
               Index height, Index width, Index items) {
    const Voxel voxel = cell_of_thread<Y>(top, width, items);
    if (voxel.y >= width) return;
    const Range inside = chord(disc, width, voxel.x), all = {0, int(width)};
    for (int w = 0; w < count; ++w) {
        const Warp warp(table, w, nodes, top, rows, height, width);
        const auto lines = warp.has_z_pass()
                               ? between_passes<Y>(after_z, w, count, width, voxel, inside)
                               : in_volume<Y>(volume, frames, warp, voxel, inside);
        const CellPair both = pass_along(warp, lines, voxel);
        between_passes<Y>(after_y, w, count, width, voxel, all).put(voxel.y, both);
    }
}

// The pass along x, and then the instants and the changes. These may be one array, and either is
// left out if it has no images. The cells run along y, so that neighbouring threads read
// neighbouring voxels.
KERNEL shift_x_and_mix(const float* __restrict__ after_y, float* instants, Index instant_images,
                       float* changes, Index change_images, Index weighted,
                       const float* __restrict__ table, Index count,
                       const float* __restrict__ nodes, const int* __restrict__ disc, Index top,
                       Index rows, Index height, Index width, Index items) {
    const Voxel voxel = cell_of_thread<Y>(top, width, items);
    const Range inside = chord(disc, width, voxel.x), all = {0, int(width)};
    if (!inside.overlaps(voxel.y, SPACING)) return;
    const auto put = [&](float* array, int image, int images, Cell values) {
        output_line(array, image, images, width, voxel, inside).put(voxel.y, values);
    };
    for (int w = 0; w < count; ++w) {
        const Warp warp(table, w, nodes, top, rows, height, width);
        const Entry& entry = warp.entry;
        const Cell motion = field_in_cell<Y>(warp, X, voxel);
        const MixingFactors mix = mixing_factors(warp, voxel, weighted && entry.change >= 0);
        Cell instant, change;
#pragma unroll
        for (int i = 0; i < SPACING; ++i) {
            const Voxel own = {voxel.row, all.nearest(voxel.y + i), voxel.x};
            const auto lines = between_passes<X>(after_y, w, count, width, own, all);
            const float earlier = shifted(lines.earlier, own.x, -entry.phase * motion[i]);
            const float later = shifted(lines.later, own.x, (1 - entry.phase) * motion[i]);
            instant[i] = earlier + mix.later[i] * (later - earlier);
            change[i] = mix.factor[i] * (later - earlier);
        }
        put(instants, entry.instant, instant_images, instant);
        put(changes, entry.change, change_images, change);
    }
}

// The adjoint of the mixing in `shift_x_and_mix`, without its pass along x.
KERNEL mix_adjoint(float* __restrict__ after_z, const float* instants, Index instant_images,
                   const float* changes, Index change_images, Index weighted,
                   const float* __restrict__ table, Index count, const float* __restrict__ nodes,
                   const int* __restrict__ disc, Index top, Index rows, Index height, Index width,
                   Index items) {
    const Voxel voxel = cell_of_thread<Y>(top, width, items);
    const Range inside = chord(disc, width, voxel.x);
    if (!inside.overlaps(voxel.y, SPACING)) return;
    const auto given = [&](const float* array, int image, int images) {
        return output_line(array, image, images, width, voxel, inside).cell(voxel.y);
    };
    for (int w = 0; w < count; ++w) {
        const Warp warp(table, w, nodes, top, rows, height, width);
        const Entry& entry = warp.entry;
        const Cell instant = given(instants, entry.instant, instant_images);
        const Cell change = given(changes, entry.change, change_images);
        const MixingFactors mix = mixing_factors(warp, voxel, weighted && entry.change >= 0);
        CellPair both;
#pragma unroll
        for (int i = 0; i < SPACING; ++i) {
            both.later[i] = mix.later[i] * instant[i] + mix.factor[i] * change[i];
            both.earlier[i] = instant[i] - both.later[i];
        }
        between_passes<Y>(after_z, w, count, width, voxel, inside).put(voxel.y, both);
    }
}

// The adjoint of the pass along x. Its input is what `mix_adjoint` has left in `after_z`.
KERNEL shift_x_adjoint(const float* __restrict__ after_z, float* __restrict__ after_y,
                       const float* __restrict__ table, Index count,
                       const float* __restrict__ nodes, const int* __restrict__ disc, Index top,
                       Index rows, Index height, Index width, Index items) {
    const Voxel voxel = cell_of_thread<X>(top, width, items);
    if (voxel.y >= width) return;
    const Range inside = chord(disc, width, voxel.y), all = {0, int(width)};
    for (int w = 0; w < count; ++w) {
        const Warp warp(table, w, nodes, top, rows, height, width);
        const CellPair both =
            pass_adjoint(warp, between_passes<X>(after_z, w, count, width, voxel, inside), voxel);
        between_passes<X>(after_y, w, count, width, voxel, all).put(voxel.x, both);
    }
}

// The adjoint of `shift_y`. Warps with no pass along z end here, by adding to `volume`. One thread
// adds to a voxel for all warps, so none race.
KERNEL shift_y_adjoint(float* __restrict__ volume, Index frames, float* __restrict__ after_z,
                       const float* __restrict__ after_y, const float* __restrict__ table,
                       Index count, const float* __restrict__ nodes, const int* __restrict__ disc,
                       Index top, Index rows, Index height, Index width, Index items) {
    const Voxel voxel = cell_of_thread<Y>(top, width, items);
    const Range inside = chord(disc, width, voxel.x), all = {0, int(width)};
    if (!inside.overlaps(voxel.y, SPACING)) return;
    for (int w = 0; w < count; ++w) {
        const Warp warp(table, w, nodes, top, rows, height, width);
        const CellPair both =
            pass_adjoint(warp, between_passes<Y>(after_y, w, count, width, voxel, all), voxel);
        if (warp.has_z_pass())
            between_passes<Y>(after_z, w, count, width, voxel, inside).put(voxel.y, both);
        else
            in_volume<Y>(volume, frames, warp, voxel, inside).add(voxel.y, both);
    }
}

// The adjoint of `shift_z`, which is added to `volume`.
KERNEL shift_z_adjoint(float* __restrict__ volume, Index frames, const float* __restrict__ after_z,
                       const float* __restrict__ table, Index count,
                       const float* __restrict__ nodes, const int* __restrict__ disc, Index top,
                       Index rows, Index height, Index width, Index items) {
    const Voxel voxel = cell_of_thread<Z>(top, width, items);
    if (!in_disc(disc, width, voxel.y, voxel.x)) return;
    const Range all = {0, int(rows)};
    for (int w = 0; w < count; ++w) {
        const Warp warp(table, w, nodes, top, rows, height, width);
        if (!warp.has_z_pass()) continue;
        const CellPair both =
            pass_adjoint(warp, between_passes<Z>(after_z, w, count, width, voxel, all), voxel);
        in_volume<Z>(volume, frames, warp, voxel, all).add(voxel.row, both);
    }
}

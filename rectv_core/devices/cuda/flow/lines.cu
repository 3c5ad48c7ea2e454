// How the kernels of `warping.cu` address a warp's voxels, cells and field, a line at a time.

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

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
// `lines.cu` has the addressing, and `passes.cu` the arithmetic.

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

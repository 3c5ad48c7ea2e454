// Kaiser-Bessel gridding: the kernels between images and the samples on the spokes through their
// spectra. `rectv_core.numerics.projection.gridding` has the method, and radon.py the order.
//
// Lanes 2p and 2p + 1 of a batch are the real and imaginary part of its *pair* p, so that one
// complex FFT serves two images. In `grids` (batch, pair, line, column), the origin pixel and the
// zero frequency are at (0, 0). Spokes run from there into the spectrum's upper half, where y ≤ 0.
//
// A batch is sampled along one set of spokes, whose tables begin at its entry in `sets`:
// `directions` has each spoke's direction, and `ranks` how many spokes come before each direction.
// `steps` has each direction's `Grid.spokes`, and `inverses` their reciprocals, per cell.

constexpr int PAIRS = LANES / 2;
constexpr int OVERHANG = TAPS / 2;  // lines that the interpolation reaches into the lower half
constexpr float PI = 3.14159265f;
// Cells from the interpolation kernel's middle to its sides and corners, and a margin for rounding.
constexpr float SIDE = TAPS * 0.5f + 0.02f, REACH = TAPS * 0.7072f + 0.05f;

// The first cell under the interpolation kernel along one axis, and the weights from there on.
struct Taps {
    int cell;
    const float* weights;
};

// The taps around a fixed-point `position`. `table` is `kernel_table`, with 8 floats a phase.
__device__ inline Taps taps_at(Index position, const float* table) {
    const Index start = position - (Index(TAPS) << (CELL_BITS - 1));
    const int phase = (start >> (CELL_BITS - PHASE_BITS)) & ((1 << PHASE_BITS) - 1);
    return {int(start >> CELL_BITS) + 1, table + 8 * phase};
}

__device__ inline int wrap(int cell, int cells) { return cell < 0 ? cell + cells : cell; }

// The spokes of a set whose samples may reach the cell (y, x): those in a fan around its angle.
// `bins` divides the circle evenly, and counts the directions before each edge, so there is no
// search. The first edge points into the lower half, as far as can be from all spokes.
__device__ inline Range spokes_near(int y, int x, const int* ranks, const int* bins, int cells) {
    const float squared = y * y + x * x, rim = cells / 2.0f + REACH;
    if (y > OVERHANG || squared > rim * rim) return {0, 0};
    int low = 0, high = ANGLE_BINS * cells;
    if (squared > 4 * REACH * REACH) {
        const float angle = atan2f(x, y), turned = angle < 0 ? angle + 2 * PI : angle;
        const float fan = asinf(REACH * rsqrtf(squared)), scale = high / (2 * PI);
        low = scale * (turned - fan), high = scale * (turned + fan) + 1;
    }
    return {ranks[bins[low]], ranks[bins[high]]};
}

// A thread for each cell: the batch's `images`, deapodized and padded with zeros.
KERNEL pad(const float* __restrict__ volume, const int* __restrict__ images,
           const float* __restrict__ deapodization, float2* __restrict__ grids, Index width,
           Index cells, Index batches) {
    const auto [batch, cell] = task(batches);
    const auto [line, column] = divided(cell, cells);
    if (line >= cells) return;
    const int shift = width / 2 - cells;
    const int y = wrap(line + shift, cells), x = wrap(column + shift, cells);
    const bool inside = in_disc(width, y, x);
    const float scale = inside ? deapodization[y] * deapodization[x] : 0;
    const auto pixel = [=](int image) {
        return inside && image >= 0 ? scale * volume[(image * width + y) * width + x] : 0.0f;
    };
    const int* lanes = images + batch * LANES;
    float2* out = grids + batch * PAIRS * cells * cells + cell;
#pragma unroll
    for (int pair = 0; pair < PAIRS; ++pair)
        out[pair * cells * cells] = float2{pixel(lanes[2 * pair]), pixel(lanes[2 * pair + 1])};
}

// A thread for each pixel: the adjoint of `pad`.
KERNEL crop(const float2* __restrict__ grids, const int* __restrict__ images,
            const float* __restrict__ deapodization, float* __restrict__ volume, Index width,
            Index cells, Index batches) {
    const auto [batch, pixel] = task(batches);
    const auto [y, x] = divided(pixel, width);
    if (!in_disc(width, y, x)) return;
    const int cell = wrap(y - width / 2, cells) * cells + wrap(x - width / 2, cells);
    const float scale = deapodization[y] * deapodization[x];
    const int* lanes = images + batch * LANES;
    float2 values[PAIRS];  // all loads are under way before the first store
#pragma unroll
    for (int pair = 0; pair < PAIRS; ++pair)
        values[pair] = grids[(batch * PAIRS + pair) * cells * cells + cell];
#pragma unroll
    for (int pair = 0; pair < PAIRS; ++pair) {
        const float2 value = values[pair];
        const Index real = lanes[2 * pair], imaginary = lanes[2 * pair + 1];
        if (real >= 0) volume[real * width * width + pixel] = scale * value.x;
        if (imaginary >= 0) volume[imaginary * width * width + pixel] = scale * value.y;
    }
}

// `halves` is (batch, y, x, lane), from −`radius` on: the upper half of each image's own spectrum.
// In `grids` a spoke crosses the lines, so a warp on it would use a third of what it loads. Here
// the lanes of a cell are one cache line, which is used whole.
__device__ inline Index half_cell(int batch, int y, int x, int radius) {
    const Index line = Index(batch) * (radius + OVERHANG + 1) + radius + y;
    return (line * 2 * radius + radius + x) * LANES;
}

// Separate the spectrum Z of each pair into those of its two real images, ½ (Z(ξ) + Z*(−ξ)) and
// ½ (Z(ξ) − Z*(−ξ)) / i. Two threads take alternate pairs of each cell of `halves`, and so write
// whole sectors. Cells that no spoke passes are left out.
KERNEL split_pairs(const float2* __restrict__ grids, const int* __restrict__ sets,
                   const int* __restrict__ ranks, const int* __restrict__ bins,
                   float2* __restrict__ halves, Index cells, Index radius, Index batches) {
    const auto [batch, thread] = task(batches);
    const auto [line, column] = divided(thread / 2, 2 * radius);
    const int y = line - radius, x = column - radius;
    const Range near = spokes_near(y, x, ranks + sets[batch], bins, cells);
    if (near.first == near.stop) return;
    const int here = wrap(y, cells) * cells + wrap(x, cells);
    const int opposite = wrap(-y, cells) * cells + wrap(-x, cells);
    float2* out = halves + half_cell(batch, y, x, radius);
#pragma unroll
    for (int turn = 0; turn < PAIRS / 2; ++turn) {
        const int pair = 2 * turn + thread % 2;
        const float2* grid = grids + (batch * PAIRS + pair) * cells * cells;
        const float2 a = grid[here], b = grid[opposite];
        aligned<float4>(out + 2 * pair) =
            float4{(a.x + b.x) / 2, (a.y - b.y) / 2, (a.y + b.y) / 2, (b.x - a.x) / 2};
    }
}

// Interpolate `halves`, with a thread for each pair of `samples` (batch, spoke, lane, frequency).
KERNEL interpolate(const float2* __restrict__ halves, const int* __restrict__ sets,
                   const int* __restrict__ directions, const Index* __restrict__ steps,
                   const float* __restrict__ table, float2* __restrict__ samples, Index spoke_count,
                   Index frequencies, Index pitch, Index radius, Index batches) {
    const auto [batch, thread] = task(batches);
    const auto [spoke, k] = divided(thread / PAIRS, pitch);
    const int direction = spoke < spoke_count ? directions[sets[batch] + spoke] : -1;
    if (direction < 0 || k >= frequencies) return;
    const auto step = load<2>(steps + 2 * direction);
    const Taps top = taps_at((2 * k + 1) * step[0], table);
    const Taps left = taps_at((2 * k + 1) * step[1], table);
    const auto down = load<8>(top.weights), across = load<8>(left.weights);
    const int lane = 2 * (thread % PAIRS);
    const float2* corner = halves + half_cell(batch, top.cell, left.cell, radius) + lane;
    float4 sum = {};
#pragma unroll
    for (int i = 0; i < TAPS; ++i) {
        float4 line = {};
#pragma unroll
        for (int j = 0; j < TAPS; ++j) {
            const float2* cell = corner + (i * 2 * radius + j) * LANES;
            add_times(line, across[j], aligned<const float4>(cell));
        }
        add_times(sum, down[i], line);
    }
    float2* out = samples + ((batch * spoke_count + spoke) * LANES + lane) * pitch + k;
    out[0] = float2{sum.x, sum.y}, out[pitch] = float2{sum.z, sum.w};
}

// For each pair, two complex sums: that of a cell at ξ, and that of the opposite cell at −ξ.
struct Sums {
    float4 pairs[PAIRS];
};

// The spokes of one batch, and their samples from `unmix`: (spoke, pair, frequency), as in `Sums`.
struct Spokes {
    const float4* samples;
    const int *ranks, *directions, *bins;
    const Index* steps;
    const float *inverses, *table;
    int frequencies, pitch;
};

// Add to `sums` every sample that reaches the cell (y, x). If several `helpers` share the cell,
// each takes every so many of the spokes.
//
// Floating-point geometry narrows the search to a fan of spokes, and to a few samples of each. The
// integer arithmetic of `interpolate` then decides, so that the adjoint is exact.
__device__ inline void add_samples_near(Sums& sums, int y, int x, const Spokes& spokes, int cells,
                                        int helper, int helpers) {
    const Range near = spokes_near(y, x, spokes.ranks, spokes.bins, cells);
    for (int spoke = near.first + helper; spoke < near.stop; spoke += helpers) {
        const int direction = spokes.directions[spoke];
        const auto inverse = load<2>(spokes.inverses + 2 * direction);
        const auto step = load<2>(spokes.steps + 2 * direction);
        // In multiples of the first sample's position, of which the kth sample is at 2k + 1.
        const float side_y = copysignf(SIDE, inverse[0]), side_x = copysignf(SIDE, inverse[1]);
        const float enters = fmaxf((y - side_y) * inverse[0], (x - side_x) * inverse[1]);
        const float leaves = fminf((y + side_y) * inverse[0], (x + side_x) * inverse[1]);
        const int first = ceilf(bounded((enters - 1) / 2, 0, spokes.frequencies));
        const int last = floorf(bounded((leaves - 1) / 2, -1, spokes.frequencies - 1));
        const float4* samples = spokes.samples + Index(spoke) * PAIRS * spokes.pitch;
#pragma unroll 1
        for (int k = first; k <= last; ++k) {
            const Taps top = taps_at((2 * k + 1) * step[0], spokes.table);
            const Taps left = taps_at((2 * k + 1) * step[1], spokes.table);
            const unsigned i = y - top.cell, j = x - left.cell;
            if (i >= TAPS || j >= TAPS) continue;
            const float weight = top.weights[i] * left.weights[j];
#pragma unroll
            for (int pair = 0; pair < PAIRS; ++pair)
                add_times(sums.pairs[pair], weight, samples[pair * spokes.pitch + k]);
        }
    }
}

// The sums of a cell and its opposite. The spectrum is periodic, and samples reach over its border,
// so each of the two cells stands for up to four points.
__device__ inline Sums gather(int line, int column, const Spokes& spokes, int cells, int helper,
                              int helpers) {
    Sums sums = {};
#pragma unroll 1
    for (int sign = -1; sign <= 1; sign += 2) {
#pragma unroll
        for (float4& pair : sums.pairs) pair = float4{pair.z, pair.w, pair.x, pair.y};
#pragma unroll 1
        for (int point = 0; point < 4; ++point) {
            const int y = line - (point & 1 ? cells : 0), x = column - (point & 2 ? cells : 0);
            add_samples_near(sums, sign * y, sign * x, spokes, cells, helper, helpers);
        }
    }
    return sums;
}

// Every spoke passes the cells within `center` of zero frequency. So that no thread holds up the
// launch, `CENTER_THREADS` helpers share each of those cells. They leave their `center_sums`
// (batch, helper, pair, cell) for `spread` to add up.
KERNEL spread_center(const float2* __restrict__ samples, const int* __restrict__ sets,
                     const int* __restrict__ ranks, const int* __restrict__ directions,
                     const int* __restrict__ bins, const Index* __restrict__ steps,
                     const float* __restrict__ inverses, const float* __restrict__ table,
                     float2* __restrict__ center_sums, Index spoke_count, Index frequencies,
                     Index pitch, Index cells, Index center, Index batches) {
    const int count = (center + 1) * (2 * center + 1);
    const auto [batch, thread] = task(batches);
    const auto [helper, cell] = divided(thread, count);
    if (helper >= CENTER_THREADS) return;
    const auto [line, across] = divided(cell, 2 * center + 1);
    const Spokes spokes = {&aligned<const float4>(samples + batch * spoke_count * LANES * pitch),
                           ranks + sets[batch], directions + sets[batch], bins, steps, inverses,
                           table, int(frequencies), int(pitch)};
    const Sums sums =
        gather(line, wrap(across - center, cells), spokes, cells, helper, CENTER_THREADS);
    float4* out =
        &aligned<float4>(center_sums) + (batch * CENTER_THREADS + helper) * PAIRS * count + cell;
#pragma unroll
    for (int pair = 0; pair < PAIRS; ++pair) out[pair * count] = sums.pairs[pair];
}

// The adjoint of `split_pairs` and `interpolate`, as a gather: a thread for each cell of lines 0 to
// cells / 2 sums the samples that reach it. It also does the opposite cell, which takes the same
// samples, and all lanes, to search only once. A warp has a tile of 4 lines and 8 columns, which
// few spokes cross, so that its threads share their loads.
KERNEL spread(const float2* __restrict__ samples, const int* __restrict__ sets,
              const int* __restrict__ ranks, const int* __restrict__ directions,
              const int* __restrict__ bins, const Index* __restrict__ steps,
              const float* __restrict__ inverses, const float* __restrict__ table,
              const float2* __restrict__ center_sums, float2* __restrict__ grids, Index spoke_count,
              Index frequencies, Index pitch, Index cells, Index center, Index batches) {
    const auto [batch, thread] = task(batches);
    const auto [band, tile] = divided(thread / 32, (cells + 7) / 8);
    const int line = 4 * band + thread % 32 / 8, column = 8 * tile + thread % 8;
    if (line > cells / 2 || column >= cells) return;
    Sums sums = {};
    const int across = wrap(column + center - cells, cells);
    if (line <= center && across <= 2 * center) {
        const int count = (center + 1) * (2 * center + 1);
        const int cell = line * (2 * center + 1) + across;
        const float4* first =
            &aligned<const float4>(center_sums) + batch * CENTER_THREADS * PAIRS * count + cell;
#pragma unroll 1
        for (int helper = 0; helper < CENTER_THREADS; ++helper)
#pragma unroll
            for (int pair = 0; pair < PAIRS; ++pair)
                add_times(sums.pairs[pair], 1, first[(helper * PAIRS + pair) * count]);
    } else {
        const Spokes spokes = {
            &aligned<const float4>(samples + batch * spoke_count * LANES * pitch),
            ranks + sets[batch], directions + sets[batch], bins, steps, inverses, table,
            int(frequencies), int(pitch)};
        sums = gather(line, column, spokes, cells, 0, 1);
    }
    const int mirror = wrap(-line, cells), opposite = mirror * cells + wrap(-column, cells);
#pragma unroll
    for (int pair = 0; pair < PAIRS; ++pair) {
        const float4 sum = sums.pairs[pair];
        float2* grid = grids + (batch * PAIRS + pair) * cells * cells;
        grid[line * cells + column] = float2{sum.x, sum.y};
        // On a line that is its own mirror image, the opposite cell has a thread of its own.
        if (mirror != line) grid[opposite] = float2{sum.z, sum.w};
    }
}

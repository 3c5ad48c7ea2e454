// Kernels of the stages before and after the iteration: spectra of the views, and output frames.
//
// `lines` is (view, 2 · period), complex: a view, and as many zeros after it.

// A thread for each value of `lines`, of which there may be more than there are views.
KERNEL embed(const float* __restrict__ sinogram, float2* __restrict__ lines, Index line_count,
             Index views, Index period) {
    const Index at = thread_index(), view = at / (2 * period), column = at % (2 * period);
    if (view >= line_count) return;
    lines[at] = {view < views && column < period ? sinogram[view * period + column] : 0.0f, 0.0f};
}

// A thread for each frequency. The response is even, and cuFFT scales in neither direction.
KERNEL filter(float2* __restrict__ lines, const float* __restrict__ response, Index line_count,
              Index period) {
    const Index at = thread_index(), k = at % (2 * period);
    if (at >= line_count * 2 * period) return;
    const float gain = response[k <= period ? k : 2 * period - k] / (2 * period);
    lines[at] = {gain * lines[at].x, gain * lines[at].y};
}

// A thread for each value that the filter has spread beyond its view.
KERNEL cut_off(float2* __restrict__ lines, Index line_count, Index period) {
    const Index at = thread_index(), view = at / period;
    if (view < line_count) lines[at + (view + 1) * period] = {0.0f, 0.0f};
}

// A thread for each odd frequency. A view's origin is at period / 2 + its offset: apart, the large
// term is a whole number of quarter turns, and the small one keeps its digits.
KERNEL pick(const float2* __restrict__ lines, const float* __restrict__ offsets,
            const int* __restrict__ mirrored, float* __restrict__ spectra, Index views,
            Index period) {
    const Index at = thread_index(), frequencies = period / 2;
    const Index view = at / frequencies, k = at % frequencies;
    if (view >= views) return;
    const float half_turns = (k & 1) + 0.5f + offsets[view] * (2 * k + 1) / period;
    const float scale = rsqrtf(frequencies);
    const float c = scale * cospif(half_turns), s = scale * sinpif(half_turns);
    const float2 z = lines[view * 2 * period + 2 * k + 1];
    spectra[2 * at] = z.x * c - z.y * s;
    spectra[2 * at + 1] = (mirrored[view] ? -1 : 1) * (z.x * s + z.y * c);
}

// A thread for each pixel of `image`, which is `inner` wide, from the frames of one row.
KERNEL compose(const float* __restrict__ volume, const float* __restrict__ weights,
               const int* __restrict__ disc, float* __restrict__ image, Index frames, Index width,
               Index inner) {
    const Index at = thread_index(), x = at % inner, y = at / inner, margin = (width - inner) / 2;
    if (y >= inner) return;
    const float* pixel = volume + (margin + y) * width + margin + x;
    float sum = 0;
    if (in_disc(disc, inner, y, x))
        for (Index frame = 0; frame < frames; ++frame)
            if (weights[frame] != 0) sum += weights[frame] * pixel[frame * width * width];
    image[at] = sum;
}

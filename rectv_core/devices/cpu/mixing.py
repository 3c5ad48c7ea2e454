"""Kernels between the samples on rays and the views. A turn is one ray.

Samples have a lane for each image and views a lane for each frequency, so tiles are transposed.
"""

import numpy as np

from rectv_core.common.arrays import Array
from rectv_core.devices.cpu.compiling import inline, kernel
from rectv_core.devices.cpu.simd import (
    between,
    fill,
    load,
    load_some,
    prefetch,
    store,
    store_some,
    times_minus_i,
    transpose,
)
from rectv_core.devices.cpu.thread_pool import take_in_runs
from rectv_core.method.projection.gridding import LANES

_RUN = 4  # rays
_PER_TILE = LANES // 2  # frequencies, each with a real and an imaginary part


@kernel
def mix(
    samples: Array,
    starts: Array,
    lines: Array,
    weights: Array,
    spectra: Array,
    turns: Array,
) -> None:
    """Add rays to `spectra` (line, real and imaginary in turn). No two rays share a line."""
    frequencies = samples.shape[1]
    tiles = np.empty((-(-frequencies // _PER_TILE), LANES, LANES), np.float32)
    ray = -1
    while True:
        ray = take_in_runs(turns, ray, _RUN)
        if ray >= len(starts) // LANES:
            return
        for k in range(frequencies):
            tile, entry = k // _PER_TILE, 2 * (k % _PER_TILE)
            store(tiles, (tile, entry), load(samples, (ray, k, 0)))
            store(tiles, (tile, entry + 1), times_minus_i(load(samples, (ray, k, 1))))
        for tile in range(len(tiles)):
            transpose(tiles, (tile,))
        for lane in range(LANES):
            for term in range(starts[ray * LANES + lane], starts[ray * LANES + lane + 1]):
                line, weight = lines[term], fill(weights[term])
                coming = _next_rays_line(starts, lines, ray, term)
                for tile in range(len(tiles)):
                    at, inside = (line, tile * LANES), between(0, 2 * frequencies - tile * LANES)
                    added = load_some(spectra, at, inside) + weight * load(tiles, (tile, lane))
                    store_some(spectra, at, inside, added)
                    prefetch(spectra, (coming, tile * LANES))


@kernel
def unmix(
    spectra: Array,
    starts: Array,
    lines: Array,
    weights: Array,
    samples: Array,
    turns: Array,
) -> None:
    """The adjoint of `mix`."""
    frequencies = samples.shape[1]
    tiles = np.empty((-(-frequencies // _PER_TILE), LANES, LANES), np.float32)
    ray = -1
    while True:
        ray = take_in_runs(turns, ray, _RUN)
        if ray >= len(starts) // LANES:
            return
        for lane in range(LANES):
            for tile in range(len(tiles)):
                inside, summed = between(0, 2 * frequencies - tile * LANES), fill(0)
                for term in range(starts[ray * LANES + lane], starts[ray * LANES + lane + 1]):
                    at = lines[term], tile * LANES
                    summed += fill(weights[term]) * load_some(spectra, at, inside)
                    prefetch(spectra, (_next_rays_line(starts, lines, ray, term), tile * LANES))
                store(tiles, (tile, lane), summed)
        for tile in range(len(tiles)):
            transpose(tiles, (tile,))
        for k in range(frequencies):
            tile, entry = k // _PER_TILE, 2 * (k % _PER_TILE)
            store(samples, (ray, k, 0), load(tiles, (tile, entry)))
            store(samples, (ray, k, 1), fill(0) - times_minus_i(load(tiles, (tile, entry + 1))))


@inline
def _next_rays_line(starts: Array, lines: Array, ray: int, term: int) -> int:
    """That of the same term in the next ray, which is worth fetching meanwhile."""
    terms = starts[(ray + 1) * LANES] - starts[ray * LANES]
    return lines[min(term + terms, len(lines) - 1)]

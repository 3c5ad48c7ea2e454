"""The kernel that makes output frames, as `Device` specifies it. A turn is a few lines."""

from rectv_core.common.arrays import Array
from rectv_core.devices.cpu.compiling import kernel
from rectv_core.devices.cpu.simd import between, fill, load_some, store_some
from rectv_core.devices.cpu.thread_pool import take
from rectv_core.method.projection.gridding import LANES

_LINES = 64


@kernel
def compose(volume: Array, weights: Array, disc: Array, images: Array, turns: Array) -> None:
    """`images` arrive as zeros."""
    inner, frames = len(disc), weights.nonzero()[0]
    margin, lines = (volume.shape[3] - inner) // 2, len(images) * inner
    while True:
        first = take(turns, _LINES)
        if first >= lines:
            return
        for line in range(first, min(first + _LINES, lines)):
            row, y = line // inner, line % inner
            for x in range(disc[y], inner - disc[y], LANES):
                inside, mixed = between(0, inner - disc[y] - x), fill(0)
                for frame in frames:
                    at = row, frame, margin + y, margin + x
                    mixed += fill(weights[frame]) * load_some(volume, at, inside)
                store_some(images, (row, y, x), inside, mixed)

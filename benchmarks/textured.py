"""Scores the default job on textured rocks whose pores fill with a faint fluid, and what it costs.

    python benchmarks/textured.py [scenes] [cost]

scenes: against the first guess of the weights, against the best weights that a search with the
        truth in hand finds, and against FBP with its best Gaussian blur in space and time.
cost:   the CPU time of a tall job with the search for the weights, against that without.
"""

import time
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from harness import run_chosen
from scipy import ndimage

import rectv
from rectv_core.pipeline.tuning import descend
from rectv_core.scans.phantom import Phantom
from rectv_core.scans.rock import Rock
from rectv_core.scans.simulation import Foam

# Each with the standard deviation, in pixels, of a scintillator's blur.
SCENES = {
    "Pores fill": (Rock(160, 1, 10, 96, photons=5000), 0),
    "With 1,000 photons": (Rock(160, 1, 10, 96, photons=1000, seed=1), 0),
    "With 30,000 photons": (Rock(160, 1, 10, 96, photons=30_000, seed=2), 0),
    "With a scintillator's blur": (Rock(160, 1, 10, 96, photons=5000, seed=3), 0.8),
    "A fluid of contrast 0.1": (Rock(160, 1, 10, 96, photons=5000, contrast=0.1, seed=4), 0),
    "A fluid of contrast 1": (Rock(160, 1, 10, 96, photons=5000, contrast=1, seed=5), 0),
    "4 half-turns of 200 views": (Rock(128, 1, 4, 200, photons=2000, seed=6), 0),
    "8 rows of 96 columns": (Rock(96, 8, 6, 64, photons=3000, seed=7), 0),
}
WEIGHTS = "tv_weight", "time_weight", "change_weight"


def reconstructor(sample: Phantom, blur: float = 0) -> Callable[..., rectv.Result]:
    projections, flats, darks = (
        ndimage.gaussian_filter(images.astype(np.float32), (0, 0, blur))
        for images in sample.counts()
    )
    return lambda **given: rectv.reconstruct(
        projections, sample.degrees, flats=flats, darks=darks, **given
    )


def scenes() -> None:
    print(f"{'PSNR in dB':28}   FBP  guess default   best   size")
    for name, (rock, blur) in SCENES.items():
        print(f"{name:28}", *(f"{each:6.2f}" for each in _figures(rock, blur)), flush=True)


def _figures(rock: Rock, blur: float) -> list[float]:
    """The four scores, and the size that the default gives to the filling, over its true size."""
    reconstruct = reconstructor(rock, blur)
    default = reconstruct()
    truth = [[rock.truth(time, row) for row in range(rock.rows)] for time in default.half_turn]
    truth = ndimage.gaussian_filter(truth, (0, 0, blur, blur))  # as sharp as the detector saw it
    inside = np.hypot(*np.indices(truth.shape[2:]) - (rock.columns - 1) / 2) < rock.radius

    def psnr(volume: np.ndarray) -> float:
        return 20 * np.log10(
            rock.attenuation / np.sqrt(np.mean((volume - truth)[..., inside] ** 2))
        )

    @cache
    def loss(point: tuple[int, ...]) -> float:
        """With each of the default's weights times √2 to the power of its index less 8."""
        used: dict[str, Any] = default.parameters
        given = {n: used[n] * 2 ** (i / 2 - 4) for n, i in zip(WEIGHTS, point, strict=True)}
        return -psnr(reconstruct(method=used["method"], center=used["center"], **given).volume)

    fbp = reconstruct(method="fbp", filter="ramp").volume
    blurred = (
        ndimage.gaussian_filter(fbp, (in_time, in_rows * in_plane, in_plane, in_plane))
        for in_time, in_rows, in_plane in product(
            (0, 1, 2, 4, 8), (0, 1)[: rock.rows], (0, 0.5, 0.7, 1, 1.4, 2)
        )
    )
    true_change, change = (each[-1] - each[0] for each in (truth, default.volume))
    filled = true_change > true_change.max() / 2
    return [
        max(map(psnr, blurred)),
        psnr(reconstruct(change_weight=0).volume),
        psnr(default.volume),
        -loss(descend(loss, (8, 8, 8), (17, 17, 17))),
        change[filled].mean() / true_change[filled].mean(),
    ]


def cost() -> None:
    samples = {"Flowing foam": Foam(320, 64, motion="flow"), "Rock": Rock(320, 64, photons=5000)}
    for name, sample in samples.items():
        reconstruct, seconds = reconstructor(sample), []
        for given in {"change_weight": 0}, {}:
            started = time.process_time()
            used = reconstruct(**given).parameters
            seconds.append(time.process_time() - started)
        print(
            f"{name}: {seconds[1]:.0f} CPU-s, {seconds[1] / seconds[0]:.2f} times as long, "
            f"by {used['method']} with a change_weight of {used['change_weight']}"
        )


if __name__ == "__main__":
    run_chosen([scenes, cost])

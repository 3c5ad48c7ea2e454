"""Scores the default job on textured rocks whose pores fill with a faint fluid, and what it costs.

    python benchmarks/textured.py [scenes] [steps] [cost]

scenes: against the first guess of the weights, against the best weights that a search with the
        truth in hand finds, and against FBP with its best Gaussian blur in space and time.
steps:  what the Bregman step, whitening and a reference scan each add.
cost:   the CPU time of a tall job with the search for the weights, against that without.
"""

import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from harness import run_chosen
from scipy import ndimage

import rectv
from rectv_core.corrections.paganin import filter_length
from rectv_core.parameters.corrections import Paganin
from rectv_core.pipeline.weight_search import descend
from rectv_core.planning.choice import WEIGHTS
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
Judge = Callable[[np.ndarray], float]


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


def _judges(rock: Rock, blur: float, times: np.ndarray) -> tuple[Judge, Judge]:
    """A volume's PSNR, and the size that it gives to the filling over the true size."""
    truth = [[rock.truth(time, row) for row in range(rock.rows)] for time in times]
    truth = ndimage.gaussian_filter(truth, (0, 0, blur, blur))  # as sharp as the detector saw it
    inside = np.hypot(*np.indices(truth.shape[2:]) - (rock.columns - 1) / 2) < rock.radius
    change = truth[-1] - truth[0]
    filled = change > change.max() / 2

    def psnr(volume: np.ndarray) -> float:
        error = np.sqrt(np.mean((volume - truth)[..., inside] ** 2))
        return 20 * np.log10(rock.attenuation / error)

    return psnr, lambda volume: (volume[-1] - volume[0])[filled].sum() / change[filled].sum()


def _figures(rock: Rock, blur: float) -> list[float]:
    """The four scores, and the size that the default gives to the filling."""
    reconstruct = reconstructor(rock, blur)
    default = reconstruct()
    psnr, size = _judges(rock, blur, default.half_turn)

    @cache
    def loss(point: tuple[int, ...]) -> float:
        """With each of the default's weights times √2 to the power of its index less 8."""
        used: dict[str, Any] = default.parameters
        given = {n: used[n] * 2 ** (i / 2 - 4) for n, i in zip(WEIGHTS, point, strict=True)}
        return -psnr(
            reconstruct(**given, **{n: used[n] for n in ("method", "center", "whitening")}).volume
        )

    fbp = reconstruct(method="fbp", filter="ramp").volume
    blurred = (
        ndimage.gaussian_filter(fbp, (in_time, in_rows * in_plane, in_plane, in_plane))
        for in_time, in_rows, in_plane in product(
            (0, 1, 2, 4, 8), (0, 1)[: rock.rows], (0, 0.5, 0.7, 1, 1.4, 2)
        )
    )
    return [
        max(map(psnr, blurred)),
        psnr(reconstruct(change_weight=0).volume),
        psnr(default.volume),
        -loss(descend(loss, (8, 8, 8), (17, 17, 17))),
        size(default.volume),
    ]


def steps() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rock, dry = SCENES["Pores fill"][0], Path(folder, "dry.h5")
        replace(rock, half_turns=1, per_half_turn=320, photons=40_000, contrast=0).save(dry)
        for blur, given in (
            (0, {}),
            (0, {"debias": False}),
            (0, {"reference": dry}),
            (1.2, {}),
            (1.2, {"whitening": ()}),
        ):
            result = reconstructor(rock, blur)(**given)
            psnr, size = (judge(result.volume) for judge in _judges(rock, blur, result.half_turn))
            print(f"A blur of {blur}, given {[*given]}: {psnr:.1f} dB, and a size of {size:.2f}")
    paganin, rng = Paganin(energy_kev=20, distance_mm=20, delta_beta=200), np.random.default_rng(0)
    light = np.exp(-rock.line_integrals())
    fringes = light - filter_length(paganin, 2) ** 2 * ndimage.laplace(light, axes=(2,))
    counts = rng.poisson(1000 * fringes.clip(0)).astype(np.float32)
    for given in {}, {"whitening": ()}:
        known = {"flats": np.full(counts.shape[1:], 1000), "paganin": paganin, "pixel_size_um": 2}
        result = rectv.reconstruct(counts, rock.degrees, **known, **given)
        psnr, size = (judge(result.volume) for judge in _judges(rock, 0, result.half_turn))
        print(f"Phase retrieval, given {[*given]}: {psnr:.1f} dB, and a size of {size:.2f}")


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
    run_chosen([scenes, steps, cost])

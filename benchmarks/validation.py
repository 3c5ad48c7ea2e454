"""The paper's validation figure, on our own foam.

python benchmarks/validation.py [docs/validation.png]
"""

import sys

import matplotlib.pyplot as plt
from harness import planned, solved
from PIL import Image
from scoring import score, slice_at

from rectv_core.scans.simulation import Foam

FOAM = Foam(columns=256, rows=1)
INSTANTS = {"Starting to move": 3.25, "At its fastest": 4.0}
METHODS = {
    "FBP": {"method": "fbp"},
    "Spatial TV": {"time_weight": 0},
    **{f"Fourier, M = {size}": {"basis": "fourier", "basis_size": size} for size in (8, 16, 32)},
    "Default: linear, M = 16": {},
}


def main(path: str = "docs/validation.png") -> None:
    columns = {"Truth\n": [FOAM.truth(time, 0) for time in INSTANTS.values()]}
    for name, parameters in METHODS.items():
        volume = solved(*planned(FOAM, frames=64, **parameters))
        print(f"{name}: {(scored := score(FOAM, volume))}")
        images = [slice_at(FOAM, volume, time, 0) for time in INSTANTS.values()]
        columns[f"{name}\n{scored.whole:.1f} dB, worst {scored.worst:.1f}"] = images

    figure, axes = plt.subplots(2, len(columns), figsize=(14, 4.5), layout="constrained")
    for pair, (title, images) in zip(axes.T, columns.items(), strict=True):
        pair[0].set_title(title, fontsize=11)
        for axis, image in zip(pair, images, strict=True):
            axis.imshow(image / FOAM.attenuation, "gray", vmin=-0.15, vmax=1.25)
            axis.set(xticks=[], yticks=[])
    for axis, (label, time) in zip(axes[:, 0], INSTANTS.items(), strict=True):
        axis.set_ylabel(f"{label}, t = {time:g}")
    figure.savefig(path, dpi=110)
    Image.open(path).convert("L").save(path, optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

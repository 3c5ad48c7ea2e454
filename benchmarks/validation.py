"""Draws the manual's comparison of the methods: three simulated foams and a rock, beside the truth.

    python benchmarks/validation.py [docs/validation.png]

It follows the paper's validation figure, and adds the default job.
"""

import sys

import matplotlib.pyplot as plt
from PIL import Image
from scoring import score, slice_at

import rectv
from rectv_core.scans.rock import Rock
from rectv_core.scans.simulation import Foam

# Each foam at its fastest.
SCENES = {
    "Flowing steadily": (Foam(columns=256, rows=1, motion="flow"), 4.0625),
    "Slipping in jerks": (Foam(columns=256, rows=1, motion="slip"), 2.4375),
    "Each bubble its own way": (Foam(columns=256, rows=1, motion="burst"), 4.0625),
    "A rock whose pores fill": (Rock(columns=256, rows=1), 4.0625),
}
METHODS = {
    "FBP": {"method": "fbp"},
    "Spatial TV": {"time_weight": 0},
    "The paper's: Fourier basis": {"basis": "fourier"},
    "tv: linear basis": {"method": "tv"},
    "The default": {},
}


def main(path: str = "docs/validation.png") -> None:
    figure, axes = plt.subplots(
        len(SCENES), 1 + len(METHODS), figsize=(14, 10.4), layout="constrained"
    )
    for line, (scene, (foam, time)) in zip(axes, SCENES.items(), strict=True):
        panels = {"": foam.truth(time, 0)}
        projections, flats, darks = foam.counts()
        given = {"flats": flats, "darks": darks, "center": foam.center, "frames": 64}
        for name, parameters in METHODS.items():
            volume = rectv.reconstruct(projections, foam.degrees, **given, **parameters).volume
            print(f"{scene}, {name}: {(scored := score(foam, volume))}")
            label = f"{scored.whole:.1f} dB, worst {scored.worst:.1f}"
            panels[label + " " * len(panels)] = slice_at(foam, volume, time, 0)
        peak = panels[""].max() / foam.attenuation
        for axis, (label, image) in zip(line, panels.items(), strict=True):
            axis.imshow(image / foam.attenuation, "gray", vmin=-0.15, vmax=0.25 + peak)
            axis.set(xticks=[], yticks=[], xlabel=label.strip())
        line[0].set_ylabel(scene)
    for axis, title in zip(axes[0], ["Truth", *METHODS], strict=True):
        axis.set_title(title, fontsize=11)
    figure.savefig(path, dpi=110)
    Image.open(path).convert("L").save(path, optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

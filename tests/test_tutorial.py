"""The tutorial's commands, run in order as they stand there."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import tifffile

from service.harness import environment, serving

TUTORIAL = (Path(__file__).parents[1] / "docs/tutorial.md").read_text()


def test_the_tutorial_leads_from_a_scan_to_a_curve(tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    variables, printed = {"PATH": path, "RECTV_HOME": tmp_path / "home"}, ""
    with ExitStack() as stack:
        for language, text in re.findall(r"```(\w+)\n(.*?)```", TUTORIAL, re.DOTALL):
            if text.startswith("rectv serve"):  # on a free port, and left running
                started = serving(*shlex.split(text)[2:], cwd=tmp_path, **variables)
                variables["RECTV_URL"] = stack.enter_context(started).base_url
                continue
            command = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}[language]
            env = environment(**variables)
            printed += subprocess.check_output([*command, text], cwd=tmp_path, env=env, text=True)

    with h5py.File(tmp_path / "result.h5") as file:
        volume = file["entry/data/volume"][()]
        assert "entry/motion" in file
    z, y, x = np.ogrid[:16, :96, :96]
    liquid = (volume[:, (z - 8) ** 2 + (y - 30) ** 2 + (x - 40) ** 2 <= 49] > 0.006).mean(1)
    assert re.findall(r" s  (\d+%)", printed) == [f"{each:.0%}" for each in liquid]
    assert np.ptp(liquid) > 0.1
    assert tifffile.imread(tmp_path / "bubble.tif").shape == (4, 16, 24, 24)

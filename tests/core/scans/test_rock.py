"""The simulated rock, whose projections and `truth` must tell the same story."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import rectv
from rectv_core.scans.rock import Rock
from reference import disc, radon_matrix, relative_error
from service.harness import invoke

ROCK = Rock(columns=64, rows=3, half_turns=4, per_half_turn=48, center_offset=1.25, diameter=0.8)


def test_fbp_of_a_still_rock_gives_its_truth():
    rock = replace(ROCK, half_turns=1, per_half_turn=128, contrast=0)
    result = rectv.reconstruct(
        rock.line_integrals(), rock.degrees, values="attenuation", center=rock.center, method="fbp"
    )
    for row in range(rock.rows):
        assert relative_error(result.volume[0, row], rock.truth(0, row)) < 0.05


@pytest.mark.parametrize("view", [0, 60, 101, 191])
def test_each_view_is_of_the_truth_at_its_instant(view):
    """The fluid is compared alone, as it is too faint to show beside the rock."""
    dry, time = replace(ROCK, contrast=0), ROCK.times[view]
    matrix = radon_matrix(64, np.pi * time, ROCK.center, range(64))
    expected = matrix @ (ROCK.truth(time, 2) - dry.truth(time, 2))[disc(64)]
    found = (ROCK.line_integrals() - dry.line_integrals())[view, 2]
    assert np.linalg.norm(found - expected) <= 0.02 * np.linalg.norm(expected)


def test_projections_conserve_mass():
    expected = [[ROCK.truth(time, row).sum() for row in range(3)] for time in ROCK.times]
    np.testing.assert_allclose(ROCK.line_integrals().sum(axis=2), expected, rtol=1e-5)


def test_pores_fill_one_by_one_with_a_faint_fluid():
    rock = replace(ROCK, contrast=0.2, filling=(0.25, 0.5))
    instants = np.unique(rock.fill_times)[:-1]
    assert (instants[0], instants[-1]) == (1, 2)
    assert len(instants) > 8
    step = rock.truth(4, 1) - rock.truth(0, 1)
    assert step.max() == pytest.approx(0.2 * rock.attenuation, rel=0.01)
    assert rock.truth(0, 1).flat[step.argmax()] < 0.01 * rock.attenuation
    masses = rock.line_integrals().sum(axis=(1, 2), dtype=float)
    gained = np.flatnonzero(np.diff(masses) > 0.5 * step.max()) + 1
    assert list(gained) == list(np.searchsorted(rock.times, instants))


def test_the_structure_continues_across_rows_and_has_texture():
    rock = replace(ROCK, rows=16)
    slices = np.array([rock.truth(0, row)[16:48, 16:48].ravel() for row in range(16)])
    likeness = np.corrcoef(slices)
    assert np.diagonal(likeness, 1).min() > 0.7
    assert abs(likeness[0, 15]) < 0.4
    solid = slices[:, 1:] > 0.5 * rock.attenuation
    assert np.quantile(np.abs(np.diff(slices))[solid], 0.2) > 0.01 * rock.attenuation


def test_the_command_writes_the_rock_of_its_seed(tmp_path):
    flags = "--columns=32", "--rows=2", "--half-turns=2", "--per-half-turn=8", "--seed=3"
    invoke("simulate", "-o", tmp_path / "rock.h5", "--motion=fill", *flags)
    rock = Rock(32, 2, 2, 8, seed=3)
    with h5py.File(tmp_path / "rock.h5") as file:
        np.testing.assert_array_equal(file["exchange/data"], rock.counts()[0])
    assert relative_error(replace(rock, seed=4).truth(0, 0), rock.truth(0, 0)) > 0.3

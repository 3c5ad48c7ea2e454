"""Recorded parameters say which version they are of, and only those switch later defaults off."""

import json

import h5py
import numpy as np
import pytest
from pydantic import ValidationError

import rectv
from rectv_core.parameters import VERSION, Parameters
from rectv_core.parameters.portable import portable
from rectv_core.scans.simulation import Foam
from release.releases import FIRST, SECOND

ADDED = "axis_tilt", "axis_drift", "monitor", "blocked_rays"
OFF, FOUND = [0, (), False, False], [None] * 4


def added_in(given):
    parameters = Parameters.model_validate(given)
    return [getattr(parameters, name) for name in ADDED]


def recorded_by(release):
    with h5py.File(release.fixtures / "result.h5") as file:
        return json.loads(file["entry/process/parameters"][()])


def test_a_run_marks_its_parameters_and_they_repeat_it():
    foam = Foam(columns=32, rows=1, half_turns=2, per_half_turn=32)
    scan = foam.line_integrals(), foam.degrees
    first = rectv.reconstruct(*scan, values="attenuation", method="tv", iterations=3)
    again = rectv.reconstruct(*scan, **first.parameters)
    assert first.parameters["version"] == VERSION
    assert again.parameters == first.parameters
    np.testing.assert_array_equal(again.volume, first.volume)


@pytest.mark.parametrize(
    "edit", [{}, {"memory_limit": None}, {"version": None}, {"version": None, "center": None}]
)
def test_the_record_of_a_smaller_scan_warns_that_it_crops_this_one(edit):
    foam = Foam(columns=32, rows=4, half_turns=2, per_half_turn=32, motion="still")
    lines, degrees = foam.line_integrals(), foam.degrees
    small = rectv.reconstruct(lines[:, :2], degrees, values="attenuation", method="fbp")
    warnings = rectv.reconstruct(lines, degrees, **small.parameters | edit).warnings
    assert any("only the first 2 of 4 rows" in text for text in warnings)


def test_parameters_that_only_resemble_a_record_keep_the_defaults():
    typed = {"center": 15.5, "rows": (0, 2), "half_turns": (0, 4), "basis_size": 8, "frames": 8}
    typed |= {"margin": 0, "memory_limit": "2GB", "flats_after": {"file": "after.h5"}}
    assert added_in(typed) == FOUND


def test_a_client_that_sends_every_default_keeps_the_defaults():
    defaults = Parameters().model_dump(mode="json")
    assert added_in({name: defaults[name] for name in recorded_by(FIRST)}) == FOUND


def test_the_mark_decides_what_an_absent_parameter_means():
    assert added_in({"version": 1}) == OFF
    assert added_in({"version": 2}) == FOUND
    assert added_in(recorded_by(FIRST) | {"version": 2}) == FOUND


def test_a_record_from_before_the_change_term_has_none():
    records = {"version": 2}, recorded_by(FIRST), recorded_by(SECOND)
    assert [Parameters.model_validate(each).change_weight for each in records] == [0, 0, 0]
    assert Parameters(version=3).change_weight is None
    assert (Parameters(version=2).whitening, Parameters(version=2).debias) == ((), False)


def test_the_unmarked_records_of_both_releases_keep_what_they_did():
    assert added_in(recorded_by(FIRST)) == OFF
    assert added_in(recorded_by(FIRST) | {"axis_tilt": 0.5, "frames": 3}) == [0.5, *OFF[1:]]
    made = {"axis_tilt": 0.25, "axis_drift": [-1, 1], "monitor": True, "blocked_rays": True}
    assert added_in(recorded_by(SECOND) | made) == [0.25, (-1, 1), True, True]


@pytest.mark.parametrize(
    ("version", "message"),
    [(VERSION + 1, "later rectv"), (0, "greater than"), ("1", "integer"), (True, "integer")],
)
def test_an_unknown_version_is_refused(version, message):
    with pytest.raises(ValidationError, match=message):
        Parameters(version=version)


def test_parameters_for_another_scan_lose_the_mark():
    old = Parameters.model_validate(recorded_by(FIRST)).model_dump(mode="json")
    assert old["version"] == 1
    assert added_in(portable(old)) == FOUND

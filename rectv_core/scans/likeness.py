"""Comparing a few projections, to settle what the angles alone leave open."""

import numpy as np
from numpy.typing import ArrayLike

from rectv_core.arrays import Floats
from rectv_core.scans.scan import Stack
from rectv_core.scans.stacks import middle_rows

_BINS = 64  # across the detector: enough for a sample's outline, with little noise


def outlines(stack: Stack, images: ArrayLike) -> Floats:
    """A coarse profile of each of an array of images, along a new last axis."""
    distinct, places = np.unique(images, return_inverse=True)
    pixels = stack.read(distinct, middle_rows(stack)).astype(float)
    profiles = np.where(np.isfinite(pixels), pixels, 0).mean(axis=1)
    bins = np.array_split(profiles, min(_BINS, profiles.shape[1]), axis=1)
    return np.transpose([each.mean(axis=1) for each in bins])[places.reshape(np.shape(images))]


def distance(first: Floats, second: Floats) -> float:
    """How far outlines differ, whatever the beam's brightness has done between them."""
    change = first - second
    return float(np.mean(np.abs(change - np.median(change, axis=-1, keepdims=True))))

"""What the detector's edges see: air, or a sample that sticks out, and then how far it reaches."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from rectv_core.common.arrays import Floats, Indices
from rectv_core.common.errors import ScanError, Serious
from rectv_core.corrections.extension import EDGE_COLUMNS, FAINT, Air, air_level
from rectv_core.scans.scan import Scan
from rectv_core.scans.values import NO_FLATS
from rectv_core.survey.noise import noise_level

_SECTORS = 12  # of a half-turn, within which views are averaged
_BRIGHTER = 0.1  # than the open beam, as a line integral, which no drift of it explains
_OTHER_EXPOSURE = 1.5
_OFF_CENTRE = 0.6  # the axis's distance from one edge, as a share of that from the other
_WIDE = (
    "The sample reaches past the detector. What lies outside was estimated, so contrast is right "
    "but the overall grey level is approximate. `margin` sets how far it reaches."
)
_ONE_SIDED = (
    "The sample reaches past the detector, the axis is near one edge, and these projections make "
    "no whole turn. Only the inner {:.0%} of the radius in view is seen from all directions, and "
    "the rest is smeared. Take in whole turns, if the scan has them."
)
_JUMPS = (
    "The projections' brightness jumps by {:.0%}, and no air or monitor shows the beam. Grey "
    "levels change with it from frame to frame."
)
_SHADOWED = (
    "Part of the sample seems clearer than the air beside it, so the flats are too dark there: "
    "the sample was in them, or the beam has moved. Expect rings and wrong grey levels. `flats` "
    "can give others."
)
_TOO_BRIGHT = (
    "The projections are brighter than the flats: transmission reaches {:.2g}. The sample also "
    "reaches past the detector, so no air shows the true level, and grey levels are too low. If "
    "the two were not exposed alike, set `flat_scale` to the projections' exposure over the "
    "flats'. Otherwise check that the sample was not in the flats."
)


@dataclass(frozen=True)
class Edges:
    air: Air
    radius: float  # how far from the axis the sample reaches, in pixels
    warnings: tuple[str, ...]


def survey_edges(sinograms: Floats, scan: Scan, views: Indices, center: float) -> Edges:
    """Judge both edges from a sample (row, view, column) of a scan, at `views`."""
    taken = scan.acquisition
    width = sinograms.shape[2]
    jump = _jump(sinograms.mean(axis=(0, 2)))
    sinograms = sinograms - _beam(sinograms, taken.readings[views])[:, None]
    sector = np.floor(((taken.angles[views] - taken.angles[0]) / np.pi).round(6) % 2 * _SECTORS)
    profiles = np.concatenate([_profiles(sinograms[:, sector == s]) for s in np.unique(sector)])
    # Averaging views does not average away the noise of the flats, so measure what is left.
    noise = noise_level(profiles)
    # Each side as profiles that start at its edge, and the axis's distance from that edge.
    sides = [(profiles, center), (profiles[:, ::-1], width - 1 - center)]

    air = [_looks_like_air(inward, noise, scan.has_flats) for inward, _ in sides]
    shadows = [_shadow_radius(*side, noise) for side, ok in zip(sides, air, strict=True) if ok]
    radius = max(shadows, default=0.0)
    # What reaches that far on one side comes round to the other.
    left, right = (ok and radius <= axis + 1 for (_, axis), ok in zip(sides, air, strict=True))

    levels = [
        air_level(inward).mean() for (inward, _), ok in zip(sides, (left, right), strict=True) if ok
    ]
    warnings = _of_the_light(scan, levels)
    # Phase fringes outshine the open beam too, but are narrow.
    lowest = median_filter(profiles, (1, width // 16 * 2 + 1), mode="nearest").min()
    if not levels and lowest < -_BRIGHTER and scan.values != "attenuation":
        # Nothing is clearer than air, so the edges are the best guess at it that there is.
        return Edges((True, True), 0, (Serious(_TOO_BRIGHT.format(math.exp(-lowest))),))
    if levels and lowest < min(levels) - _BRIGHTER - 3 * noise and scan.values != "attenuation":
        warnings += [Serious(_SHADOWED)] * scan.has_flats
    if not levels and jump:
        warnings.append(Serious(_JUMPS.format(abs(math.expm1(-jump)))))
    both_sides = taken.sees_both_sides and np.ptp(taken.readings[views]) > 1.9
    seen_whole = (left and right) or ((left or right) and both_sides)
    near, far = sorted(axis for _, axis in sides)
    if not seen_whole:
        cut = [side for side, ok in zip(sides, (left, right), strict=True) if not ok]
        radius = max(radius, *(min(_cylinder_radius(*side), width) for side in cut))
        one_sided = not both_sides and near < _OFF_CENTRE * min(far, radius)
        warnings.append(Serious(_ONE_SIDED.format(near / far)) if one_sided else _WIDE)
    return Edges((left, right), radius, tuple(warnings))


def _of_the_light(scan: Scan, air: list[float]) -> list[str]:
    """Warnings of flats that do not fit. `air` is what each edge that sees it reads."""
    if not scan.has_flats:
        if not air:
            raise ScanError(NO_FLATS)
        return [
            Serious(
                "There are no flats, so the air beside the sample stood in for them. An uneven "
                "beam or detector shows as rings and shading. `flats` can give some."
            )
        ]
    if scan.values == "attenuation":
        return []
    if air and abs(level := float(np.mean(air))) > math.log(_OTHER_EXPOSURE):
        return [
            f"The air beside the sample is {math.exp(-level):.2g} times as bright as the flats, so "
            "they were not exposed alike. That was taken out; `flat_scale` states it."
        ]
    return []


def _beam(sinograms: Floats, times: Floats) -> Floats:
    """What the beam adds to each view: sudden steps and a trend, both shared by the edges."""
    edges, elapsed = sinograms[..., [0, -1]].mean(0), times - times[0]
    left, right = np.diff(edges, axis=0, prepend=edges[:1]).T
    steps = np.median([left, 0 * left, right], axis=0)
    sudden = np.abs(steps) > _BRIGHTER / 2 + 8 * np.quantile(np.abs(left + right) / 2, 0.75)
    stepped = np.cumsum(sudden * (left + right) / 2)
    left, right = np.polyfit(elapsed, edges - stepped[:, None], 1)[0]
    return stepped + elapsed * np.median([left, 0, right])


def _jump(means: Floats) -> float:
    """The largest lasting step between views, if it is too sudden for the sample; or else 0."""
    steady = median_filter(means, 5, mode="mirror")
    steps = steady[2:] - steady[:-2]
    if len(steps) < _SECTORS:
        return 0
    step = float(steps[np.abs(steps).argmax()])
    return step if abs(step) > _BRIGHTER + 8 * np.quantile(np.abs(np.diff(means)), 0.75) else 0


def _profiles(sinograms: Floats) -> Floats:
    """The mean (row, column) of some views, less any dips of the beam, which both edges share."""
    edges = sinograms[..., [0, -1]]
    left, right = np.moveaxis(edges - np.median(edges, axis=1, keepdims=True), 2, 0)
    return (sinograms - np.median([left, 0 * left, right], axis=0)[..., None]).mean(1)


def _looks_like_air(inward: Floats, noise: float, has_zero: bool) -> bool:
    """Whether the profiles are faint at the edge, or else level there and the same all round."""
    level = air_level(inward)
    faint = (level > -_BRIGHTER - 3 * noise) & (level < FAINT * inward.max() + 3 * noise)
    if has_zero and faint.all():
        return True
    contrast, mean, width = inward.max() - level.min(), inward.mean(0), inward.shape[1]
    if np.ptp(level) > 0.1 * contrast + 6 * noise:
        return False
    # From one column to the next, a cylinder's shadow rises by more than this.
    steep = (min(contrast, level.mean()) if has_zero and level.mean() > 0 else contrast) / width
    span = max(EDGE_COLUMNS, round(0.015 * width))
    if abs(np.mean(mean[span : 2 * span] - mean[:span])) < steep * span + noise:
        return True
    # A few columns of air end in a knee, whereas the shadow of a wide sample only ever flattens.
    rises, few = np.diff(mean[: 2 * span + 2]), max(1, span // 3)
    # With no flats, the beam's own slope is still in the air.
    slope = max(abs(rises[:few].mean()) - (0 if has_zero else steep / 2), 0)
    # The knee may fall within a column, and then takes two to show.
    knees = {1: rises.max(), 2: np.max(rises[1:] + rises[:-1]) / 2}
    return any(
        rise > max(4 * (slope + noise / few / columns), 2 * steep)
        for columns, rise in knees.items()
    )


def _shadow_radius(inward: Floats, axis: float, noise: float) -> float:
    """How far from the axis the sample is seen, on a side where it ends in air."""
    above_air = uniform_filter1d(inward - air_level(inward), 3)
    shadow = (above_air > 2 * FAINT * above_air.max() + 4 * noise).any(axis=0)
    return axis - int(shadow.argmax()) if shadow.any() else 0.0


def _cylinder_radius(inward: Floats, axis: float) -> float:
    """The radius R of a cylinder whose shadow, p² ∝ R² − s², goes on as the mean profile ends.

    The data cannot tell R. But a kink at the edge is what makes a rim, and this leaves none.
    """
    squared = np.maximum(inward.mean(0)[: max(EDGE_COLUMNS, round(0.06 * axis))], 0) ** 2
    depth = axis**2 - (axis - np.arange(len(squared))) ** 2
    slope, at_edge = np.polyfit(depth, squared, 1)
    if slope <= 0:
        return math.inf
    beyond = math.sqrt(axis**2 + max(at_edge, 0) / slope) - axis
    # Dense parts of a sample tend to end before its holder does, so err on the wide side.
    return axis + 1.25 * beyond + 1

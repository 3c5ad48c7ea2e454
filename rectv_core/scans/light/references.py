"""Checking each set of flats and darks against the others, and against the projections.

Only what can be proved wrong is left out or rescaled, and each such set is named.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.common.errors import Serious
from rectv_core.scans.light.levels import finite
from rectv_core.scans.recording import Recording, Role
from rectv_core.scans.scan import Reference
from rectv_core.scans.stacks import middle_rows, sample, select

_FAINT = 0.03  # of the beam: flats with less had none, and darks with more had some
_FAINT_WITHOUT_DARKS = 0.1
_MIXED = 0.25  # of a set's images, and of its level: a mean shrugs off fewer odd ones
_OTHER_EXPOSURE = 1.2  # times as bright or as dim, which a beam alone seldom becomes
_CLIPPED = 0.01  # the share of pixels at the ceiling that makes a set saturated


@dataclass(frozen=True, eq=False)
class _Set:
    reference: Reference
    pixels: Floats  # a few rows of a few of its images
    is_part: bool = False  # of a set whose images are of two kinds

    @cached_property
    def image(self) -> Floats:
        return np.median(self.pixels, axis=0)

    @cached_property
    def level(self) -> float:
        return _bright(self.image)


def vet_references(recording: Recording) -> None:
    """Leave `recording` with the sound flats and darks, and with warnings of the others."""
    flats, darks = (
        [part for each in recording.references[role] for part in _parts(each)]
        for role in ("flats", "darks")
    )
    views = finite(sample(recording.projections, 8))
    lit = [each for each in darks if _is_lit(each, darks, flats, views)]
    sound = [each for each in darks if each not in lit]
    floor = min((each.level for each in sound), default=0)
    blank = _blank(flats, sound, views, floor)
    if lit and blank and (lit, blank) == (darks, flats):
        flats, darks, floor = darks, flats, min(each.level for each in flats)
        recording.warnings.append(
            Serious(
                "The darks are brighter than the flats, which are blank, so the two were exchanged."
            )
        )
    else:
        darks = _without(recording, "darks", darks, lit, "were taken with the beam on")
        flats = _without(recording, "flats", flats, blank, "are blank, as if there was no beam")
    flats = _unsaturated(recording, flats, darks, views)
    shadowed = [each for each in flats if _shows_the_sample(each, flats, views, floor)]
    flats = _without(recording, "flats", flats, shadowed, "have the sample in them")
    recording.references["darks"] = [each.reference for each in darks]
    recording.references["flats"] = _equally_exposed(recording, flats, floor)


def _parts(reference: Reference) -> list[_Set]:
    """A set, or its dim and its bright images apart, as when the shutter opened halfway."""
    stack = reference.images
    whole = _Set(reference, finite(sample(stack, 5)))
    if np.ptp(levels := whole.pixels.mean(axis=(1, 2))) <= _MIXED * np.abs(levels).max():
        return [whole]
    batches = np.array_split(np.arange(stack.shape[0]), stack.shape[0] // 32 + 1)
    levels = np.concatenate(
        [finite(stack.read(each, middle_rows(stack))).mean(axis=(1, 2)) for each in batches]
    )
    low, high = (ordered := np.sort(levels))[np.diff(ordered).argmax() :][:2]
    kinds = [np.flatnonzero(levels >= high), np.flatnonzero(levels <= low)]
    if high - low <= max(_MIXED * high, 0) or min(map(len, kinds)) < _MIXED * len(levels):
        return [whole]
    parts = (replace(reference, images=select(stack, each)) for each in kinds)
    return [_Set(each, finite(sample(each.images, 5)), is_part=True) for each in parts]


def _blank(flats: list[_Set], darks: list[_Set], views: Floats, floor: float) -> list[_Set]:
    brightest = max((each.level for each in flats), default=0)
    top = max(_bright(views), brightest)
    if not darks:
        # The level of no beam is unknown, so a set far dimmer than another cannot be rescaled.
        return [
            each for each in flats if each.level < max(_FAINT_WITHOUT_DARKS * top, brightest / 4)
        ]
    # The rows looked at may be outside the beam, and then prove nothing.
    noise = max(float(each.pixels.std(axis=0).mean()) for each in darks)
    if top - floor <= min(floor / 2, 10 * noise + floor / 10):
        return []
    return [each for each in flats if each.level - floor < _FAINT * (top - floor)]


def _is_lit(dark: _Set, darks: list[_Set], flats: list[_Set], views: Floats) -> bool:
    """Nothing is darker than a true dark, and it does not show the beam's pattern."""
    top, least = _bright(views), min(each.level for each in darks)
    if top > 1.5 * least and dark.level - least > _FAINT * (top - least):
        return True
    if flats and _echoes(dark.image, max(flats, key=lambda each: each.level).image - dark.image):
        return True
    darker = (views > 0) & (views < 0.8 * dark.image)
    shaped = dark.level > 0.7 * top and np.quantile(dark.image, 0.2) < 0.8 * dark.level > 20
    return bool(shaped or (dark.level > max(0.1 * top, 20) and darker.mean() > 0.02))


def _echoes(dark: Floats, beam: Floats) -> bool:
    """Whether a dark rises and falls with the beam from pixel to pixel, by a fair share of it."""
    if not (np.ptp(dark) and np.ptp(beam) and dark.size >= 32):
        return False
    (own, both), (_, of_beam) = np.cov(dark.ravel(), beam.ravel())
    share = both / of_beam
    return bool(
        share * both > 0.8 * own and _FAINT < share < 1.1 * dark.mean() / abs(beam.mean() or 1)
    )


def _unsaturated(
    recording: Recording, flats: list[_Set], darks: list[_Set], views: Floats
) -> list[_Set]:
    def clipped(pixels: Floats) -> float:
        """The share that lies at the ceiling, as its neighbours do: a hot pixel is alone."""
        at = pixels == (ceiling := pixels.max())
        # Images without noise are level too, but seldom at the top of a converter's range.
        full = ceiling >= 250 and -np.log2(ceiling + 1) % 1 < 0.01
        noisy = ceiling >= 250 and any(np.ptp(each.pixels, axis=0).any() for each in darks + flats)
        return (
            float(np.mean(at[..., 2:] & at[..., 1:-1] & at[..., :-2]))
            if (full or noisy) and at.shape[-1] > 2
            else 0
        )

    measured = [each for each in flats if len(each.pixels) > 1 or np.ptp(each.pixels) > 0]
    if len(bad := [each for each in measured if clipped(each.pixels) > _CLIPPED]) < len(flats):
        flats, bad = _without(recording, "flats", flats, bad, "are saturated"), []
    found = {"the flats": bad[0].pixels} if bad else {}
    found |= {"the projections": views} if clipped(views) > _CLIPPED else {}
    if found:
        shares = " and ".join(f"{clipped(pixels):.0%} of {name}" for name, pixels in found.items())
        recording.warnings.append(
            Serious(
                f"The detector is saturated: {shares} sit at a ceiling of "
                f"{max(each.max() for each in found.values()):g}. Attenuation is too low there, "
                "and thin parts may vanish. A shorter exposure would avoid that."
            )
        )
    return flats


def _shows_the_sample(flat: _Set, flats: list[_Set], views: Floats, floor: float) -> bool:
    """Whether a set is darker than another, and leaves much less of the sample's shadow."""

    def shadow(beam: _Set) -> Floats:
        profiles = np.median(views, axis=0).mean(axis=0), beam.image.mean(axis=0)
        seen, open_beam = np.maximum(np.array(profiles) - floor, 1e-3 * beam.level)
        return np.log(open_beam / seen)

    for other in flats[:1] + flats[-1:]:
        if other is not flat and min(other.level, flat.level) > 0:
            usual, left = (shadow(beam).std() for beam in (other, flat))
            # With no air in view, a sample shows as a pattern in a set as dim as the projections.
            as_dim = abs(flat.image.mean() - views.mean()) < 0.15 * (views.mean() - floor)
            pattern = shadow(other) - shadow(flat)
            pattern -= pattern.mean()
            power = np.sum(pattern[1:] * pattern[:-1]) / len(pattern)  # which holds no noise
            patterned = as_dim and power > max(0.7 * usual, 0.1) ** 2
            darker = flat.image.mean() < 0.9 * other.image.mean()
            if darker and (patterned or left < 0.7 * usual > 0.035):
                return True
    return False


def _equally_exposed(recording: Recording, flats: list[_Set], floor: float) -> list[Reference]:
    """Sets may differ as much as the projections beside them do. More is another exposure."""
    references = [each.reference for each in flats]
    beams = np.array([(each.level - floor) * each.reference.scale for each in flats])
    if len(flats) < 2 or beams.min() <= 0 or beams.max() < _OTHER_EXPOSURE * beams.min():
        return references
    usual, highest, *edges = np.transpose(
        [_light_beside(recording, each.position, floor) for each in references]
    )
    # The middle one of several is right. Of two, the one that is as bright as the air, or else the
    # first that the projections do not outshine.
    rims = [(_edges(each.pixels) - floor) * each.reference.scale for each in flats]
    as_air = (np.abs(np.transpose(edges) - rims) < 0.04 * np.abs(rims)).any(axis=1)
    fits = (highest < 1.15 * beams) * (1 + as_air)
    right = np.argsort(beams / usual)[len(flats) // 2] if len(flats) > 2 else fits.argmax()
    faded = usual / usual[right]
    scales = beams[right] / beams * np.where(np.abs(faded - 1) < 0.1, 1, faded)
    for number in np.flatnonzero(np.abs(np.log(scales)) > np.log(_OTHER_EXPOSURE)):
        each, scale = references[number], float(scales[number])
        references[number] = replace(each, scale=each.scale * scale)
        recording.warnings.append(
            Serious(
                f"The flats {_when(recording, each)} are {1 / scale:.2g} times as bright as the "
                "others, though the projections show no such change. They were taken to be of "
                "another exposure, and rescaled. If the others were, set `flat_scale`."
            )
        )
    return references


def _light_beside(recording: Recording, position: float, floor: float) -> tuple[float, ...]:
    """The usual and the highest counts of the projections near some flats, and both edges'."""
    stack, used = recording.projections, recording.used
    near = np.searchsorted(used, position) + np.linspace(-0.1, 0.1, 9) * len(used)
    views = np.unique(near.clip(0, len(used) - 1).astype(int))
    light = np.maximum(finite(stack.read(views, middle_rows(stack))) - floor, 1e-9)
    if recording.beam is not None:
        light /= recording.beam[views, None, None]
    return float(np.median(light.mean(axis=(1, 2)))), _bright(light), *_edges(light)


def _without(
    recording: Recording, role: Role, sets: list[_Set], wrong: list[_Set], fault: str
) -> list[_Set]:
    if wrong:
        more = f" and {len(wrong) - 1} more sets" * (len(wrong) > 1)
        which = f"{'Some of the' if wrong[0].is_part else 'The'} {role}"
        text = f"{which} {_when(recording, wrong[0].reference)}{more} {fault}, and were left out."
        recording.warnings.append(Serious(text))
    return [each for each in sets if each not in wrong]


def _when(recording: Recording, reference: Reference) -> str:
    if reference.position <= recording.used[0]:
        return "from before the scan"
    if reference.position > recording.used[-1]:
        return "from after the scan"
    return f"before projection {reference.position:g}"


def _bright(pixels: Floats) -> float:
    return float(np.quantile(pixels, 0.9))


def _edges(pixels: Floats) -> Floats:
    return np.median(pixels[..., [0, -1]], axis=(0, 1))

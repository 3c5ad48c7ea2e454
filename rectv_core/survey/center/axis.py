"""The rotation axis of a job: what was given of it, and the rest as found."""

from dataclasses import dataclass

from rectv_core.common.arrays import Indices
from rectv_core.common.errors import ParameterError, Serious
from rectv_core.parameters import Parameters
from rectv_core.scans.scan import Scan
from rectv_core.survey.center.drift import find_drift
from rectv_core.survey.center.finder import find_center
from rectv_core.survey.center.tilt import find_tilt

_SAME_CENTER = 0.5  # pixels


@dataclass(frozen=True)
class Axis:
    center: float
    tilt: float
    drift: tuple[float, ...]
    warning: str | None = None

    def stated_in(self, parameters: Parameters) -> Parameters:
        stated = {"center": self.center, "axis_tilt": self.tilt, "axis_drift": self.drift}
        return parameters.model_copy(update=stated)


def find_axis(scan: Scan, given: Parameters, views: Indices, rows: range) -> Axis:
    """From in and around some views and lit rows. Tilt and drift are those of the whole scan."""
    tilt, drift, warning = given.axis_tilt or 0, given.axis_drift or (), None
    if (center := given.center) is None:
        found = find_center(scan, given, views, rows)
        center, warning = found.column, found.warning
    elif not 0 <= center <= (last := scan.projections.shape[2] - 1):
        raise ParameterError("center", f"{center:g} is not among the scan's columns, 0 to {last}.")
    plain = Axis(center, tilt, drift, warning)
    if given.axis_drift is None:
        drift = find_drift(scan, given, center, rows)
    if given.axis_tilt is None:
        tilt = find_tilt(scan, Axis(center, 0, drift).stated_in(given))
    if (tilt, drift) == (plain.tilt, plain.drift):
        return plain

    found = find_center(scan, Axis(center, tilt, drift).stated_in(given), views, rows)
    hidden = tilt and given.axis_drift is None and not drift  # a drift may be, by the tilt
    upright = Axis(center, tilt, ()).stated_in(given)
    if hidden and (drift := find_drift(scan, upright, found.column, rows)):
        found = find_center(scan, Axis(center, tilt, drift).stated_in(given), views, rows)
    if given.center is None:
        return Axis(found.column, tilt, drift, found.warning)
    if abs(found.column - center) < _SAME_CENTER:
        return Axis(center, tilt, drift)
    # The given column may be meant for these rows and times alone.
    faults = [f"is tilted by {tilt:.2g}°"] if tilt != plain.tilt else []
    faults += [f"drifts by {max(drift) - min(drift):.1f} pixels"] if drift != plain.drift else []
    warning = Serious(
        f"The rotation axis {' and '.join(faults)}, about column {found.column:g}. That was not "
        "corrected, since `center` is another. Leave `center` out, or set `axis_tilt` and "
        "`axis_drift`."
    )
    return Axis(center, plain.tilt, plain.drift, warning)

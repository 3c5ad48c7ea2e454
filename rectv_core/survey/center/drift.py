"""An axis that creeps or jumps during the scan.

That moves the whole of every view, by an amount that does not depend on the angle. What the sample
itself does changes sign as it turns, or differs from place to place. So an estimate counts only if
it leaves little unexplained.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.corrections.alignment import drift_weights, shares_of_time
from rectv_core.corrections.robust import MAD_TO_SIGMA
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.angles.acquisition import Acquisition
from rectv_core.scans.scan import Scan
from rectv_core.survey.center.registration import register_groups
from rectv_core.survey.opposites import Pairs, band, opposite_pairs, spread

_LEAST_DRIFT = 0.3  # pixels in all
_SWEEPS, _GROUP = 24, 3  # at most; pairs in each group
_GROUPS, _ALL_GROUPS = 4, 32  # the fewest in each sweep, and as many as a short scan is given
_FINE_KNOTS = 32, 256  # that state a jump: in each sweep, and at most
_SMOOTH_KNOTS = 17
_KNOCKS = 4  # at most
_APART = 1.25  # sweeps between knocks: closer ones can mimic the sample's own motion
_LIKELIEST = 8  # moments of the last knock found, which are fitted in earnest


@dataclass(frozen=True)
class _Course:
    """A way in which the axis may move."""

    terms: Callable[[Floats], Floats]  # (time, term), at shares of the scan's time
    knots: int  # even times that suffice to state it
    jumps: bool = False


def find_drift(
    scan: Scan, parameters: CorrectionParameters, center: float, rows: range
) -> tuple[float, ...]:
    """The axis's offsets from its mean column, at even times over the scan; none unless clear."""
    taken = scan.acquisition
    pairs, mirrored, sweeps = _drift_pairs(taken)
    if pairs is None:
        return ()
    sides = pairs.read(scan, parameters, band(rows))
    if not mirrored:  # turned over, a twin is a mirror image about the detector's middle
        sides[1], center = sides[1, ..., ::-1].copy(), (sides.shape[-1] - 1) / 2
    if (offsets := register_groups(sides, center, _GROUP)) is None:
        return ()

    def by_group(values: Floats) -> Floats:
        return values.reshape(-1, _GROUP, values.shape[1]).mean(axis=1)

    shares = shares_of_time(scan, np.arange(len(scan.angles)))
    first, second = shares[pairs.views[..., 0]]
    angles = scan.angles[pairs.views[0, :, 0]]
    carried = by_group(np.stack([np.cos(angles), np.sin(angles)], axis=1))  # the sample as a whole

    def by_pair(course: _Course) -> Floats:
        return (course.terms(first) + (1 if mirrored else -1) * course.terms(second)) / 2

    def straddle(course: _Course) -> Array:
        """Marks the groups that a jump divides, which have no one axis."""
        divided = np.ptp(by_pair(course).reshape(len(offsets), _GROUP, -1), axis=1).any(axis=1)
        # Among repeats so few groups see a jump at all that none can be spared.
        return divided & (mirrored and divided.mean() < 0.5)

    def fitted(course: _Course) -> tuple[float, Floats | None]:
        wander = by_group(by_pair(course))
        terms, knots = wander.shape[1], course.terms(np.linspace(0, 1, course.knots))
        fit, misses = _robust_fit(model := np.hstack([wander, carried]), offsets)
        drift = knots @ fit[:terms]
        unexplained = float(np.quantile(np.abs(misses), 0.8) + np.abs(misses).mean() / 2) + 0.01
        # A sample seldom moves only as a whole, and with one side unseen that can mimic a drift.
        whole = np.sqrt(np.mean((carried @ fit[terms:]) ** 2))
        unexplained += (0.2 if mirrored and sweeps > 1 else 0.6) * whole
        explained = wander @ fit[:terms]
        explained -= mirrored * explained.mean()  # which is the centre
        error = unexplained * np.linalg.norm(knots @ np.linalg.pinv(model)[:terms], axis=1).max()
        clear = np.sqrt(np.mean(explained**2)) > 2 * unexplained
        clear = clear and np.ptp(drift) > max(_LEAST_DRIFT, 6 * error)
        # Few groups see a jump, and a sample that hops differs from it only in those.
        if course.jumps:
            whole_groups = np.abs(misses)[~straddle(course)]
            clear = clear and np.sort(whole_groups)[-2] <= 0.08 * np.ptp(drift)
        return unexplained * terms**0.3, drift if clear else None  # a term must earn its place

    moments = _moments(np.append(first, second), sweeps)
    level, steps = np.hsplit(by_group(by_pair(_jumping(taken, moments))), [1])
    knocks = [
        _jumping(taken, moments[each])
        for each in _likely_knocks(steps, np.hstack([level, carried]), offsets, sweeps)
        if (np.diff(moments[each]) * len(taken.sweeps) > _APART).all()
    ]
    fits = map(fitted, [*_courses(taken, shares, sweeps), *knocks])
    clear = [(misfit, drift) for misfit, drift in fits if drift is not None]
    if not clear:
        return ()
    _, drift = min(clear, key=lambda each: each[0])
    return tuple((drift - np.mean(drift[1:] + drift[:-1]) / 2).round(2).tolist())


def _courses(taken: Acquisition, shares: Floats, sweeps: int) -> Iterator[_Course]:
    """Those that so many sweeps of pairs can tell apart."""
    for knots in 2, 3, 5, 9:
        if 2 * knots - 3 <= sweeps:
            yield _Course(partial(drift_weights, knots), knots)
    for terms in 3, 4, 5:  # a stage that warms up settles smoothly
        if sweeps >= max(3, terms - 1):
            yield _Course(partial(_powers, terms), _SMOOTH_KNOTS)
    if sweeps >= 3 and 0 < len(taken.breaks) <= sweeps:  # each tomogram may have its own axis
        yield _jumping(taken, (shares[taken.breaks - 1] + shares[taken.breaks]) / 2)


def _moments(seen: Floats, sweeps: int) -> Floats:
    """When the axis may have been knocked: between any two times `seen` but those near the ends."""
    times, end = np.unique(seen), 8 / min(16 * sweeps, 128)
    between = (times[1:] + times[:-1]) / 2
    return between[(end < between) & (between < 1 - end) & (sweeps >= 3)]


def _likely_knocks(steps: Floats, others: Floats, offsets: Floats, sweeps: int) -> list[Indices]:
    """Sets of one or more columns of `steps` that, with the `others`, best explain the offsets."""

    def ranked(known: list[int]) -> Indices:
        model, both = np.hstack([others, steps[:, known]]), np.column_stack([offsets, steps])
        left = both - model @ np.linalg.lstsq(model, both)[0]
        gains = (left[:, 0] @ left[:, 1:]) ** 2 / (np.sum(left[:, 1:] ** 2, axis=0) + 1e-9)
        return np.argsort(-gains, kind="stable")

    known: list[int] = []
    likely = []
    for count in range(1, min(_KNOCKS, sweeps - 2, steps.shape[1]) + 1):
        known.append(ranked(known)[0])
        for _ in range(2 * count):  # each moment was found without the later ones
            likely += [(*known[1:], each) for each in ranked(known[1:])[:_LIKELIEST]]
            known = [*known[1:], ranked(known[1:])[0]]
    return [np.array(each) for each in sorted({tuple(sorted(each)) for each in likely})]


def _jumping(taken: Acquisition, jumps: Floats) -> _Course:
    knots = min(_FINE_KNOTS[0] * len(taken.sweeps), _FINE_KNOTS[1]) + 1
    return _Course(partial(_steps, jumps), knots, jumps=True)


def _powers(terms: int, shares: Floats) -> Floats:
    return np.vander(2 * shares - 1, terms)


def _steps(jumps: Floats, shares: Floats) -> Floats:
    """A level, and a step at each jump: what the pairs leave open is then taken to be small."""
    return np.hstack([np.full((len(shares), 1), 1e3), shares[:, None] > jumps])


def _drift_pairs(taken: Acquisition) -> tuple[Pairs | None, bool, int]:
    """Groups of pairs from all over the scan, whether they mirror, and from how many sweeps.

    They are opposites if there are enough, or else repeats.
    """
    sweeps = [taken.sweeps[number] for number in spread(np.arange(len(taken.sweeps)), _SWEEPS)]
    opposed = opposite_pairs(taken, np.concatenate(sweeps))
    groups = max(_GROUPS, _ALL_GROUPS // len(sweeps))
    for mirrored in True, False:
        found = []
        for sweep in sweeps:
            if mirrored:
                pairs = opposed[np.isin(opposed.views[0, :, 0], sweep)]
            else:
                twins = taken.twins(sweep, taken.after(sweep[-1]), mirrored=False)
                pairs = Pairs.of(sweep, twins)[twins.found]
            if len(pairs) >= max(_GROUPS * _GROUP, 0.3 / taken.spacing):
                by_angle = np.argsort(taken.angles[pairs.views[0, :, 0]] % (2 * np.pi))
                count = _GROUP * min(groups, len(pairs) // _GROUP)
                found.append((pairs[by_angle] if taken.is_sparse else pairs).some(count))
        if len(found) >= max(2 - mirrored, len(sweeps) / 2):
            return Pairs.joined(found), mirrored, len(found)
    return None, False, 0


def _robust_fit(model: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Least squares that heed little what lies far off. Gives the fit, and what it leaves."""
    weights = np.ones(len(values))
    for _ in range(8):
        fit = np.linalg.lstsq(model * weights[:, None], values * weights, rcond=1e-6)[0]
        misses = values - model @ fit
        scale = 2 * MAD_TO_SIGMA * np.median(np.abs(misses)) + 0.01
        weights = 1 / np.sqrt(1 + (misses / scale) ** 2)
    return fit, misses

"""What the numbers in the names of a folder's images say: their series, order and angles."""

import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from rectv_core.scans import names
from rectv_core.scans.recording import StoredAngles

_MANY = 8  # series, which are more likely one whose names hold a second number


def pattern_of(name: str) -> str:
    """What the files of one series have in common: all but their last number."""
    folder, slash, file = name.rpartition("/")
    return folder + slash + re.sub(r"[0-9]+(?=[^0-9]*$)", "*", file)


def series_among(files: list[str]) -> dict[str, list[str]]:
    """Files grouped by name."""
    series = _grouped(files, pattern_of)
    # Where a time stamp or the angle is in the name too, every number varies.
    loose = _grouped(files, lambda name: re.sub(r"[-+]?[0-9]+(\.[0-9]+)?", "*", name))
    counted = (group for group in loose.values() if _running_numbers(group))
    if len(series) > max(_MANY, len(files) / 2) or any(
        len(_grouped(group, pattern_of)) > _MANY for group in counted
    ):
        return loose
    return series


def in_order_taken(files: list[str]) -> list[str]:
    """By the running number, wherever in the names that is; or by angle, or in natural order."""
    files = sorted(files, key=names.natural)
    if counters := _running_numbers(files):
        return [files[each] for each in np.argsort(counters[0])]
    if angles := angles_in_names(files):
        return [files[each] for each in np.argsort(angles.numbers, kind="stable")]
    return _by_value(files)


def sorting_angles(files: list[str]) -> StoredAngles | None:
    """Those in the names, if nothing else there says in which order the files were taken."""
    return None if _running_numbers(files) else angles_in_names(files)


def _by_value(files: list[str]) -> list[str]:
    """With 0.25 before 0.5, unless what follows the point counts on, as from 1.9 to 1.10."""
    fields = [re.findall(r"[0-9]+(?:\.[0-9]+)?", _pointed(name)) for name in files]
    if len(files) < 2 or len(set(map(len, fields))) > 1:
        return files
    for column in zip(*fields, strict=True):
        fractions = [float(each.partition(".")[2] or 0) for each in column]
        if np.median(np.diff(fractions)) == 1:
            return files
    forms = {re.sub(r"[0-9]+(\.[0-9]+)?", "", _pointed(name)) for name in files}
    values = {name: list(map(float, each)) for name, each in zip(files, fields, strict=True)}
    return sorted(files, key=values.__getitem__) if len(forms) == 1 else files


def restarts_among(files: list[str], images: int) -> list[int]:
    """The images at which another tomogram may begin: with another stack, or another series."""
    each = images // len(files)
    if each > 1:
        return list(range(each, images, each)) if images % len(files) == 0 else []
    patterns = [pattern_of(name) for name in files]
    found = [number for number in range(1, len(files)) if patterns[number] != patterns[number - 1]]
    return found if _MANY * len(found) < len(files) else []


def angles_in_names(files: list[str]) -> StoredAngles | None:
    """If the names have one number with a decimal point or a unit that changes as angles would."""
    field = r"(?:(?<![A-Za-z0-9])-)?[0-9]+(?:\.[0-9]+|(?=_?deg))"
    fields = [re.findall(field, _pointed(name.rpartition("/")[2])) for name in files]
    if len(set(map(len, fields))) > 1:
        return None
    columns = [each for each in np.array(fields, float).T if np.ptp(each) > 90]
    return StoredAngles(columns[0], "the files' names", "degrees") if len(columns) == 1 else None


def numbering_warnings(files: list[str], advice: str) -> list[str]:
    if len({tuple(np.argsort(numbers)) for numbers in _running_numbers(files)}) > 1:
        return [
            "The files' names hold two running numbers that disagree on their order. "
            f"They were taken as {files[0]}, {files[1]} and so on; rename them if that is wrong."
        ]
    if len(files) < 3 or len(set(map(pattern_of, files))) > 1 or "*" not in pattern_of(files[0]):
        return []
    steps = np.diff([float(re.findall(r"[0-9]+", name)[-1]) for name in files])
    gaps = np.flatnonzero(steps > 1.5 * steps.min())
    # Time stamps skip all the time, and by any amount.
    if not len(gaps) or np.mean(steps == steps.min()) < 0.5 or np.any(steps % (steps.min() or 1)):
        return []
    return [
        f"The files' numbers skip in {names.counted(len(gaps), 'place')}, first after "
        f"{files[gaps[0]]}. {advice}"
    ]


def _running_numbers(files: list[str]) -> list[list[int]]:
    """The numbers in the names that never repeat and hardly skip, the likeliest counter first.

    Beside an angle one may skip, as a time stamp does.
    """
    field = r"(?i)((?<![a-z])(?:angle?|theta|omega|rot))?[_=-]?([0-9]+)(\.[0-9]+|_?deg)?"
    fields = [re.findall(field, _pointed(name)) for name in files]
    counts, dense, sparse = set(map(len, fields)), [], []
    # Angles may have decimals only where they need them, so count from both ends.
    for place in range(min(counts)) if len(counts) == 1 else (0, -1)[: 2 * min(counts)]:
        labels, digits, units = zip(*(each[place] for each in fields), strict=True)
        numbers = list(map(int, digits))
        if len(set(numbers)) < len(files) or any(units):
            continue
        if len(files) > 0.8 * (max(numbers) - min(numbers)):
            dense.append((any(labels), min(map(len, digits)) < 4, numbers))
        else:
            sparse.append(numbers)
    if dense:
        # Whole degrees look like a counter too, but may say so, and seldom have four digits.
        dense.sort(key=lambda each: each[:2])
        return [numbers for labelled, _, numbers in dense if labelled == dense[0][0]]
    return sparse if len(sparse) == 1 and angles_in_names(files) else []


def _pointed(name: str) -> str:
    """With a point for the other decimal marks of file names, as in `137p5`."""
    return re.sub(r"(?<=[0-9])[p,](?=[0-9])", ".", name)


def _grouped(files: list[str], key: Callable[[str], str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in files:
        groups[key(name)].append(name)
    return dict(groups)

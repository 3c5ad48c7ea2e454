"""Text files of angles, as scripts, people and spreadsheets save them."""

import codecs
import re
import unicodedata
from pathlib import Path
from statistics import mode

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.common.errors import ScanError
from rectv_core.parameters.source import MAX_IMAGES
from rectv_core.scans import names
from rectv_core.scans.angles.units import unit_named
from rectv_core.scans.recording import StoredAngles

_MOST_BYTES = 64 << 20
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?|nan", re.IGNORECASE)
_UNIT = re.compile(r"(?<=[\d.]) *(°|º|deg(ree)?s?\b|rad(ian)?s?\b)", re.IGNORECASE)
# What stands where a number is missing. A spreadsheet's errors must not pass as comments.
_ERROR = re.compile(r"#(?=DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|ZAHL!|WERT!|NV\b)")
_MISSING = re.compile(r"|n\.?/?a\.?|none|null|inf|[-?]+|♯\S+", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average)s?:?", re.IGNORECASE)
_MOST_HEADINGS = 30  # lines
_TITLES = names.ANGLES - {"degrees"}
_COUNTERS = {"index", "frame", "image", "number", "no", "projection", "n", "i"}
_PUNCTUATION = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("\"'[]\ufeff\u200b\x1a\0"))


def read_angle_text(path: Path) -> StoredAngles:
    if path.stat().st_size > _MOST_BYTES:
        raise ScanError(f"{path.name} is too large to be a list of angles. Check `angles.file`.")
    text = _ERROR.sub("♯", _decode(path.read_bytes()))
    lines = [(number, line.strip()) for number, line in enumerate(text.splitlines(), 1)]
    lines = [(number, "" if line.startswith("```") else line) for number, line in lines]
    bare = [(number, _bare(line)) for number, line in lines]
    bare = [(number, line) for number, line in bare if line]
    separator = _separator([line for _, line in bare if _NUMBER.match(line)])
    rows = [(number, re.split(separator, line)) for number, line in bare]
    start = _first_data_row(rows)
    if start == len(rows):
        return _among_text([(number, line) for number, line in lines if line], path.name)
    if len(rows) > start + 1 and _SUMMARY.fullmatch(rows[-1][1][0]):
        del rows[-1]
    heading = [line for number, line in lines if number < rows[start][0] and line.strip(",; \t")]
    table = _table(rows[start:], path.name, mode(len(cells) for _, cells in rows[start:][:99]))
    # A line of units may lie between the titles and the numbers.
    titled = [line for line in heading[-2:] if names.words(line) & _TITLES] or heading
    titles = _titles(_bare(titled[-1].lstrip("#%")), separator, table.shape[1]) if titled else []
    column = _angle_column(table, titles, path.name)
    if len(numbers := table.ravel() if column is None else table[:, column]) > MAX_IMAGES:
        raise ScanError(f"{path.name} has more angles than the limit of {MAX_IMAGES:,}.")
    title = titles[column] if column is not None and len(titles) == table.shape[1] else ""
    suffix = _UNIT.search(lines[rows[start][0] - 1][1])
    unit = unit_named(title) or unit_named(suffix[0] if suffix else " ".join(heading))
    first = max((number for number, line in lines[: rows[start][0] - 1] if _bare(line)), default=0)
    empty = (number for number, line in lines[first : rows[-1][0]] if not line.strip("\"',; \t"))
    return StoredAngles(numbers, path.name, unit, empty_line=next(empty, None))


def _titles(heading: str, separator: str, width: int) -> list[str]:
    """A title may have spaces in it, where something else divides the columns."""
    splits = [re.split(each, heading) for each in (separator, r"\s*,\s*", r" *\t\s*", r"\s{2,}")]
    return next((titles for titles in splits if len(titles) == width), splits[0])


def _among_text(lines: list[tuple[int, str]], name: str) -> StoredAngles:
    """The column headed as angles, in a table that also has text, such as the files' names."""
    for place, (_, line) in enumerate(lines[:_MOST_HEADINGS]):
        delimiter = next((mark for mark in ";\t," if mark in line), None)
        titles = line.lstrip("#% ").split(delimiter)
        columns = [n for n, title in enumerate(titles) if names.words(title) & names.ANGLES]
        cells = [(number, row.split(delimiter)) for number, row in lines[place + 1 :]]
        cells = [(number, row) for number, row in cells if _bare("".join(row))]
        if len(columns) != 1 or not cells or len(cells[0][1]) != len(titles):
            continue
        unit = unit_named(titles[columns[0]])
        if not any(re.search(r"\d", cell) for cell in cells[0][1]):
            unit = unit or unit_named(cells[0][1][columns[0]])  # a line of units
            del cells[0]
        if cells and _SUMMARY.fullmatch(_bare(cells[-1][1][0])):
            del cells[-1]
        # A line of another length is passed on whole, to be reported.
        rows = [
            (n, [_bare(row[columns[0]])] if len(row) == len(titles) else row) for n, row in cells
        ]
        if any(re.search(r"\d", row[0]) for _, row in rows):
            return StoredAngles(_table(rows, name, 1).ravel(), name, unit)
    raise ScanError(
        f"{name} holds no angles. Write one number on each line, or head their column `angle`."
    )


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return raw.decode("latin-1")  # numbers are the same in every code page


def _bare(line: str) -> str:
    """A line without comments, quotes, units and empty cells at its ends."""
    line = unicodedata.normalize("NFKC", _UNIT.sub("", line)).translate(_PUNCTUATION)
    return re.split(r"#|%|//", line)[0].strip().rstrip(",; \t").lstrip("; \t")


def _separator(lines: list[str]) -> str:
    """What divides cells. A comma does, unless it can be the decimal mark throughout."""
    body = "\n".join(lines)
    if ";" in body:
        return r"\s*;\s*"
    cells = [cell for cell in body.split() if "," in cell and not re.search("[A-DF-Z]", cell, re.I)]
    decimal = "." not in body and all(_NUMBER.fullmatch(cell) for cell in cells)
    # `0,0`, `1,2`, `2,4` is a counter and whole degrees if the left side counts the lines.
    return r"\s+" if decimal and not _counts_lines(lines) else r"\s*,\s*|\s+"


def _counts_lines(lines: list[str]) -> bool:
    pairs = [re.fullmatch(r"(\d{1,9}),(-?\d{1,9})", line) for line in lines]
    if len(lines) < 3 or not all(pairs):
        return False
    left, right = np.array([pair.groups() for pair in pairs if pair], int).T
    # Steps of just over 1° look alike, but their decimals keep a fixed number of digits.
    widths = {len(pair[2]) for pair in pairs if pair}
    steps = np.diff(right)
    return bool(np.all(np.diff(left) == 1) and len(widths) > 1 and np.all(steps == steps[0]))


def _first_data_row(rows: list[tuple[int, list[str]]]) -> int:
    numeric = (all(map(_NUMBER.fullmatch, cells)) for _, cells in rows)
    start = next((index for index, is_data in enumerate(numeric) if is_data), len(rows))
    while 0 < start < len(rows) and _is_spoilt(rows[start - 1][1], len(rows[start][1])):
        start -= 1
    return start


def _is_spoilt(cells: list[str], width: int) -> bool:
    """A first angle that is mistyped or missing must be reported, not skipped as a heading."""
    line = " ".join(cells)
    if re.match(r"[+-]?\d+[.,]\d\S*$", line):
        return True
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    # All but one of a table's cells are numbers.
    if numbers[0] and width > 1 and sum(numbers) >= max(width - 1, 2):
        return True
    is_rule = len(line) > 1 and not line.strip("- ")
    return not is_rule and all(_NUMBER.fullmatch(c) or _MISSING.fullmatch(c) for c in cells)


def _table(rows: list[tuple[int, list[str]]], name: str, width: int) -> Floats:
    for number, cells in rows:
        if not all(map(_NUMBER.fullmatch, cells)) or len(cells) != width:
            raise ScanError(
                f"Line {number} of {name} lacks a number, or is not like the others: "
                f"{' '.join(cells)[:40].replace('♯', '#')!r}. Write its angle, or `nan` to leave "
                "its projection out. Start a comment with # and a space."
            )
    return np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])


def _angle_column(table: Floats, titles: list[str], name: str) -> int | None:
    """The column of angles, or `None` if all the numbers are angles."""
    count, width = table.shape
    counters = np.all(np.diff(table, axis=0) == 1, axis=0) & np.isin(table[0], (0, 1))
    first = names.words(re.split(r"[\s,;]", titles[0])[0]) if titles else set()
    if width == 1 and counters[0] and first & _COUNTERS and not first & names.ANGLES:
        raise ScanError(f"{name} only counts the lines, under {titles[0]!r}. Write their angles.")
    if count == 1 or width == 1:
        return None
    titles = [title for title in titles if not re.fullmatch(r"\(.*\)|deg|rad", title)]
    columns = [index for index, title in enumerate(titles) if names.words(title) & names.ANGLES]
    if len(titles) != width or not columns:
        columns = [1] if width == 2 and counters[0] else []
    if len(columns) != 1:
        raise ScanError(
            f"{name} has {width} columns, and it is not clear which holds the angles. "
            "Head that one `angle`, or remove the others."
        )
    return columns[0]

"""What the measurements' tables have in common."""

import csv
import io
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from rectv_core.results.source import Source

_ROWS_AT_ONCE = 64


def times_of(source: Source) -> dict[str, Any]:
    return {"half_turn": source.half_turn.tolist(), "seconds": source.seconds}


def csv_lines(header: list[str], rows: Iterable[Iterable[float | None]]) -> Iterator[bytes]:
    """Nine figures tell any two float32 values apart. What is not known is left empty."""
    text = io.StringIO()
    csv.writer(text).writerow(header)
    yield text.getvalue().encode()
    lines = (",".join("" if each is None else f"{each:.9g}" for each in row) for row in rows)
    while some := list(islice(lines, _ROWS_AT_ONCE)):
        yield "\r\n".join([*some, ""]).encode()

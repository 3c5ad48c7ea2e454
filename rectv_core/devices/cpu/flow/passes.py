"""One vector of voxels through the pass along each axis, and through its adjoint."""

from typing import Any

import numpy as np

from rectv_core.common.arrays import Array
from rectv_core.devices.cpu.compiling import inline
from rectv_core.devices.cpu.flow.cubic import distribute, interpolate, next_round
from rectv_core.devices.cpu.flow.nodes import PASSED, TAPS
from rectv_core.devices.cpu.simd import ALL, between, fill, load, load_some, only, store_some
from rectv_core.method.flow.field import X, Y, Z

_Line = tuple[int, int, int]  # row, frame, y


@inline
def _add(array: Array, at: Any, inside: int, value: Any) -> None:
    store_some(array, at, inside, load_some(array, at, inside) + value)


@inline
def _in_disc(disc: Array, y: int, x: int, surely: bool) -> int:
    if surely:
        return ALL
    if not 0 <= y < len(disc):
        return 0
    rim = disc[np.uintp(y)]
    return between(rim - x, len(disc) - rim - x)


@inline
def _deeper(volume: Array, line: _Line, x: int, step: int) -> tuple[int, int, int, int]:
    """Past the first and the last row, the sample is taken to go on unchanged."""
    return min(max(line[0] + step, 0), len(volume) - 1), line[1], line[2], x


@inline
def read_deep(volume: Array, line: _Line, x: int, inside: int, work: Array, along: Any) -> Any:
    value, pending = fill(0), inside
    while pending:
        step, rest, served = next_round(work, Z, x, along, pending)
        taps = (
            load_some(volume, _deeper(volume, line, x, step - 2), inside),
            load_some(volume, _deeper(volume, line, x, step - 1), inside),
            load_some(volume, _deeper(volume, line, x, step), inside),
            load_some(volume, _deeper(volume, line, x, step + 1), inside),
            load_some(volume, _deeper(volume, line, x, step + 2), inside),
        )
        value, pending = value + _kept(served, interpolate(taps, rest)), pending ^ served
    return value


@inline
def add_deep(
    volume: Array, line: _Line, x: int, inside: int, work: Array, along: Any, value: Any
) -> None:
    pending = inside
    while pending:
        step, rest, served = next_round(work, Z, x, along, pending)
        taps, pending = distribute(_kept(served, value), rest), pending ^ served
        for tap in range(5):
            _add(volume, _deeper(volume, line, x, step + tap - 2), inside, taps[tap])


@inline
def _kept(mask: int, value: Any) -> Any:
    return value if mask == ALL else only(mask, value)


@inline
def _lower(volume: Array, line: _Line, x: int, step: int, disc: Array, interior: bool) -> Any:
    row, frame, y = line
    return load_some(volume, (row, frame, y + step, x), _in_disc(disc, y + step, x, interior))


@inline
def read_down(
    volume: Array, line: _Line, x: int, work: Array, along: Any, disc: Array, interior: bool
) -> Any:
    value, pending = fill(0), ALL
    while pending:
        step, rest, served = next_round(work, Y, x, along, pending)
        taps = (
            _lower(volume, line, x, step - 2, disc, interior),
            _lower(volume, line, x, step - 1, disc, interior),
            _lower(volume, line, x, step, disc, interior),
            _lower(volume, line, x, step + 1, disc, interior),
            _lower(volume, line, x, step + 2, disc, interior),
        )
        value, pending = value + _kept(served, interpolate(taps, rest)), pending ^ served
    return value


@inline
def add_down(
    volume: Array,
    line: _Line,
    x: int,
    work: Array,
    along: Any,
    disc: Array,
    interior: bool,
    value: Any,
) -> None:
    (row, frame, y), pending = line, ALL
    while pending:
        step, rest, served = next_round(work, Y, x, along, pending)
        taps, pending = distribute(_kept(served, value), rest), pending ^ served
        for tap in range(5):
            lower = y + step + tap - 2
            _add(volume, (row, frame, lower, x), _in_disc(disc, lower, x, interior), taps[tap])


@inline
def read_across(work: Array, x: int, pad: int, along: Any) -> Any:
    value, pending = fill(0), ALL
    while pending:
        step, rest, served = next_round(work, X, x, along, pending)
        at = pad + x + step
        taps = (
            load(work, (PASSED, at - 2)),
            load(work, (PASSED, at - 1)),
            load(work, (PASSED, at)),
            load(work, (PASSED, at + 1)),
            load(work, (PASSED, at + 2)),
        )
        value, pending = value + _kept(served, interpolate(taps, rest)), pending ^ served
    return value


@inline
def add_across(work: Array, x: int, pad: int, along: Any, value: Any) -> None:
    """Each tap has a line of its own: a load that overlaps a fresh store would have to wait."""
    pending = ALL
    while pending:
        step, rest, served = next_round(work, X, x, along, pending)
        taps, pending = distribute(_kept(served, value), rest), pending ^ served
        for tap in range(5):
            _add(work, (TAPS + tap, pad + x + step), ALL, taps[tap])

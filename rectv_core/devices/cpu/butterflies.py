"""A Fourier transform whose elements are vectors: it does the same to every image of a batch.

Libraries take such a batch apart and put it together again, which costs more than the arithmetic.
This is Cooley and Tukey's decimation in frequency, in place, for lengths of the form 2ᵃ 3ᵇ 5ᶜ. It
leaves the frequencies in digit-reversed order, which the caller undoes as it copies them out.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rectv_core.common.arrays import Array
from rectv_core.devices.cpu.compiling import helper, inline
from rectv_core.devices.cpu.simd import fill, load, store, swapped, times_minus_i

_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_FIFTH, _SIN_FIFTH = math.cos(2 * math.pi / 5), math.sin(2 * math.pi / 5)
_COS_TWO_FIFTHS, _SIN_TWO_FIFTHS = math.cos(4 * math.pi / 5), math.sin(4 * math.pi / 5)


class Schedule(NamedTuple):
    radices: Array
    twiddles: Array  # the cosine and sine of each multiple of 2π / length
    place: Array  # where the transform leaves each frequency


def schedule(length: int) -> Schedule:
    radices, rest = list[int](), length
    for radix in (4, 2, 3, 5):
        while rest % radix == 0:
            radices.insert(0, radix)
            rest //= radix
    if rest != 1:
        raise ValueError(f"{length} has a prime factor above 5")
    angles = 2 * np.pi * np.arange(length) / length
    twiddles = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
    return Schedule(np.array(radices), twiddles, np.arange(length).reshape(radices).T.flatten())


@helper
def transform(work: Array, which: int, radices: Array, twiddles: Array) -> None:
    """Transform `work[which]` (element, lane), with each two lanes as a complex number."""
    length = size = len(twiddles)
    for radix in radices:
        gap, stride = size // radix, length // size
        if size == 4:  # the usual last pass, which needs no inner loop and no twiddles
            for block in range(0, length, size):
                _four(work, (which, block, 1, 0), twiddles)
            return
        for block in range(0, length, size):
            for j in range(gap):
                at = which, block + j, gap, j * stride
                if radix == 4:
                    _four(work, at, twiddles)
                elif radix == 5:
                    _five(work, at, twiddles)
                elif radix == 3:
                    _three(work, at, twiddles)
                else:
                    _two(work, at, twiddles)
        size = gap


# A butterfly's place: its line of the work array, its first element, the gap between its elements,
# and the twiddle of its second.
_At = tuple[int, int, int, int]


@inline
def _get(work: Array, at: _At, leg: int) -> Any:
    return load(work, (at[0], at[1] + leg * at[2]))


@inline
def _put(work: Array, at: _At, leg: int, z: Any, twiddles: Array) -> None:
    if leg and at[3]:
        turn = np.uintp(leg * at[3])
        z = fill(twiddles[turn, 0]) * z + times_minus_i(fill(twiddles[turn, 1])) * swapped(z)
    store(work, (at[0], at[1] + leg * at[2]), z)


@inline
def _two(work: Array, at: _At, twiddles: Array) -> None:
    a, b = _get(work, at, 0), _get(work, at, 1)
    _put(work, at, 0, a + b, twiddles)
    _put(work, at, 1, a - b, twiddles)


@inline
def _three(work: Array, at: _At, twiddles: Array) -> None:
    a, b, c = _get(work, at, 0), _get(work, at, 1), _get(work, at, 2)
    even, odd = a - fill(0.5) * (b + c), times_minus_i(fill(_SIN_THIRD) * (b - c))
    _put(work, at, 0, a + (b + c), twiddles)
    _put(work, at, 1, even + odd, twiddles)
    _put(work, at, 2, even - odd, twiddles)


@inline
def _four(work: Array, at: _At, twiddles: Array) -> None:
    a, b, c, d = _get(work, at, 0), _get(work, at, 1), _get(work, at, 2), _get(work, at, 3)
    odd = times_minus_i(b - d)
    _put(work, at, 0, (a + c) + (b + d), twiddles)
    _put(work, at, 1, (a - c) + odd, twiddles)
    _put(work, at, 2, (a + c) - (b + d), twiddles)
    _put(work, at, 3, (a - c) - odd, twiddles)


@inline
def _five(work: Array, at: _At, twiddles: Array) -> None:
    a, b, c = _get(work, at, 0), _get(work, at, 1), _get(work, at, 2)
    d, e = _get(work, at, 3), _get(work, at, 4)
    cos1, sin1 = fill(_COS_FIFTH), fill(_SIN_FIFTH)
    cos2, sin2 = fill(_COS_TWO_FIFTHS), fill(_SIN_TWO_FIFTHS)
    even1, even2 = a + cos1 * (b + e) + cos2 * (c + d), a + cos2 * (b + e) + cos1 * (c + d)
    odd1 = times_minus_i(sin1 * (b - e) + sin2 * (c - d))
    odd2 = times_minus_i(sin2 * (b - e) - sin1 * (c - d))
    _put(work, at, 0, a + (b + e) + (c + d), twiddles)
    _put(work, at, 1, even1 + odd1, twiddles)
    _put(work, at, 2, even2 + odd2, twiddles)
    _put(work, at, 3, even2 - odd2, twiddles)
    _put(work, at, 4, even1 - odd1, twiddles)

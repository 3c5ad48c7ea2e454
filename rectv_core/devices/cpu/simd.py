"""An explicit SIMD type for Numba kernels: a *vector* of `LANES` floats, as one value.

Our loops are too short or too ragged for LLVM to vectorise well by itself. A vector becomes one
AVX-512 register, two of AVX2 or four of NEON. `+`, `-`, `*` and `/` work lane by lane, and so do
`sqrt`, `absolute`, `minimum` and `maximum`.

`load(array, (i, j))` is the vector that starts at `array[i, j]`. Missing indices are 0, and none is
checked or wrapped. An int16 array is converted as it is loaded, and rounded and clipped as it is
stored. A *mask* is an integer with a bit for each lane.

Each operation is a Numba intrinsic: a function of the argument types, which returns the signature
and an `emit` that writes the LLVM instructions.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from rectv_core.devices.cpu.compiling import inline
from rectv_core.numerics.projection.gridding import LANES

ALL_LANES = 2**LANES - 1  # the mask of a whole vector

_VECTOR, _VECTOR_SUFFIX = ir.VectorType(ir.FloatType(), LANES), f"v{LANES}f32"
_SHORTS, _INTS = (ir.VectorType(ir.IntType(bits), LANES) for bits in (16, 32))
_ZERO = _VECTOR(None)


class _Lanes(types.Type):  # type: ignore[misc]
    """Numba's type for a vector."""


_lanes = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


@inline
def lane_mask(first: int, stop: int) -> int:
    """The mask of lanes `[first, stop)`; either end may lie outside the vector."""
    return ((1 << min(max(stop, 0), LANES)) - 1) & -(1 << min(max(first, 0), LANES))


@intrinsic
def fill(typing: Any, number: Any) -> Any:
    """A vector with `number` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        single = context.cast(builder, values[0], number, types.float32)
        first = builder.insert_element(_ZERO, single, cgutils.int32_t(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return _lanes(number), emit


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The vector that starts at `array[index]`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = builder.load(
            _address(context, builder, signature, values), align=array.dtype.bitwidth // 8
        )
        return _to_floats(builder, stored)

    return _lanes(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write `vector` to `array`, from `index` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        builder.store(
            _to_stored(builder, values[2], array), address, align=array.dtype.bitwidth // 8
        )

    return types.void(array, index, vector), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring a vector into the cache. It may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        to_read, into_level_two, as_data = map(cgutils.int32_t, (0, 2, 1))
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        _call(builder, "prefetch.p0", ir.VoidType(), address, to_read, into_level_two, as_data)

    return types.void(array, index), emit


@intrinsic
def _masked_load(typing: Any, array: Any, index: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, bits = (
            _address(context, builder, signature, values),
            _mask_to_booleans(builder, values[2]),
        )
        (kind, name), alignment = _stored_as(array), cgutils.int32_t(array.dtype.bitwidth // 8)
        stored = _call(
            builder, f"masked.load.{name}.p0", kind, address, alignment, bits, kind(None)
        )
        return _to_floats(builder, stored)

    return _lanes(array, index, mask), emit


@intrinsic
def _masked_store(typing: Any, array: Any, index: Any, mask: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, bits = (
            _address(context, builder, signature, values),
            _mask_to_booleans(builder, values[2]),
        )
        name, alignment = (
            f"masked.store.{_stored_as(array)[1]}.p0",
            cgutils.int32_t(array.dtype.bitwidth // 8),
        )
        _call(
            builder,
            name,
            ir.VoidType(),
            _to_stored(builder, values[3], array),
            address,
            alignment,
            bits,
        )

    return types.void(array, index, mask, vector), emit


@inline
def load_masked(array: Any, index: Any, mask: int) -> Any:
    """Load the lanes in `mask`. The others are 0, and their memory is not touched."""
    # A whole vector takes a plain load: processors without masks would load a lane at a time.
    return load(array, index) if mask == ALL_LANES else _masked_load(array, index, mask)


@inline
def store_masked(array: Any, index: Any, mask: int, vector: Any) -> None:
    """Store the lanes in `mask`, and leave the memory of the others untouched."""
    if mask == ALL_LANES:
        store(array, index, vector)
    else:
        _masked_store(array, index, mask, vector)


@intrinsic(prefer_literal=True)
def shift_lanes(typing: Any, before: Any, vector: Any, lanes: Any) -> Any:
    """`vector` moved up by a constant number of `lanes`, with the last of `before` shifted in."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = LANES - lanes.literal_value
        return _shuffle(builder, values[0], values[1], [*range(first, first + LANES)])

    return _lanes(before, vector, lanes), emit


@intrinsic
def transpose(typing: Any, array: Any, index: Any) -> Any:
    """Transpose in place the square of `LANES` consecutive vectors that starts at `index`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = _address(context, builder, signature, values)
        addresses = [builder.gep(first, [cgutils.int32_t(i)]) for i in range(LANES)]
        rows = [builder.load(address, align=4) for address in addresses]
        # Swap each bit of the row's index with that of the lane's. Unlike interleaving, this seldom
        # crosses between the 128-bit pieces of a register, which is slow on many processors.
        for bit in (1 << level for level in range(LANES.bit_length() - 1)):
            rows = [
                _shuffle(
                    builder,
                    rows[i & ~bit],
                    rows[i | bit],
                    [LANES * bool(lane & bit) + (lane & ~bit | i & bit) for lane in range(LANES)],
                )
                for i in range(LANES)
            ]
        for row, address in zip(rows, addresses, strict=True):
            builder.store(row, address, align=4)

    return types.void(array, index), emit


def _operation(result: Any, build: Callable[..., Any], operands: int) -> Any:
    """An intrinsic that touches no memory, whose instructions `build(builder, *values)` emits."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *values)

    typings = (
        lambda typing, a: (result(a), emit),
        lambda typing, a, b: (result(a, b), emit),
        lambda typing, a, b, c: (result(a, b, c), emit),
    )
    return intrinsic(typings[operands - 1])


def _swap_pairs(builder: Any, z: Any) -> Any:
    return _shuffle(builder, z, z, [lane ^ 1 for lane in range(LANES)])


def _times_minus_i(builder: Any, z: Any) -> Any:
    # As a product, the change of sign fuses into the sum that follows and so costs nothing.
    signs = _VECTOR([1.0, -1.0] * (LANES // 2))
    return builder.fmul(_swap_pairs(builder, z), signs, flags=["contract"])


def _horizontal_sum(builder: Any, vector: Any) -> Any:
    for half in (LANES >> level for level in range(1, LANES.bit_length())):
        other = _shuffle(builder, vector, vector, [lane ^ half for lane in range(LANES)])
        vector = builder.fadd(vector, other)
    return builder.extract_element(vector, cgutils.int32_t(0))


def _select_by_sign(builder: Any, sign: Any, positive: Any, negative: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", sign, _ZERO), negative, positive)


# With each pair of lanes as a complex number: −i z, and its real and imaginary part exchanged.
times_minus_i = _operation(_lanes, _times_minus_i, 1)
swap_pairs = _operation(_lanes, _swap_pairs, 1)
horizontal_sum = _operation(types.float32, _horizontal_sum, 1)  # of all lanes, as a scalar
sqrt = _operation(
    _lanes, lambda builder, a: _call(builder, f"sqrt.{_VECTOR_SUFFIX}", _VECTOR, a), 1
)
maximum = _operation(_lanes, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y), 2)
minimum = _operation(_lanes, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y), 2)
absolute = _operation(
    _lanes, lambda builder, a: _call(builder, f"fabs.{_VECTOR_SUFFIX}", _VECTOR, a), 1
)
# `select_by_sign(x, a, b)` is a where x ≥ 0, and else b.
# `masked(mask, x)` is x in the mask, and else 0.
select_by_sign = _operation(_lanes, _select_by_sign, 3)
masked = _operation(_lanes, lambda b, mask, x: b.select(_mask_to_booleans(b, mask), x, _ZERO), 2)


def _overload_operator(symbol: Any, instruction: str) -> None:
    # `contract` lets a product and a sum fuse.
    apply = _operation(
        _lanes, lambda b, *pair: getattr(b, instruction)(*pair, flags=["contract"]), 2
    )

    @overload(symbol)
    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba wants this signature and the lambda's to be identical, annotations included.
        return (lambda left, right: apply(left, right)) if left == right == _lanes else None


_overload_operator(operator.add, "fadd")
_overload_operator(operator.iadd, "fadd")
_overload_operator(operator.sub, "fsub")
_overload_operator(operator.isub, "fsub")
_overload_operator(operator.mul, "fmul")
_overload_operator(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """A pointer to the vector at an intrinsic's first two arguments: an array and an index."""
    kind, index_kinds = signature.args[:2]
    given = zip(cgutils.unpack_tuple(builder, values[1]), index_kinds, strict=True)
    index = [context.cast(builder, value, its_kind, types.intp) for value, its_kind in given]
    index += [cgutils.intp_t(0)] * (kind.ndim - len(index))
    array = context.make_array(kind)(context, builder, values[0])
    first = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(first, _stored_as(kind)[0].as_pointer())


def _stored_as(array: Any) -> tuple[Any, str]:
    """The LLVM type of a vector in `array`, and its suffix in the names of LLVM's functions."""
    return (_SHORTS, f"v{LANES}i16") if array.dtype == types.int16 else (_VECTOR, _VECTOR_SUFFIX)


def _to_floats(builder: Any, stored: Any) -> Any:
    return builder.sitofp(stored, _VECTOR) if stored.type == _SHORTS else stored


def _to_stored(builder: Any, vector: Any, array: Any) -> Any:
    if array.dtype != types.int16:
        return vector
    integers = builder.fptosi(_call(builder, f"rint.{_VECTOR_SUFFIX}", _VECTOR, vector), _INTS)
    # Spelt like this, the clamp and the narrowing become one instruction.
    for order, limit in (">", 2**15 - 1), ("<", -(2**15)):
        bound = _INTS([limit] * LANES)
        integers = builder.select(builder.icmp_signed(order, integers, bound), bound, integers)
    return builder.trunc(integers, _SHORTS)


def _mask_to_booleans(builder: Any, mask: Any) -> Any:
    # A plain cast would take a lane at a time, on processors that have no registers for masks.
    first = builder.insert_element(
        _INTS(None), builder.trunc(mask, cgutils.int32_t), cgutils.int32_t(0)
    )
    lane_bits = builder.and_(
        _shuffle(builder, first, first, [0] * LANES), _INTS([1 << i for i in range(LANES)])
    )
    return builder.icmp_unsigned("!=", lane_bits, _INTS(None))


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(cgutils.int32_t, LANES)(order))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call one of LLVM's own functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments)

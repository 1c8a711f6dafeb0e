"""Give Numba vectors of sixteen lanes.

LLVM maps each operation to the processor's widest instructions: one with AVX-512, two with AVX2,
and four with NEON. Loads count positions in the flattened array, and check no bounds.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from sparklsh.search.kernels.jit import HELPER

WIDTH = 16  # float32 values in AVX-512's registers
unsigned = np.uint64  # as an index, it spares Numba's test for a negative one
intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which is Numba's
_INT32 = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_WORDS = ir.VectorType(_INT32, WIDTH)
_OCTETS = ir.VectorType(ir.IntType(8), 4 * WIDTH)
_FAST = ("contract", "reassoc", "nsz")


class _Lanes(types.Type):
    def __init__(self, name: str, machine: ir.VectorType) -> None:
        super().__init__(name)
        self.machine = machine


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, kind.machine)


floats = _Lanes("float32x16", _FLOATS)
words = _Lanes("uint32x16", _WORDS)
octets = _Lanes("int8x64", _OCTETS)  # four quarters of sixteen


def _lanes_of(scalar: Any) -> _Lanes:
    if scalar == types.int8:
        return octets
    return floats if isinstance(scalar, types.Float) else words


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.gep(array.data, [values[1]])


def _call(builder: Any, name: str, result: Any, values: Any, flags: Any = ()) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, values, fastmath=flags)


@intrinsic
def load(_: Any, array: Any, position: Any) -> Any:
    kind = _lanes_of(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.load(builder.bitcast(address, kind.machine.as_pointer()), align=1)

    return kind(array, types.intp), emit


def _everywhere(builder: Any, kind: _Lanes, value: Any) -> Any:
    one = builder.insert_element(kind.machine(None), value, _INT32(0))
    return builder.shuffle_vector(one, one, _WORDS(None))


@intrinsic
def splat(_: Any, scalar: Any) -> Any:
    kind = _lanes_of(scalar)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _everywhere(builder, kind, values[0])

    return kind(types.float32 if kind is floats else types.uint32), emit


@intrinsic
def splat_from(_: Any, array: Any, position: Any) -> Any:
    """Load one element of an array into every lane."""
    kind = _lanes_of(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _everywhere(
            builder, kind, builder.load(_address(context, builder, signature, values))
        )

    return kind(array, types.intp), emit


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Start to bring an element's cache line from memory, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        address = builder.bitcast(address, ir.IntType(8).as_pointer())
        for_reading, keep_nearest, of_data = (ir.IntType(32)(hint) for hint in (0, 3, 1))
        hints = [address, for_reading, keep_nearest, of_data]
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), hints)

    return types.void(array, types.intp), emit


@intrinsic
def load_bytes(_: Any, array: Any, position: Any) -> Any:
    """Load 32 signed bytes, as two 16-bit values to a lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        narrow = builder.load(builder.bitcast(address, _twice(8).as_pointer()), align=1)
        return builder.bitcast(builder.sext(narrow, _twice(16)), _WORDS)

    return words(array, types.intp), emit


def _twice(bits: int) -> ir.VectorType:
    return ir.VectorType(ir.IntType(bits), 2 * WIDTH)


def _emit_pair_products(builder: Any, left: Any, right: Any) -> Any:
    wide = (builder.sext(builder.bitcast(each, _twice(16)), _twice(32)) for each in (left, right))
    products = builder.mul(*wide)
    halves = (_WORDS(list(range(first, 2 * WIDTH, 2))) for first in (0, 1))
    return builder.add(*(builder.shuffle_vector(products, products, h) for h in halves))


@intrinsic
def pair_products(_: Any, left: Any, right: Any) -> Any:
    """Each lane holds two signed 16-bit values, and gets their dot product; x86's `pmaddwd`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _emit_pair_products(builder, *values)

    return words(words, words), emit


def emit_quad_products(builder: Any, sums: Any, small: Any, signed: Any, features: str) -> Any:
    """Emit a processor's instructions for `add_quad_products`. All give the same integers."""
    if "+avx512vnni" in features.split(","):
        return _call(builder, "llvm.x86.avx512.vpdpbusd.512", _WORDS, [sums, small, signed])
    operands = [builder.bitcast(each, _OCTETS) for each in (small, signed)]
    if "+avx2" in features.split(","):
        # This instruction saturates, but not while one side is under 128.
        name, kind = "llvm.x86.avx2.pmadd.ub.sw", ir.VectorType(ir.IntType(16), WIDTH)
        halves = (
            [_part(builder, each, first, 2 * WIDTH) for each in operands]
            for first in (0, 2 * WIDTH)
        )
        pairs = _joined(builder, [_call(builder, name, kind, half) for half in halves])
    else:
        shorts = ir.VectorType(ir.IntType(16), 4 * WIDTH)
        products = builder.mul(*(builder.sext(each, shorts) for each in operands))
        even, odd = (_twice(32)(list(range(first, 4 * WIDTH, 2))) for first in (0, 1))
        pairs = builder.add(*(builder.shuffle_vector(products, products, h) for h in (even, odd)))
    return builder.add(sums, _emit_pair_products(builder, pairs, _twice(16)([1] * 2 * WIDTH)))


@intrinsic
def add_quad_products(_: Any, sums: Any, small: Any, signed: Any) -> Any:
    """Add to each lane a dot product of four bytes: from 0 to 127 in `small`, any in `signed`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        features = context.codegen().magic_tuple()[2]
        return emit_quad_products(builder, values[0], values[1], values[2], features)

    return words(words, words, words), emit


def _define(symbol: Any, for_floats: str | None, for_words: str | None) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if left == floats:
                return getattr(builder, str(for_floats))(*values, flags=("contract",))
            return getattr(builder, str(for_words))(*values)

        return left(left, right), emit

    @overload(symbol, jit_options=HELPER)
    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        if isinstance(left, _Lanes) and left == right:
            return lambda left, right: apply(left, right)


_define(operator.add, "fadd", "add")
_define(operator.sub, "fsub", "sub")
_define(operator.mul, "fmul", "mul")
_define(operator.truediv, "fdiv", None)
_define(operator.xor, None, "xor")


def _part(builder: Any, vector: Any, first: int, count: int) -> Any:
    places = ir.VectorType(_INT32, count)(list(range(first, first + count)))
    return builder.shuffle_vector(vector, vector, places)


@intrinsic
def no_octets(_: Any) -> Any:
    return octets(), lambda *_: _OCTETS(None)


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        count = 2 * parts[0].type.count
        places = ir.VectorType(_INT32, count)(list(range(count)))
        parts = [builder.shuffle_vector(*parts[n : n + 2], places) for n in range(0, len(parts), 2)]
    return parts[0]


def emit_look_up(builder: Any, tables: Any, places: Any, triple: str, features: str) -> Any:
    """Emit a processor's instructions for `look_up`, which LLVM would not find by itself."""
    if triple.startswith(("aarch64", "arm64")):
        name, count = "llvm.aarch64.neon.tbl1.v16i8", WIDTH
    elif "+avx2" in features.split(","):
        name, count = "llvm.x86.avx2.pshuf.b", 2 * WIDTH
    else:
        picked = _OCTETS(None)
        for lane in range(4 * WIDTH):
            table = _part(builder, tables, lane - lane % WIDTH, WIDTH)
            index = builder.extract_element(places, _INT32(lane))
            entry = builder.extract_element(table, builder.and_(index, index.type(WIDTH - 1)))
            picked = builder.insert_element(picked, entry, _INT32(lane))
        return picked
    kind, parts = ir.VectorType(ir.IntType(8), count), []
    for first in range(0, 4 * WIDTH, count):
        operands = [_part(builder, value, first, count) for value in (tables, places)]
        parts.append(_call(builder, name, kind, operands))
    return _joined(builder, parts)


@intrinsic
def look_up(_: Any, tables: Any, places: Any) -> Any:
    """Each quarter of `places` picks from that quarter of `tables`: `pshufb`, or ARM's `tbl`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        triple, _, features = context.codegen().magic_tuple()
        return emit_look_up(builder, values[0], values[1], triple, features)

    return octets(octets, octets), emit


@intrinsic
def quarters_added(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shorts = ir.VectorType(ir.IntType(16), WIDTH)
        a, b, c, d = (
            builder.sext(_part(builder, values[0], first, WIDTH), shorts)
            for first in range(0, 4 * WIDTH, WIDTH)
        )
        return builder.sitofp(builder.add(builder.add(a, b), builder.add(c, d)), _FLOATS)

    return floats(octets), emit


@intrinsic
def store_rounded(_: Any, array: Any, position: Any, lanes: Any) -> Any:
    """Store the lanes in an array of small integers, which must be able to hold them."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        narrow = ir.VectorType(ir.IntType(array.dtype.bitwidth), WIDTH)
        # Adding 1.5 * 2^23 leaves the nearest integer in a float's lowest bits.
        shifted = builder.fadd(values[2], _FLOATS([1.5 * 2**23] * WIDTH))
        whole = builder.trunc(builder.bitcast(shifted, _WORDS), narrow)
        address = _address(context, builder, signature, values)
        builder.store(whole, builder.bitcast(address, narrow.as_pointer()), align=1)

    return types.void(array, types.intp, floats), emit


@intrinsic
def signs_of_bit(_: Any, bit: Any) -> Any:
    """Return 1 in the lanes whose number has this bit, and -1 in the others."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.and_(_WORDS(list(range(WIDTH))), _everywhere(builder, words, values[0]))
        present = builder.icmp_unsigned("!=", bits, _WORDS(None))
        return builder.select(present, _FLOATS([1.0] * WIDTH), _FLOATS([-1.0] * WIDTH))

    return floats(types.uint32), emit


@intrinsic
def magnitudes(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "llvm.fabs.v16f32", _FLOATS, values)

    return floats(floats), emit


@intrinsic
def store(_: Any, array: Any, position: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(
            _address(context, builder, signature, values), _FLOATS.as_pointer()
        )
        builder.store(values[2], address, align=4)

    return types.void(array, types.intp, floats), emit


@intrinsic
def hadamard(_: Any, lanes: Any) -> Any:
    """Multiply the lanes by Sylvester's 16 x 16 matrix."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (result,) = values
        for gap in (1, 2, 4, 8):
            partners = builder.shuffle_vector(
                result, result, _WORDS([n ^ gap for n in range(WIDTH)])
            )
            signs = _FLOATS([-1.0 if n & gap else 1.0 for n in range(WIDTH)])
            result = builder.fadd(partners, builder.fmul(result, signs, flags=_FAST), flags=_FAST)
        return result

    return floats(floats), emit


@intrinsic
def ones_by_byte(_: Any, lanes: Any) -> Any:
    """Each byte becomes the count of its ones. Up to 31 such results may be added as words."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        counts = _call(builder, "llvm.ctpop.v64i8", _OCTETS, [builder.bitcast(values[0], _OCTETS)])
        return builder.bitcast(counts, _WORDS)

    return words(words), emit


@intrinsic
def bytes_added(_: Any, lanes: Any) -> Any:
    """Each lane becomes the sum of its four bytes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (sums,) = values
        for bits, mask in ((8, 0x00FF00FF), (16, 0x0000FFFF)):
            high = builder.lshr(sums, _WORDS([bits] * WIDTH))
            sums = builder.add(
                *(builder.and_(half, _WORDS([mask] * WIDTH)) for half in (sums, high))
            )
        return sums

    return words(words), emit


@intrinsic
def as_floats(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(values[0], _FLOATS)

    return floats(words), emit


@intrinsic
def lesser(_: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values), *values)

    return floats(floats, floats), emit


@intrinsic
def at_most(_: Any, left: Any, right: Any) -> Any:
    """Return an integer with a bit set for each lane in which left <= right."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<=", *values), ir.IntType(WIDTH))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(floats, floats), emit


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = ir.FloatType()(0)
        return _call(builder, "llvm.vector.reduce.fadd.v16f32", start.type, [start, *values], _FAST)

    return types.float32(floats), emit


@intrinsic
def least(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "llvm.vector.reduce.fmin.v16f32", ir.FloatType(), values, ("nnan",))

    return types.float32(floats), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit

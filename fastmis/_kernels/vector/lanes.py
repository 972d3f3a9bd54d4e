"""``Lanes``: a vector of float64 that lives in registers, with one sample in each lane.

All operations but `table_entry` emit target-independent LLVM vector instructions, which LLVM maps
to AVX-512, AVX2, SSE2 or NEON. They also take plain floats, which are broadcast where they meet a
vector, so one formula serves a whole tile and a single point.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from .jit import Intrinsic, Values


def _target_features() -> str:
    features = numba.config.CPU_FEATURES
    return str(codegen.get_host_cpu_features() if features is None else features)


AVX512 = "+avx512f" in _target_features()
LANES = 32 if AVX512 else 8  # as many as let four accumulators and their operands stay in registers
_I32, _I64, _F64 = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_VECTOR = ir.VectorType(_F64, LANES)


class Lanes(float):
    """In annotations only: a vector, whose arithmetic is that of a float."""


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="fastmis.Lanes")


_lanes = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _broadcast(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, LANES)(None))


def _elementwise(emit: Callable[..., ir.Value], *operands: types.Type) -> Intrinsic:
    """Signature and code generator of ``emit``: on vectors if any operand is one."""
    wide = _lanes in operands

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        return emit(builder, *(_broadcast(builder, v) if wide else v for v in values))

    taken = (t if t == _lanes else types.float64 for t in operands)
    return (_lanes if wide else types.float64)(*taken), generate


def _define_operator(function: Callable[..., ir.Value], emit: Callable[..., ir.Value]) -> None:
    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, args: Values, kws: Any) -> Any:
            return _elementwise(emit, *args)[0] if _lanes in args else None

    for pair in ((_lanes, _lanes), (_lanes, types.float64), (types.float64, _lanes)):
        lower_builtin(function, *pair)(_elementwise(emit, *pair)[1])


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)
_define_operator(operator.truediv, ir.IRBuilder.fdiv)


def _emit_fma(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    name = f"llvm.fmuladd.v{LANES}f64" if a.type == _VECTOR else "llvm.fmuladd.f64"
    signature = ir.FunctionType(a.type, [a.type] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [a, b, c])


def _bits(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return builder.bitcast(value, ir.VectorType(_I64, LANES) if value.type == _VECTOR else _I64)


@intrinsic
def splat(_: TypingContext, value: types.Type) -> Intrinsic:
    """``value`` in every lane."""
    return _lanes(types.float64), lambda context, builder, sig, args: _broadcast(builder, args[0])


@intrinsic
def fma(_: TypingContext, a: types.Type, b: types.Type, c: types.Type) -> Intrinsic:
    """``a * b + c``, fused where the processor can."""
    return _elementwise(_emit_fma, a, b, c)


@intrinsic
def maximum(_: TypingContext, a: types.Type, b: types.Type) -> Intrinsic:
    """The larger value; ``b`` if ``a`` is NaN."""
    return _elementwise(lambda ir_, x, y: ir_.select(ir_.fcmp_ordered(">", x, y), x, y), a, b)


@intrinsic
def if_less(
    _: TypingContext, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type
) -> Intrinsic:
    """``then if a < b else otherwise``, lane by lane."""

    def emit(
        builder: ir.IRBuilder, x: ir.Value, y: ir.Value, yes: ir.Value, no: ir.Value
    ) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", x, y), yes, no)

    return _elementwise(emit, a, b, then, otherwise)


def _shift(instruction: Callable[..., ir.Value], value: types.Type) -> Intrinsic:
    def emit(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        bits = _bits(builder, x)
        return builder.bitcast(instruction(builder, bits, bits.type(52)), x.type)

    return _elementwise(emit, value)


@intrinsic
def low_bits_to_exponent(_: TypingContext, value: types.Type) -> Intrinsic:
    """The float whose exponent field is the lowest bits of ``value``."""
    return _shift(ir.IRBuilder.shl, value)


@intrinsic
def exponent_to_low_bits(_: TypingContext, value: types.Type) -> Intrinsic:
    """The float whose lowest bits are the exponent field of ``value``."""
    return _shift(ir.IRBuilder.lshr, value)


@intrinsic
def or_bits(_: TypingContext, a: types.Type, b: types.Type) -> Intrinsic:
    """Bitwise or of two floats."""

    def emit(builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
        return builder.bitcast(builder.or_(_bits(builder, x), _bits(builder, y)), x.type)

    return _elementwise(emit, a, b)


@intrinsic
def all_less(_: TypingContext, a: types.Type, b: types.Type) -> Intrinsic:
    """Whether ``a < b`` in every lane."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        less = builder.fcmp_ordered("<", *(_broadcast(builder, value) for value in args))
        mask = builder.bitcast(less, ir.IntType(LANES))
        return builder.icmp_signed("==", mask, mask.type(-1))

    return types.boolean(a, b), generate


@intrinsic
def table_entry(_: TypingContext, value: types.Type, table: types.Type) -> Intrinsic:
    """``table[j] * 2**k``, where the lowest bits of ``value`` hold ``16 k + j``. AVX-512 only.

    ``table`` is a tuple of 16 floats. It stays in two registers, and is read by a permutation.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        def part(vector: ir.Value, start: int, count: int = 8, other: ir.Value = None) -> ir.Value:
            picked = ir.VectorType(_I32, count)(list(range(start, start + count)))
            return builder.shuffle_vector(vector, other or vector, picked)

        entries = ir.VectorType(_F64, 16)(ir.Undefined)
        for j, entry in enumerate(cgutils.unpack_tuple(builder, args[1])):
            less_j = builder.sub(_bits(builder, entry), _I64(j << 48))  # j comes back with k
            entries = builder.insert_element(entries, builder.bitcast(less_j, _F64), _I32(j))
        low, high, bits = part(entries, 0), part(entries, 8), _bits(builder, args[0])
        kind = ir.FunctionType(low.type, [low.type, ir.VectorType(_I64, 8), low.type])
        name = "llvm.x86.avx512.vpermi2var.pd.512"
        permute = cgutils.get_or_insert_function(builder.module, kind, name)
        found = [builder.call(permute, [low, part(bits, i), high]) for i in range(0, LANES, 8)]
        while len(found) > 1:
            pairs = zip(found[::2], found[1::2], strict=True)
            found = [part(a, 0, 2 * a.type.count, b) for a, b in pairs]
        scaled = builder.add(_bits(builder, found[0]), builder.shl(bits, bits.type(48)))
        return builder.bitcast(scaled, _VECTOR)

    return _lanes(_lanes, table), generate


@intrinsic
def polynomial(_: TypingContext, x: types.Type, coefficients: types.Type) -> Intrinsic:
    """Horner's rule; ``coefficients`` is a tuple that starts with the constant term."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        terms = cgutils.unpack_tuple(builder, args[1])
        if x == _lanes:
            terms = [_broadcast(builder, term) for term in terms]
        value = terms.pop()
        while terms:
            value = _emit_fma(builder, value, args[0], terms.pop())
        return value

    return x(x, coefficients), generate


def _row_pointer(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
) -> ir.Value:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    if context.enable_boundscheck:
        rows, columns = cgutils.unpack_tuple(builder, array.shape)
        cgutils.do_boundscheck(context, builder, args[1], rows, 0)
        cgutils.do_boundscheck(context, builder, columns.type(LANES - 1), columns, 1)
    first = builder.gep(array.data, [builder.mul(args[1], args[1].type(LANES))])
    return builder.bitcast(first, _VECTOR.as_pointer())


@intrinsic
def load(_: TypingContext, array: types.Type, row: types.Type) -> Intrinsic:
    """One row of a C-ordered ``(rows, LANES)`` array."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        return builder.load(_row_pointer(context, builder, signature, args), align=8)

    return _lanes(array, types.intp), generate


@intrinsic
def pick(_: TypingContext, array: types.Type, row: types.Type, lane: types.Type) -> Intrinsic:
    """``array[row, lane]``, or the whole row if ``lane`` is None."""
    whole = lane == types.none

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        pointer = _row_pointer(context, builder, signature, args)
        if not whole:
            pointer = builder.gep(builder.bitcast(pointer, _F64.as_pointer()), [args[2]])
        return builder.load(pointer, align=8)

    return (_lanes if whole else types.float64)(array, types.intp, lane), generate


@intrinsic
def store(_: TypingContext, array: types.Type, row: types.Type, value: types.Type) -> Intrinsic:
    """Write one row of a C-ordered ``(rows, LANES)`` array."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> None:
        builder.store(args[2], _row_pointer(context, builder, signature, args), align=8)

    return types.void(array, types.intp, _lanes), generate


@intrinsic
def at(_: TypingContext, index: types.Type) -> Intrinsic:
    """An index known not to be negative, which spares Numba's wrap-around test."""
    return types.uintp(types.intp), lambda context, builder, signature, args: args[0]

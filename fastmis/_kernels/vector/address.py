"""Calling a kernel through its address.

Numba copies a callee's code into its caller and optimises it again, three times over for the body
of a ``prange`` loop. A call by address spares seconds of that for each family.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from .jit import Intrinsic, Values


@intrinsic
def own_address(_: TypingContext) -> Intrinsic:
    """Of the function that calls this, as compiled for its present arguments."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        return builder.ptrtoint(builder.function, context.get_value_type(types.intp))

    return types.intp(), generate


@intrinsic
def call_at(_: TypingContext, address: types.Type, arguments: types.Type) -> Intrinsic:
    """Call a function that gave its `own_address` for arguments of these very types."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        convention, kinds = context.call_conv, tuple(arguments)
        pointer = convention.get_function_type(types.intp, kinds).as_pointer()
        function, values = (
            builder.inttoptr(args[0], pointer),
            cgutils.unpack_tuple(builder, args[1]),
        )
        status, value = convention.call_function(builder, function, types.intp, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    return types.intp(types.intp, arguments), generate

"""The one place that sets compile flags.

No fastmath flag is used anywhere: -inf is data, and every fused multiply-add is written out.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from .cache import KernelCache

Function = Callable[..., Any]
Values = Sequence[ir.Value]
Intrinsic = tuple[Signature, Callable[..., ir.Value]]
"""What the typing function of an intrinsic gives: its signature, and its code generator."""

_FLAGS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Helpers allocate nothing, so they skip reference counting, whose atomic updates on shared
# arrays would make the threads queue up.
_HELPER_FLAGS: dict[str, Any] = {**_FLAGS, "no_cpython_wrapper": True, "_nrt": False}


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """The compiler makes millions of objects, and collecting them takes a sixth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def kernel(function: Function, *, parallel: bool = False) -> Any:
    """An entry point: compiled on first use, free of the GIL, cached where that is possible."""
    dispatcher = numba.njit(nogil=True, parallel=parallel, **_FLAGS)(function)
    dispatcher.compile = _collector_paused()(dispatcher.compile)
    with contextlib.suppress(RuntimeError, OSError):
        dispatcher._cache = KernelCache(function)  # noqa: SLF001  (what cache=True does)
    return dispatcher


def parallel_kernel(function: Function) -> Any:
    """An entry point whose ``prange`` runs on Numba's threads."""
    return kernel(function, parallel=True)


def helper(function: Function) -> Any:
    """A routine that only compiled code calls, and that allocates nothing."""
    return numba.njit(**_HELPER_FLAGS)(function)


def inlined(function: Function) -> Any:
    """A helper that belongs inside its caller's loop."""
    return numba.njit(forceinline=True, **_HELPER_FLAGS)(function)


def generic(*, inline: bool = False) -> Callable[[Function], Any]:
    """Like ``functools.singledispatch`` on the first argument, resolved at compile time.

    Register a named tuple's class, a record array's dtype or a Numba type. A kernel that calls a
    generic function is compiled, and cached, once for each kind it meets.
    """

    def decorate(declaration: Any) -> Any:
        implementations: dict[Any, Function] = {}

        @overload(declaration, jit_options={**_HELPER_FLAGS, "forceinline": inline}, strict=False)
        @functools.wraps(declaration)
        def choose(first: Any, *rest: Any) -> Function | None:
            if isinstance(first, numba.types.Array):
                return implementations.get(first.dtype.dtype)
            return implementations.get(getattr(first, "instance_class", first))

        def register(kind: Any) -> Callable[[Function], Function]:
            return lambda function: implementations.setdefault(kind, function)

        declaration.register = register
        return declaration

    return decorate


@intrinsic
def keep_small(_: TypingContext) -> Intrinsic:
    """Have LLVM leave the calling function's loops rolled, where unrolling only slows compiling."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> None:
        builder.function.attributes.add("optsize")

    return numba.types.void(), generate


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only, C-ordered view. Kernels take inputs in this form only, so they compile once."""
    flags = array.flags
    if flags.c_contiguous and not flags.writeable:
        return array
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view

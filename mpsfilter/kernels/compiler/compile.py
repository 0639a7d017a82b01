"""How kernels are compiled and cached."""

import gc
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import NumbaError

from mpsfilter._inputs import frozen
from mpsfilter._types import Array
from mpsfilter.kernels.compiler.cache import keep_on_disk
from mpsfilter.kernels.compiler.pipeline import KernelCompiler
from mpsfilter.kernels.compiler.versions import blaming_numba
from mpsfilter.runtime.limits import WIDTH
from mpsfilter.runtime.progress import compiling
from mpsfilter.runtime.stopping import raise_if_stopped

# Kernels allocate nothing, so they can do without reference counts, which would cost as much as
# the arithmetic. Callers pass in the scratch arrays.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}
_OPTIONS |= {"no_cfunc_wrapper": True, "pipeline_class": KernelCompiler}
INLINE = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}

# numba checks a cached function against its own file alone, but kernels call across files.
_FILES = sorted(Path(__file__).parents[1].rglob("*.py"))
_SOURCES = zlib.crc32(b"".join(map(Path.read_bytes, _FILES)))


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return _helper(function, INLINE)


def outlined(function: Callable[..., Any]) -> Any:
    """The same, for one that is long and is called from several places."""
    return _helper(function, INLINE | {"forceinline": False})


def _helper(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    dispatcher = numba.njit(**options)(function)
    if hasattr(dispatcher, "get_call_template"):
        dispatcher.get_call_template = partial(_for_any_value, dispatcher.get_call_template)
    return dispatcher


def _for_any_value(compile_: Callable[..., Any], kinds: Any, keywords: Any) -> Any:
    """Let calls with different constants share one translation. LLVM will fill them in."""
    plain = tuple(map(numba.types.unliteral, kinds))
    if plain != tuple(kinds):
        with suppress(NumbaError):  # the helper needs the constant, as an index of a tuple
            return compile_(plain, keywords)
    return compile_(kinds, keywords)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk if any place is writable."""
    if numba.config.DISABLE_JIT:
        return _refuse
    function.__qualname__ += f"_{WIDTH}_{_SOURCES:08x}"
    dispatcher = numba.njit(**_OPTIONS)(function)
    with blaming_numba(ImportError):
        keep_on_disk(dispatcher)
        compiler = dispatcher._compiler  # it is only asked for what the disk does not have
        compiler.compile = partial(_compile, compiler.compile)
        dispatcher.compile = blaming_numba(RuntimeError)(dispatcher.compile)
    return dispatcher


def _refuse(*arguments: object) -> NoReturn:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but mpsfilter's kernels exist only as compiled code. "
        "Unset it to simulate, filter or fit records"
    )


def _compile(compile_: Callable[..., Any], *signature: Any) -> Any:
    collecting = gc.isenabled()
    gc.disable()  # it would search the compiler's millions of small objects again and again
    try:
        with compiling():
            return compile_(*signature)
    finally:
        if collecting:
            gc.enable()


class _Interruption(event.Listener):
    """Ends a compilation between two of its passes, once its task is told to stop."""

    def on_start(self, _: object) -> None:
        raise_if_stopped()

    def on_end(self, _: object) -> None:
        pass


event.register("numba:run_pass", _Interruption())

# A fork waits for the compiler, or else the new process would find it locked for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def given(array: Array | None, ndim: int = 0) -> Array:
    """Return a read-only, C-ordered view, or for ``None`` an empty array with ``ndim`` axes.

    numba compiles anew for each mix of these flags, so all that a kernel only reads passes here.
    """
    if array is not None and not array.flags.writeable and array.flags.c_contiguous:
        return array
    view = np.zeros((0,) * ndim, complex) if array is None else np.ascontiguousarray(array).view()
    return frozen(view)

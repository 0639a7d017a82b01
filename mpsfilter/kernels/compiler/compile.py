"""How kernels are compiled and cached: in our own way, or on an untried numba in the stock one."""

import gc
import zlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NoReturn

import numba
import numpy as np
from numba.core import event

from mpsfilter._inputs import frozen
from mpsfilter._types import Array
from mpsfilter.kernels.compiler.versions import TRIED, blaming_numba
from mpsfilter.runtime.limits import WIDTH
from mpsfilter.runtime.progress import compiling
from mpsfilter.runtime.stopping import raise_if_stopped

# Kernels allocate nothing, so they can do without reference counts, which would cost as much as
# the arithmetic. Callers pass in the scratch arrays.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_OPTIONS |= {"_nrt": False, "no_cfunc_wrapper": True}
if TRIED:
    from mpsfilter.kernels.compiler.cache import keep_on_disk
    from mpsfilter.kernels.compiler.pipeline import KernelCompiler, share_translations

    _OPTIONS["pipeline_class"] = KernelCompiler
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
    if TRIED and not numba.config.DISABLE_JIT:
        share_translations(dispatcher)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk if any place is writable."""
    if numba.config.DISABLE_JIT:
        return _refuse
    function.__qualname__ += f"_{WIDTH}_{_SOURCES:08x}"
    dispatcher = numba.njit(**_OPTIONS)(function)
    with blaming_numba(ImportError):
        with suppress(RuntimeError, OSError):  # no place is writable
            if TRIED:
                keep_on_disk(dispatcher)
            else:
                dispatcher.enable_caching()
        dispatcher.while_compiling = ExitStack()
        dispatcher.compile = blaming_numba(RuntimeError)(dispatcher.compile)
    return dispatcher


def _refuse(*arguments: object) -> NoReturn:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but mpsfilter's kernels exist only as compiled code. "
        "Unset it to simulate, filter or fit records"
    )


class _Announcement(event.Listener):
    """Says that a kernel is being compiled. numba tells it only of what the disk does not have."""

    def on_start(self, compilation: Any) -> None:
        if stack := getattr(compilation.data["dispatcher"], "while_compiling", None):
            if gc.isenabled():
                gc.disable()  # it would search the compiler's millions of objects again and again
                stack.callback(gc.enable)
            stack.enter_context(compiling())

    def on_end(self, compilation: Any) -> None:
        if stack := getattr(compilation.data["dispatcher"], "while_compiling", None):
            stack.close()


class _Interruption(event.Listener):
    """Ends a compilation between two of its passes, once its task is told to stop."""

    def on_start(self, _: object) -> None:
        raise_if_stopped()

    def on_end(self, _: object) -> None:
        pass


event.register("numba:compile", _Announcement())
event.register("numba:run_pass", _Interruption())


def given(array: Array | None, ndim: int = 0) -> Array:
    """Return a read-only, C-ordered view, or for ``None`` an empty array with ``ndim`` axes.

    numba compiles anew for each mix of these flags, so all that a kernel only reads passes here.
    """
    if array is not None and not array.flags.writeable and array.flags.c_contiguous:
        return array
    view = np.zeros((0,) * ndim, complex) if array is None else np.ascontiguousarray(array).view()
    return frozen(view)

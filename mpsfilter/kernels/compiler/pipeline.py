"""numba's compiler, less the work that kernels have no use for. Other code is not affected.

numba optimises and assembles each function by itself, and then again in each of its callers. Here
a helper is only translated, and LLVM does its real work once, on the whole kernel.
"""

import os
from contextlib import suppress
from copy import copy
from functools import cache
from inspect import iscode
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import NumbaError
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

# A fork waits for the compiler, or else the new process would find it locked for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def share_translations(helper: Any) -> None:
    """Let calls with different constants share one translation. LLVM will fill them in."""
    translate = helper.get_call_template

    def for_any_value(kinds: Any, keywords: Any) -> Any:
        plain = tuple(map(types.unliteral, kinds))
        if plain != tuple(kinds):
            with suppress(NumbaError):  # the helper needs the constant, as an index of a tuple
                return translate(plain, keywords)
        return translate(kinds, keywords)

    helper.get_call_template = for_any_value


class KernelCompiler(Compiler):
    """Compiles a kernel or, if Python cannot call the function, a helper."""

    def define_pipelines(self) -> Any:
        state, helper = self.state, self.state.flags.no_cpython_wrapper
        generator = _generator(state.targetctx.codegen(), helper)
        state.library = (_Helper if helper else _Kernel)(generator, state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.typingctx = _Typing(state.typingctx)

        needless = [NopythonRewrites]  # it fuses expressions that allocate arrays
        if not any(map(iscode, state.func_id.code.co_consts)):
            needless.append(InlineClosureLikes)
        (manager,) = super().define_pipelines()
        manager.passes = [(step, name) for step, name in manager.passes if step not in needless]
        manager.finalize()
        return [manager]


class _Typing:
    """numba's typing context, made to work out the type of ``x + y`` only once.

    numba tries dozens of rules for each operator, and does so in each round of its inference.
    """

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, kinds: Any, keywords: Any) -> Any:
        if getattr(getattr(function, "typing_key", None), "__module__", "") == "_operator":
            return _signature(self._context, function, tuple(kinds))
        return self._context.resolve_function_type(function, kinds, keywords)


@cache
def _signature(context: Any, operation: Any, kinds: tuple[Any, ...]) -> Any:
    return context.resolve_function_type(operation, kinds, {})


@cache
def _generator(original: Any, helper: bool) -> Any:
    """Return a copy of numba's code generator, whose optimiser unrolls only the smallest loops.

    Tuned to a recent processor, it would unroll loops over lanes, which are many instructions
    wide already. The machine code is still chosen and scheduled for the real processor.
    """
    generator, target = copy(original), llvm.Target.from_triple(llvm.get_process_triple())
    generator._tm = target.create_target_machine(cpu="generic", features=original._tm_features)
    if helper:
        generator.set_env = lambda name, environment: None  # it has no address to be stored at
    return generator


class _Kernel(JITCodeLibrary):
    """The code of a function that Python calls."""

    def _optimize_functions(self, module: Any) -> None:
        """Only tidy up, since the optimiser will see this code again."""
        if not hasattr(self._codegen, "_pass_builder"):  # numba 0.61, which does little more
            super()._optimize_functions(module)
            return
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, self._codegen._pass_builder())


class _Helper(_Kernel):
    """The code of a function that only ever runs as a part of some kernel."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

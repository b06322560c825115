"""A shorter way through numba's compiler, which more than halves the wait at the first call.

Kernels allocate nothing and use no closures, generators or array expressions, so most of numba's passes would find
nothing to do. And numba optimises and assembles every function on its own, although a helper only ever runs inlined.
This leans on numba's internals, so versions that it has not been tested with take the usual way.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import codegen, compiler, compiler_machinery, cpu, typed_passes, untyped_passes
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from cgpu._base.collection import paused_collection

_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _KernelLibrary(codegen.JITCodeLibrary):
    """A kernel's code, which is optimised once, with its helpers in it."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        made = self._codegen._module_pass_manager()
        manager, *builder = made if isinstance(made, tuple) else [made]  # a builder comes with it from numba 0.62 on
        manager.run(self._final_module, *builder)


class _HelperLibrary(_KernelLibrary):
    """A helper's code, which is only ever linked into others."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = compiler_machinery.PassManager("cgpu")
        for step in _PASSES:
            manager.add_pass(step, step.name())
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        kind = _HelperLibrary if self.state.flags.no_compile else _KernelLibrary
        self.state.library, self.state.type_annotation = kind(self.state.targetctx.codegen(), function.__name__), ""
        if kind is _KernelLibrary:
            self.state.library.enable_object_caching()
        with paused_collection():
            return super().compile_extra(function)


def for_kernels(function: Callable[..., Any], inline: bool) -> Callable[..., Any]:
    """Let kernels call a function. It is compiled for the types of its arguments, never for their literal values."""

    @functools.cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.forceinline, flags.error_model, flags.fastmath = (
            False,
            inline,
            "numpy",
            cpu.FastMathOptions(False),
        )
        contexts = cpu_target.typing_context, cpu_target.target_context
        return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, pipeline_class=Pipeline)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
            return compiled(tuple(map(types.unliteral, arguments))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, typed: Any, arguments: Any) -> Any:
        result = compiled(tuple(typed.args))
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, typed, arguments)

    infer_global(function, types.Function(Typing))
    return function

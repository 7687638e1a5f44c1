"""Lets one kernel call another without compiling the second on its own.

numba optimises each function that it meets, makes machine code of it, and does both again in every
caller. Here a called function is only typed, and its code is written into the caller's module. LLVM
then sees each kernel that Python calls once, and whole.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numba.core import compiler, funcdesc, lowering, registry, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager
from numba.extending import lower_builtin, type_callable

# Of numba's passes, those that loops over arrays and records need.
_TYPING = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
)


class _Remembering:
    """Stands for numba's typing context, and looks up each operator once for the same operands."""

    def __init__(self, typing: Any) -> None:
        self._typing = typing

    def __getattr__(self, name: str) -> Any:
        return getattr(self._typing, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords:
            return self._typing.resolve_function_type(function, arguments, keywords)
        return _signature(self._typing, function, tuple(arguments))


@cache
def _signature(typing: Any, function: Any, arguments: tuple[Any, ...]) -> Any:
    return typing.resolve_function_type(function, arguments, {})


class KernelCompiler(compiler.CompilerBase):
    """Compiles a kernel that Python calls. It counts no references, so it cannot allocate."""

    stages: tuple[Any, ...] = (*_TYPING, typed_passes.NativeLowering, typed_passes.NoPythonBackend)

    def __init__(
        self, typing: Any, target: Any, library: Any, args: Any, result: Any, flags: Any, known: Any
    ) -> None:
        flags.nrt, flags.no_cfunc_wrapper = False, True
        super().__init__(_Remembering(typing), target, library, args, result, flags, known)

    def define_pipelines(self) -> list[PassManager]:
        passes = PassManager("kernel")
        for stage in self.stages:
            passes.add_pass(stage)
        passes.finalize()
        return [passes]


class _Typer(KernelCompiler):
    stages = _TYPING


@cache
def _typed(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Return the compiler's state once it knows the type of every value in `function`."""
    target = registry.cpu_target
    typer = _Typer(
        target.typing_context, target.target_context, None, arguments, None, compiler.Flags(), {}
    )
    typer.state.cr = typer.state  # what a pipeline returns
    return typer.compile_extra(function)


class _IntoModule:
    """Stands for the caller's library, and has a function written into a module that exists."""

    def __init__(self, library: Any, module: Any) -> None:
        self.add_linking_library, self._module = library.add_linking_library, module

    def create_ir_module(self, name: str) -> Any:
        return self._module

    def add_ir_module(self, module: Any) -> None:
        pass


def link(name: Callable[..., Any], choose: Callable[..., Any], *, inline: bool) -> None:
    """Let compiled code call `name`. From the arguments' types, `choose` gives the function."""

    def result(*given: Any) -> Any:
        arguments = tuple(map(types.unliteral, given))
        return _typed(choose(*arguments), arguments).return_type(*arguments)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        state, module = _typed(choose(*signature.args), signature.args), builder.module
        described = funcdesc.PythonFunctionDescriptor.from_specialized_function(
            state.func_ir, state.typemap, state.return_type, state.calltypes,
            mangler=context.mangler, inline=inline, noalias=False, abi_tags=(),
        )  # fmt: skip
        if described.mangled_name not in module.globals:
            library = _IntoModule(context.active_code_library, module)
            lowering.Lower(context, library, described, state.func_ir, state.metadata).lower()
            module.get_global(described.mangled_name).linkage = "internal"
        return context.call_internal(builder, described, signature, values)

    result.pysig = inspect.signature(name)  # type: ignore[attr-defined]
    type_callable(name)(lambda context: result)
    lower_builtin(name, types.VarArg(types.Any))(emit)

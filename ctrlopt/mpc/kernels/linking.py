"""Let kernels call each other, with machine code made once for the whole call tree.

numba's own way optimises and assembles each function together with all that it calls, again at
every level, which more than doubles the time to compile. Here an inner kernel is only translated
to LLVM's intermediate form, and is optimised as part of the kernel that Python calls.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from numba.core import compiler, cpu, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

Function = TypeVar("Function", bound=Callable[..., Any])

# Infinite bounds rule out the rest of fast-math.
FASTMATH = {"contract"}


class _Unassembled(JITCodeLibrary):  # type: ignore[misc]
    """A library that is only ever linked into others. Without these overrides it is just slower."""

    def add_ir_module(self, module: Any) -> None:
        # Unrolling and inlining would double the time in LLVM, and the hot loops are vectorised by hand.
        for function in module.functions:
            if function.blocks and "alwaysinline" not in function.attributes:
                function.attributes.add("optsize")
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _translate(
    function: Callable[..., Any], arguments: tuple[Any, ...], inline: bool, fuse: bool
) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    # Without numba's runtime, array views carry no reference counts, which would slow short loops.
    flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inline
    flags.fastmath = cpu.FastMathOptions(FASTMATH if fuse else False)
    context = cpu_target.target_context
    library = _Unassembled(context.codegen(), function.__name__)
    return compiler.compile_extra(
        cpu_target.typing_context, context, function, arguments, None, flags, {}, library
    )


def _register(function: Function, inline: bool, fuse: bool = True) -> Function:
    results: dict[tuple[Any, ...], Any] = {}

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = staticmethod(function)

        def generic(self, given: tuple[Any, ...], keywords: Any) -> Any:
            arguments = tuple(types.unliteral(argument) for argument in given)
            if arguments not in results:
                results[arguments] = _translate(function, arguments, inline, fuse)
            return results[arguments].signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = results[signature.args]
        context.add_linking_libs([result.library])
        # Kernels never raise, so there is no status to pass on.
        return context.call_internal_no_propagate(builder, result.fndesc, signature, values)[1]

    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(call)
    return function


def kernel(function: Function) -> Function:
    """Let compiled code call `function`. Called from Python, it stays plain Python."""
    return _register(function, inline=False)


def inlined(function: Function) -> Function:
    """A `kernel` so short that a call would cost more than its work."""
    return _register(function, inline=True)


def unfused(function: Function) -> Function:
    """A `kernel` in which each product is rounded, and never fused with a sum."""
    return _register(function, inline=False, fuse=False)

"""Compile a kernel and its helpers as one unit.

Numba optimises every helper and turns it into machine code, and does both again within each caller up the chain.
Here a helper is only translated, and the kernel that uses it does the rest once. That takes parts of Numba that
are not public, so a release that has not been tried gets the public, slower way.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import lower_builtin, register_jitable

_LAST_TRIED = (0, 68)


def _translate(function: Callable[..., Any], arguments: tuple[Any, ...], flags: Any) -> Any:
    from numba.core import codegen, compiler, registry

    class Unfinished(codegen.JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            """The kernel's own pass covers this code."""

        def _finalize_final_module(self) -> None:
            self._finalized = True

    typing, target = registry.cpu_target.typing_context, registry.cpu_target.target_context
    code = Unfinished(target.codegen(), function.__qualname__)
    return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, code)


def _register_unfinished(function: Callable[..., Any], options: dict[str, Any]) -> None:
    from numba.core import compiler, registry, types
    from numba.core.types import misc
    from numba.core.typing import templates

    parameters, known = inspect.signature(function), {}

    def translated(arguments: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        registry.cpu_target.options.parse_as_flags(
            flags, options | {"nopython": True}
        )  # the rest is the caller's
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        key = arguments, flags.get_mangle_string()
        if key not in known:
            known[key] = _translate(function, arguments, flags)
        return known[key]

    class Typing(templates.AbstractTemplate):
        key = staticmethod(function)

        def generic(self, arguments: Any, keywords: Any) -> Any:
            given = map(misc.unliteral, parameters.bind(*arguments, **keywords).args)
            return translated(tuple(given)).signature.replace(pysig=parameters)

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = translated(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)

    templates.infer_global(function, types.Function(Typing))
    lower_builtin(function, misc.VarArg(types.Any))(call)


def let_kernels_call(function: Callable[..., Any], **options: Any) -> None:
    """`function` stays a plain function for Python. It must not call itself."""
    if numba.version_info.short <= _LAST_TRIED and not function.__defaults__:
        _register_unfinished(function, options)
    else:
        register_jitable(**options)(function)

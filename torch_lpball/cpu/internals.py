"""Every private name of Numba's that the kernels use.

Each buys time, and none is needed for a right result. The shortcuts through the compiler are
taken only with the releases that they have been tried with. The cache is attached if it fits.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numba

from .cache import KernelFiles

_LAST_TRIED = (0, 68)

# Passes for what no kernel has: `with` blocks, closures, array expressions, literal arguments.
_IDLE_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "nopython_rewrites",
}


def _private_options() -> tuple[dict[str, Any], dict[str, Any]]:
    """The options for functions that other kernels call, and for those that Python calls."""
    from numba.core.compiler import Compiler

    class LinkOnly(Compiler):
        """Stops at LLVM's IR, which the entry point then optimises and assembles, once.

        Left alone, Numba does both for every function together with all that it calls.
        """

        def define_pipelines(self) -> Any:
            state = self.state
            library = state.targetctx.codegen().create_library(state.func_id.func_qualname)
            library._optimize_final_module = lambda: None
            library._finalize_final_module = lambda: setattr(library, "_finalized", True)
            state.library, state.flags.no_compile = library, True
            (manager,) = super().define_pipelines()
            manager.passes = [step for step in manager.passes if step[0].name() not in _IDLE_PASSES]
            manager.finalize()
            return [manager]

        def compile_extra(self, function: Any) -> Any:
            # Python never calls it, but Numba files a result under its own built-in callable.
            result = super().compile_extra(function)._replace(entry_point=[].clear)
            context = self.state.targetctx
            context.insert_user_function(result.entry_point, result.fndesc, [result.library])
            return result

    # Kernels never allocate, so they need no reference counts, which cost more than a short sweep.
    outer = {"_nrt": False, "no_cfunc_wrapper": True}
    return outer | {"no_cpython_wrapper": True, "pipeline_class": LinkOnly}, outer


_TRIED = numba.version_info.short <= _LAST_TRIED
_INNER_OPTIONS, _OUTER_OPTIONS = _private_options() if _TRIED else ({}, {})


def compile_inner(function: Callable[..., Any], **options: Any) -> Any:
    """`njit` for a function that only other kernels call."""
    compiled = numba.njit(**_INNER_OPTIONS, **options)(function)
    if _INNER_OPTIONS:
        # Numba would compile the function again for each constant that is passed to it.
        template = compiled.get_call_template
        compiled.get_call_template = lambda arguments, keywords: template(
            tuple(map(numba.types.unliteral, arguments)), keywords
        )
    return compiled


def compile_outer(function: Callable[..., Any], **options: Any) -> Any:
    """`njit` for a function that Python calls."""
    return numba.njit(**_OUTER_OPTIONS, **options)(function)


def replace_cache_files(compiled: Any, name: str, digest: str) -> None:
    """Keep a cached function in `KernelFiles`. If they do not fit, Numba's own files stay."""
    with contextlib.suppress(ImportError, AttributeError):
        from numba.core.serialize import dumps

        cache = compiled._cache
        cache._cache_file = KernelFiles(compiled.stats.cache_path, name, digest, dumps)
        save = cache.save_overload

        def save_if_possible(*arguments: Any) -> None:
            with contextlib.suppress(OSError):  # The kernel works all the same.
                save(*arguments)

        cache.save_overload = save_if_possible

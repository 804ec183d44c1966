"""How kernels and their helpers are compiled.

``numba.njit`` optimises each function and makes machine code of it, together with all that it calls. A helper that is
five calls deep goes through LLVM six times. Here a helper is only translated, and its kernel optimises it once.

Numba does not document all that this needs of ``numba.core``, so pyproject.toml allows only the releases that we have
tested.
"""

import functools
import gc
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba
from llvmlite import binding
from numba.core import codegen, compiler, imputils, registry
from numba.extending import lower_builtin, type_callable

from convexsnn.kernels.cpu.fingerprints import fingerprint

_Function = TypeVar("_Function", bound=Callable[..., Any])

# NaN and infinity keep their meaning: silenced neurons have infinite thresholds.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "nogil": True}


class _Draft(codegen.JITCodeLibrary):
    """A helper's code as Numba wrote it, and the libraries that it calls."""

    def __init__(self, name: str) -> None:
        super().__init__(registry.cpu_target.target_context.codegen(), name)
        self.modules: list[Any] = []
        self.called: list[Any] = []

    def add_llvm_module(self, module: Any) -> None:
        self.modules.append(module)

    def add_linking_library(self, library: Any) -> None:
        self.called.append(library)


class _KernelLibrary(codegen.JITCodeLibrary):
    """It takes in the drafts that its kernel calls, directly or not."""

    def __init__(self, generator: Any, name: str) -> None:
        super().__init__(generator, name)
        self.enable_object_caching()
        self.drafts: dict[_Draft, None] = {}

    def add_linking_library(self, library: Any) -> None:
        if not isinstance(library, _Draft):
            super().add_linking_library(library)
        elif library not in self.drafts:
            self.drafts[library] = None
            for called in library.called:
                self.add_linking_library(called)

    def finalize(self) -> None:
        helpers: list[str] = []
        for module in (module for draft in self.drafts for module in draft.modules):
            helpers += _exported(module)
            self.add_llvm_module(module.clone())
        for name in helpers:  # so that LLVM may drop a helper that it has inlined, and any argument that is not used
            self.get_function(name).linkage = binding.Linkage.internal
        super().finalize()


def _exported(module: Any) -> Iterator[str]:
    for function in module.functions:
        if not function.is_declaration and function.linkage == binding.Linkage.external:
            yield function.name


class _KernelCompiler(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        collecting = gc.isenabled()
        gc.disable()  # each full collection walks all of torch's objects, which would add a sixth to the time
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _LeafCompiler(_KernelCompiler):
    def __init__(self, typing: Any, target: Any, library: Any, args: Any, result: Any, flags: Any, names: Any) -> None:
        flags.nrt = False
        super().__init__(typing, target, library, args, result, flags, names)


@functools.cache
def _warn_of_no_cache() -> None:
    message = "Numba can write no cache, so each process compiles the kernels anew. Set NUMBA_CACHE_DIR to a folder."
    warnings.warn(message, stacklevel=2)


def kernel(function: Callable[..., Any], allocates: bool = True) -> Any:
    """Python calls it. It is cached on disk, under a name that changes with the code that it uses."""
    function.__qualname__ += f"_{fingerprint(function.__module__)}"
    options = {**_OPTIONS, "no_cfunc_wrapper": True, "pipeline_class": _KernelCompiler if allocates else _LeafCompiler}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        _warn_of_no_cache()
        return numba.njit(**options)(function)


def leaf(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing, and so counts no references when it takes views in a loop."""
    return kernel(function, allocates=False)


def _helper(function: _Function, allocates: bool, always_inlined: bool) -> _Function:
    """Python can still call it as it is."""
    parameters = inspect.signature(function)

    @functools.cache
    def translated(argument_types: tuple[Any, ...]) -> Any:
        target = registry.cpu_target
        flags = target.options.parse_as_flags(compiler.Flags(), _OPTIONS)
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt = allocates
        flags.forceinline = always_inlined
        draft = _Draft(function.__qualname__)
        contexts = target.typing_context, target.target_context
        return compiler.compile_extra(*contexts, function, argument_types, None, flags, {}, draft)

    def infer(*args: Any, **named: Any) -> Any:
        return translated(parameters.bind(*args, **named).args).signature

    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        found = translated(signature.args)
        context.add_linking_libs([found.library])
        return imputils.user_function(found.fndesc, ())(context, builder, signature, args)

    infer.__signature__ = parameters  # type: ignore[attr-defined]
    type_callable(function)(lambda _: infer)
    lower_builtin(function, numba.types.VarArg(numba.types.Any))(call)
    return function


def inline(function: _Function) -> _Function:
    """A helper of kernels. It cannot allocate, and so counts no references in their inner loops.

    So it may return an array only to another such helper: one that counts references would free it.
    """
    return _helper(function, allocates=False, always_inlined=True)


def outlined(function: _Function) -> _Function:
    """A helper like an ``inline`` one, that does enough to be worth a call."""
    return _helper(function, allocates=False, always_inlined=False)


def allocating(function: _Function) -> _Function:
    """A helper of kernels that makes arrays."""
    return _helper(function, allocates=True, always_inlined=False)

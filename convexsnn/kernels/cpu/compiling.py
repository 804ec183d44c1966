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
from llvmlite import binding, ir
from numba.core import codegen, compiler, imputils, registry, typed_passes, untyped_passes
from numba.extending import lower_builtin, type_callable

from convexsnn.kernels.cpu.fingerprints import fingerprint

_Function = TypeVar("_Function", bound=Callable[..., Any])

# NaN and infinity keep their meaning: silenced neurons have infinite thresholds.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "nogil": True}
# Kernels have neither closures nor arithmetic on whole arrays. Looking for them would add a twentieth to the time.
_UNUSED_PASSES = untyped_passes.InlineClosureLikes, typed_passes.NopythonRewrites


def _exported(module: Any) -> Iterator[Any]:
    for function in module.functions:
        if not function.is_declaration and function.linkage == binding.Linkage.external:
            yield function


def _keep_loops_short(module: Any) -> None:
    """Tell LLVM neither to unroll nor to interleave them. A branch to an earlier block closes a loop."""
    no_unrolling = module.add_metadata(["llvm.loop.unroll.runtime.disable"])
    no_interleaving = module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(1)])
    hints = ir.MDValue(module, [], name=str(len(module.metadata)))
    hints.operands = hints, no_unrolling, no_interleaving
    for function in module.functions:
        earlier = set()
        for block in function.blocks:
            earlier.add(block.name)
            if any(isinstance(to, ir.Block) and to.name in earlier for to in block.terminator.operands):
                block.terminator.set_metadata("llvm.loop", hints)


class _Draft(codegen.JITCodeLibrary):
    """A helper's code as Numba wrote it, and the libraries that it calls."""

    def __init__(self, name: str, inlining: str | None, short_loops: bool) -> None:
        """``inlining`` is LLVM's attribute, if there is to be one."""
        super().__init__(registry.cpu_target.target_context.codegen(), name)
        self.inlining = inlining
        self.short_loops = short_loops
        self.modules: list[Any] = []
        self.called: list[Any] = []

    def add_ir_module(self, module: Any) -> None:
        if self.short_loops:
            _keep_loops_short(module)
        for function in module.functions:
            if self.inlining and not function.is_declaration and not function.linkage:
                function.attributes.add(self.inlining)
        super().add_ir_module(module)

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
        self.own_functions: list[str] = []

    def add_llvm_module(self, module: Any) -> None:
        self.own_functions += (function.name for function in _exported(module))
        super().add_llvm_module(module)

    def add_linking_library(self, library: Any) -> None:
        if not isinstance(library, _Draft):
            super().add_linking_library(library)
        elif library not in self.drafts:
            self.drafts[library] = None
            for called in library.called:
                self.add_linking_library(called)

    def finalize(self) -> None:
        whole = self.get_function(self.own_functions[0]).module
        for module in (module for draft in self.drafts for module in draft.modules):
            module.data_layout = whole.data_layout
            whole.link_in(module, preserve=True)
        for function in _exported(whole):
            if function.name not in self.own_functions:  # then LLVM may drop it once inlined, and any unused argument
                function.linkage = binding.Linkage.internal
        super().finalize()


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [(step, text) for step, text in pipeline.passes if step not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]


class _KernelCompiler(_Compiler):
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


def _helper(function: _Function, allocates: bool, inlining: str | None, short_loops: bool = False) -> _Function:
    """Python can still call it as it is."""
    parameters = inspect.signature(function)

    @functools.cache
    def translated(argument_types: tuple[Any, ...]) -> Any:
        target = registry.cpu_target
        flags = target.options.parse_as_flags(compiler.Flags(), _OPTIONS)
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt = allocates
        draft = _Draft(function.__qualname__, inlining, short_loops)
        contexts = target.typing_context, target.target_context
        return compiler.compile_extra(*contexts, function, argument_types, None, flags, {}, draft, _Compiler)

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
    return _helper(function, allocates=False, inlining="alwaysinline")


def outlined(function: _Function) -> _Function:
    """A helper like an ``inline`` one, that does enough to be worth a call."""
    return _helper(function, allocates=False, inlining="noinline")


def allocating(function: _Function) -> _Function:
    """A helper of kernels that makes arrays."""
    return _helper(function, allocates=True, inlining=None)


def helper(function: _Function) -> _Function:
    """One whose loops are mostly short, so that unrolling them would not pay. LLVM chooses whether to inline it."""
    return _helper(function, allocates=False, inlining=None, short_loops=True)

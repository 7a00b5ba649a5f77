"""numba's compiler, less the work that makes no kernel faster. It halves the time to compile.

It overrides private methods, so compiled.py imports it only for the versions of numba that it lists.
"""

from collections.abc import Callable
from typing import Any

from numba.core import codegen, compiler

# They serve closures, `with`, array expressions and literal loops, of which kernels have none.
_NEEDLESS_PASSES = (
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "NopythonRewrites",
)


class _LeanLibrary(codegen.JITCodeLibrary):
    """Spares LLVM work that makes no kernel faster."""

    def _optimize_functions(self, module: Any) -> None:
        """In place of a first round of optimisation, which the round over the whole module repeats."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            # The wrapper that unpacks Python's arguments would otherwise get its own copy of the kernel.
            if function.name.startswith("_ZN7cpython") and not function.is_declaration:
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")

    def _optimize_final_module(self) -> None:
        """Without the cheap round before it, which serves only to prune reference counts."""
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _InlinedLibrary(_LeanLibrary):
    """Its code only ever runs inside its callers, so it needs no machine code of its own."""

    def _optimize_final_module(self) -> None:
        """Each caller does that."""

    def _finalize_specific(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # the copy that callers get
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_specific()


class LeanCompiler(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _NEEDLESS_PASSES]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        library = _InlinedLibrary if self.state.flags.forceinline else _LeanLibrary
        self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

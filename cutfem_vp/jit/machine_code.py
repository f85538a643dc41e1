"""From a typed function to an object file, and from that file to a function that Python calls.

Numba optimizes every function that it meets and makes machine code of it, and does both again in
each caller. Here it stops at LLVM's intermediate code. A kernel's parts are then linked, optimized
and assembled once, into an object file that needs only Numba's C functions to run.
"""

import copy
import ctypes
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import llvmlite
import numba
from llvmlite import binding
from numba import _dynfunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.environment import lookup_environment
from numba.core.registry import cpu_target
from numba.core.runtime import _nrt_python

_ENVIRONMENT, _ADDRESS = "_ZN08NumbaEnv", "numba.dynamic.globals"
"""How Numba's names begin: for a function's Python objects, and for an address in this process."""


class MachineCode(NamedTuple):
    name: str
    """Of the function that takes Python's arguments."""
    object_file: bytes
    imports: list[str]
    """The symbols that it links to."""
    constants: dict[str, list[Any]]
    """The Python objects that it uses, by the symbol through which it finds them."""
    is_portable: bool
    """Whether it holds no address, and so serves other processes too."""


class _Part(JITCodeLibrary):
    """Intermediate code, which is only ever linked into something else."""

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _name: str) -> int:
        return 0

    def _optimize_functions(self, module: Any) -> None:
        """Only shrink it, since it is copied wherever it is inlined."""
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder())

    def _get_module_for_linking(self) -> Any:
        """This part with all that it calls, none of which clashes with a copy of itself."""
        parts, finished = [self], list[Any]()
        for part in parts:
            for other in part._linking_libraries:
                if other not in (found := parts if isinstance(other, _Part) else finished):
                    found.append(other)
        module = self._final_module.clone()
        for part in parts[1:]:
            module.link_in(part._final_module, preserve=True)
        for library in finished:
            module.link_in(library._get_module_for_linking(), preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = "linkonce_odr"
        return module


def _codegen() -> Any:
    return cpu_target.target_context.codegen()


@cache
def _part_maker() -> Any:
    codegen = copy.copy(_codegen())
    codegen._library_class, codegen.set_env = _Part, lambda *_: None
    return codegen


class PartCompiler(Compiler):
    """Numba's pipeline, as far as the intermediate code."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.targetctx._internal_codegen = _part_maker()


def target() -> tuple[Any, ...]:
    """All that machine code depends on, besides its source."""
    # Free-threaded and debug builds share the cache tag, and lay out their objects differently.
    versions = sys.implementation.cache_tag, sys.abiflags, numba.__version__, llvmlite.__version__
    return *versions, *_codegen().magic_tuple(), numba.config.OPT, numba.config.BOUNDSCHECK


def assemble(compiled: Any, name: str, release_gil: bool) -> MachineCode:
    """Finish what `PartCompiler` has begun. `name` must be unique among all kernels."""
    library = _codegen().create_library(name)
    library._final_module = module = _wrapped(compiled, name, release_gil)
    library._optimize_final_module()
    constants: dict[str, list[Any]] = {}
    for variable in module.global_variables:
        if variable.name.startswith(_ENVIRONMENT):
            objects = lookup_environment(variable.name).consts
            variable.name, variable.linkage = f"{name}_{len(constants)}", "external"
            constants[variable.name] = objects
    symbols = [*module.functions, *module.global_variables]
    imports = [each.name for each in symbols if each.is_declaration]
    return MachineCode(
        name=name,
        object_file=_codegen()._tm.emit_object(module),
        imports=[each for each in imports if not each.startswith("llvm.")],
        constants=constants,
        is_portable=not any(each.name.startswith(_ADDRESS) for each in symbols),
    )


def _wrapped(compiled: Any, name: str, release_gil: bool) -> Any:
    """A module that exports one function, which unpacks Python's arguments and calls the kernel."""
    context, function = compiled.target_context, compiled.fndesc
    # Unless an array may be returned, the arguments are borrowed and their references not counted.
    counts = context.data_model_manager[function.restype].contains_nrt_meminfo()
    wrapper = _part_maker().create_library(name)
    context.subtarget(enable_nrt=counts).create_cpython_wrapper(
        wrapper, function, compiled.environment, compiled.call_helper, release_gil
    )
    wrapper.add_linking_library(compiled.library)
    module = wrapper._get_module_for_linking()
    for each in (*module.functions, *module.global_variables):
        if each.name == function.llvm_cpython_wrapper_name:
            each.name, each.linkage = name, "external"
        elif each.name.startswith((_ENVIRONMENT, _ADDRESS)):
            each.linkage = "linkonce_any"  # dropped if it is unused, and otherwise left alone
        elif not each.is_declaration:
            each.linkage = "internal"
    return module


@cache
def _engine() -> Any:
    for name, address in _nrt_python.c_helpers.items():  # without compiling the rest of the runtime
        binding.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
    return _codegen()._engine._ee


_loaded: dict[str, tuple[Callable[..., Any], list[Any]]] = {}
"""Machine code is never unloaded, so what it points to is kept as long."""


def load(code: MachineCode) -> Callable[..., Any]:
    if code.name not in _loaded:
        engine = _engine()
        if not all(map(binding.address_of_symbol, code.imports)):
            cpu_target.target_context.refresh()  # importing the whole compiler defines the rest
        engine.add_object_file(binding.ObjectFileRef.from_data(code.object_file))
        engine.finalize_object()
        environments = []
        for symbol, objects in code.constants.items():
            environments.append(environment := _dynfunc.Environment({}))
            environment.consts[:] = objects
            pointer = ctypes.c_void_p.from_address(engine.get_global_value_address(symbol))
            pointer.value = id(environment)
        address = engine.get_function_address(code.name)
        function = _dynfunc.make_function(_dynfunc, code.name, "", address, environments[0], None)
        _loaded[code.name] = function, environments
    return _loaded[code.name][0]

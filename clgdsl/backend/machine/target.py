"""Compiles LLVM IR for a processor, and loads the result. llvmlite brings LLVM with it, so users need no compiler."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm

from clgdsl.backend.machine.entry import FLOAT_MODES, PYTHON_FUNCTIONS


class Target(NamedTuple):
    """A processor, as LLVM names it."""

    triple: str
    cpu: str
    features: str = ""

    @property
    def is_supported(self) -> bool:
        return self.triple.partition("-")[0] in FLOAT_MODES

    @property
    def widest(self) -> int:
        """The lanes of a block: one register of float64, or two where that holds only two."""
        return 8 if "+avx512f" in self.features.split(",") else 4

    def machine(self) -> llvm.TargetMachine:
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(self.cpu, self.features, opt=1, jit=True)


@cache
def host() -> Target:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    for name in PYTHON_FUNCTIONS:
        llvm.add_symbol(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())


def compile_ir(text: str, target: Target) -> bytes:
    """An object file. The IR has its final structure, so one pass will do: it puts variables in registers."""
    machine = target.machine()
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.data_layout = str(machine.target_data)
        module.verify()
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=0)))
        return machine.emit_object(module)


def load(object_file: bytes) -> Callable[[object, object], None]:
    """The function `run`, which keeps its machine code alive. It releases Python's lock by itself."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host().machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
    engine.finalize_object()
    run = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(engine.get_function_address("run"))
    run.engine = engine  # type: ignore[attr-defined]
    return run

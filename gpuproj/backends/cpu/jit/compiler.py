"""From a function's text to the address of its machine code, by LLVM or from the cache."""

import ctypes
import functools
import hashlib
import os
import threading
from collections.abc import Callable
from typing import Any

import llvmlite
from llvmlite import binding as llvm

from gpuproj.backends.compile_time import compiling
from gpuproj.backends.cpu.jit.cache import cached
from gpuproj.backends.cpu.jit.values import INTEGER, Operand, Type, Value, as_value
from gpuproj.backends.cpu.jit.writer import PLACEHOLDER, function_text

# A child that was forked while another thread compiled would wait for that thread for ever.
_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release)


class _Compiler:
    def __init__(self) -> None:
        llvm.check_jit_execution()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        processor, features = llvm.get_host_cpu_name(), _features()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        self._machine = target.create_target_machine(processor, features, opt=2, jit=True)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), self._machine)
        self._setting = f"{llvmlite.__version__} {target.triple} {processor} {features}"
        self._addresses: dict[str, int] = {}

    def address(self, name: str, text: str) -> int:
        name += "_" + hashlib.sha256((self._setting + text).encode()).hexdigest()[:32]
        if name not in self._addresses:
            code = cached(name, lambda: self._compile(text.replace(PLACEHOLDER, f"@{name}(")))
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self._addresses[name] = self._engine.get_function_address(name)
        return self._addresses[name]

    def _compile(self, text: str) -> bytes:
        with compiling(), llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = self._machine.triple, str(self._machine.target_data)
            try:
                module.verify()
            except RuntimeError as error:
                raise RuntimeError("a value that is used after its loop or branch has to be a Variable") from error
            passes = llvm.create_new_module_pass_manager()
            # Variables go into registers, and loops are tidied. LLVM's other passes only take time.
            passes.add_sroa_pass()
            passes.add_instruction_combine_pass()
            passes.add_loop_rotate_pass()
            passes.add_simplify_cfg_pass()
            passes.run(module, llvm.create_pass_builder(self._machine, llvm.create_pipeline_tuning_options()))
            return bytes(self._machine.emit_object(module))


def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


_compiler = functools.cache(_Compiler)


def compile_function(name: str, function: Callable[..., Operand | None], parameters: int) -> int:
    """The address of machine code that does what the function does to symbols. It takes and returns 64-bit words."""

    def write_body() -> str:
        result = function(*(Value(Type(INTEGER), f"%p{k}") for k in range(parameters)))
        return as_value(0 if result is None else result).name

    text = function_text(write_body, parameters)
    with _LOCK:
        return _compiler().address("".join(filter(str.isalnum, name)), text)


def without_lock(address: int) -> Any:
    """Compiled code as a Python function that lets other threads run meanwhile. It takes buffers and small integers."""
    function = ctypes.CFUNCTYPE(None)(address)
    # Declared types would double the time of a call.
    function.argtypes = None  # type: ignore[assignment]
    return function


def small_integer(parameter: Value) -> Value:
    """Of a function `without_lock`, which gets only 32 bits of it."""
    return parameter & 0xFFFFFFFF


def link(name: str, address: Any) -> None:
    """Let compiled code call a function by this name."""
    with _LOCK:
        llvm.add_symbol(name, address)

"""RawModule, by g++ and the shim. Unlike CuPy's, it checks every argument."""

import ctypes
import fcntl
import functools
import hashlib
import os
import platform
import re
import shutil
import struct
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np

from cupy._array import ndarray, unwrap
from cupy._ledger import ledger
from cupy.cuda import CompileException

HEADER, RUNNER = ((Path(__file__).parents[1] / f"cuda_on_cpu.{end}").read_text() for end in ("h", "cc"))
# Fibers return into each other's calls, which control-flow protection takes for an attack.
_FLAGS = ["-O1", "-fcf-protection=none", "-fPIC", "-fno-gnu-unique"]
# For the kernels, and for the program that runs them. The sanitizers watch only the first.
_SANITIZERS = {
    "address": (["-g", "-fsanitize=address"], []),
    "thread": (["-g", "-fsanitize=thread"], ["-DFIND_RACES"]),
    "blocks": ([], ["-DBLOCKS_AT_ONCE"]),
}
# The tests generate hundreds of kernels, which take longer to compile than they ever run.
_QUICKLY = ["-O0", "-pipe", "-fno-use-linker-plugin", "-fno-exceptions", "-fno-asynchronous-unwind-tables"]
_TYPES = {"double": "f8", "float": "f4", "long long int": "i8", "int": "i4", "unsigned int": "u4", "bool": "b1"}
_one_launch_at_a_time = threading.Lock()


def _built(text, suffix, flags, *linked):
    """What g++ makes of `text`, cached under its checksum."""
    folder = Path(tempfile.gettempdir(), f"gpuproj-shim-{os.getuid()}")
    folder.mkdir(exist_ok=True, mode=0o700)
    source = folder / f"{hashlib.sha256(repr((text, flags, linked)).encode()).hexdigest()[:24]}.cc"
    target = Path(f"{source}{suffix}")
    with open(source.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            source.write_text(text)
            command = ["g++", "-std=c++20", "-fno-strict-aliasing", *flags, source, *linked, "-o", f"{target}.part"]
            if (run := subprocess.run(command, capture_output=True, text=True, check=False)).returncode:
                raise CompileException(run.stderr)
            os.replace(f"{target}.part", target)
    return target


class _Kernel(ctypes.Structure):
    _fields_ = (("signature", ctypes.c_char_p), ("call", ctypes.c_void_p))


class RawModule:
    sanitizer = None
    """With "address" or "thread", each launch runs in a program of its own, under that sanitizer. With
    "blocks", that program runs all blocks at once."""

    def __init__(self, *, code, options=()):
        self._names = re.findall(r'extern "C" __global__ void (\w+)', code)
        table = ", ".join(f"kernel_of<{name}>({name})" for name in self._names)
        self._code, flags = f"{HEADER}{code}\nconst Kernel kernels[] = {{{table}}};\n", [*_FLAGS, "-shared"]
        runner = _built(HEADER + RUNNER, ".so", [*flags, "-O2"])
        flags += [
            "-nostdlib",
            "-fno-math-errno",
            *(_QUICKLY if self._names in (["pass"], ["item_pass"], ["elementwise"]) else []),
        ]
        self._library = ctypes.CDLL(_built(self._code, ".so", flags, runner))

    def compile(self):
        return

    def get_function(self, name):
        number = self._names.index(name)
        entry = (_Kernel * len(self._names)).in_dll(self._library, "kernels")[number]
        signature = re.search(r"Parameters = {(.*?)}", entry.signature.decode())[1].split(", ")

        def kernel(grid, block, args):
            assert len(grid) == 1 and 1 <= grid[0] < 2**31 and block == (256,), f"bad launch shape {grid}, {block}"
            if len(args) != len(signature):
                raise TypeError(f"{name} takes {len(signature)} arguments, not {len(args)}")
            values = [_checked(name, *pair) for pair in zip(signature, args, strict=True)]
            ledger.launch()
            if self.sanitizer is not None:
                self._run_sanitized(number, grid[0], values, signature)
                return
            words = b"".join(v if isinstance(v, bytes) else struct.pack("P", v.ctypes.data) for v in values)
            with _one_launch_at_a_time:
                self._library.run_kernel(ctypes.byref(entry), grid[0], words)

        return kernel

    def _run_sanitized(self, number, blocks, values, signature):
        of_kernels, of_runner = _SANITIZERS[self.sanitizer]
        runner = _built(HEADER + RUNNER, ".o", [*_FLAGS, *of_runner, "-DPROGRAM", "-c"])
        program = _built(self._code, ".run", [*_FLAGS, *of_kernels], runner)
        values = [value if isinstance(value, bytes) else _memory_of(value) for value in values]
        parts = [struct.pack("3q", number, blocks, len(values))]
        for value in values:
            is_scalar = isinstance(value, bytes)
            parts += [struct.pack("q", -1), value] if is_scalar else [struct.pack("q", value.nbytes), value.tobytes()]
        # Older sanitizers fail at random under the address randomisation of newer kernels.
        command = [*(["setarch", platform.machine(), "-R"] if _can_fix_addresses() else []), program]
        environment = os.environ | {
            "ASAN_OPTIONS": "detect_leaks=0",
            "TSAN_OPTIONS": "halt_on_error=1 atexit_sleep_ms=0",
        }
        run = subprocess.run(
            command, input=b"".join(parts), capture_output=True, env=environment, timeout=120, check=False
        )
        if run.returncode:
            raise RuntimeError(run.stderr.decode(errors="replace")[:3000])
        position = 0
        for value, parameter in zip(values, signature, strict=True):
            if not isinstance(value, bytes):
                if not parameter.startswith("const "):
                    value[...] = np.frombuffer(run.stdout, value.dtype, value.size, position).reshape(value.shape)
                position += value.nbytes


def _memory_of(view):
    """All from its first entry to its last."""
    last = sum((size - 1) * stride for size, stride in zip(view.shape, view.strides, strict=True))
    return np.lib.stride_tricks.as_strided(view, (view.size and 1 + last // view.itemsize,), (view.itemsize,))


@functools.cache
def _can_fix_addresses():
    command = ["setarch", platform.machine(), "-R", "true"]
    return bool(shutil.which("setarch")) and subprocess.run(command, capture_output=True, check=False).returncode == 0


def _checked(name, parameter, argument):
    """An array's values, or a scalar's eight bytes. To CuPy a Python int is a long long, and a float a double."""
    plain, takes_strides = re.subn(r"Strided<(.*)>", r"\1", parameter.removeprefix("const "))
    wanted = _TYPES[plain.removesuffix("*")] + "*" * parameter.endswith("*")
    if isinstance(argument, ndarray):
        found = argument.dtype.str[1:] + "*" + ("" if takes_strides or argument.flags.c_contiguous else " with strides")
    else:
        found = {int: "i8", float: "f8"}.get(type(argument), type(argument).__name__)
    if found != wanted:
        raise TypeError(f"{name} takes {wanted} where it was given {found}")
    return unwrap(argument) if isinstance(argument, ndarray) else struct.pack("q" if found == "i8" else "d", argument)

"""When the compiler is loaded. A problem of middle size starts on SciPy's kernels, and moves once that would pay."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

from gpuproj.backends.cpu.library import ScipyBackend, ScipyMatrix
from gpuproj.backends.protocol import Backend, Matrix, Pass, Residual
from gpuproj.helpers.arrays import NativeArray, to_host
from gpuproj.helpers.extras import install_command, require

# It moves once those would have saved about the nanoseconds that compiling them takes. Those are modelled, so
# that the move comes at the same iteration on every machine, and whether or not the kernels have to be compiled.
_JIT_AFTER = 2.5e8
_PASS, _PASS_ENTRY, _MATRIX_ENTRY = 20_000, 30, 1
_PRIMITIVES = ("fused", "elementwise", "dot", "dots", "combine", "residual", "indexed", "search")
# Earlier versions cannot read the kernels' text. Installs of gpuproj that came with Numba 0.61 have one.
_LEAST_LLVMLITE = (0, 45)


def require_compiler() -> None:
    version = require("llvmlite", "fast", 'kernels="fused"').__version__
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _LEAST_LLVMLITE:
        raise ImportError(f"llvmlite {version} is too old for the fused kernels. Run {install_command('fast')}.")


def compiler_will_do() -> bool:
    """It warns if the one that is installed will not."""
    try:
        require_compiler()
    except ImportError as error:
        warnings.warn(f"{error} Until then, SciPy's slower kernels are used.", RuntimeWarning, stacklevel=1)
        return False
    return True


class LazyJitBackend(ScipyBackend):
    def __init__(self, threads: int) -> None:
        super().__init__()
        self.threads, self._spent = threads, 0.0

    def sparse_matrix(self, A: NativeArray, dtype: Any) -> Matrix:
        return _LazyJitMatrix(self, to_host(A), dtype)

    def fused(
        self, function: Callable[..., Pass], *arguments: Any, out: Sequence[NativeArray] = ()
    ) -> Sequence[NativeArray]:
        """These passes are LIMAP's. At this size the paper's methods gain too little to wait for a compiler."""
        found = super().fused(function, *arguments, out=out)
        self._spent += _PASS + _PASS_ENTRY * arguments[0].size
        if self._spent + _MATRIX_ENTRY * self.entries_read >= _JIT_AFTER:
            self._spent = -math.inf
            self._move()
        return found

    def _move(self) -> None:
        if compiler_will_do():
            from gpuproj.backends.cpu.fused import JitBackend

            compiled = JitBackend(self.threads)
            vars(self).update({name: getattr(compiled, name) for name in _PRIMITIVES}, kernels=compiled.kernels)


class _LazyJitMatrix(ScipyMatrix):
    _twin: Matrix | None = None

    def view(self, backend: Backend, scale: NativeArray | None = None) -> Self:
        other = super().view(backend, scale)
        other._twin = None
        return other

    def _current(self) -> Any:
        if self._twin is None and self.backend.kernels == "fused":
            from gpuproj.backends.cpu.matrix import JitMatrix

            self._twin = JitMatrix(self.backend, self.stored, self.dtype).view(self.backend, self.scale)
        return self._twin or super()

    def product(self, x: NativeArray, out: NativeArray | None = None) -> NativeArray:
        return self._current().product(x, out)

    def transposed(self, y: NativeArray, out: NativeArray | None = None) -> NativeArray:
        return self._current().transposed(y, out)

    def sweep(
        self, x: NativeArray, lower: NativeArray, upper: NativeArray, floor: NativeArray | None = None
    ) -> tuple[NativeArray, Residual]:
        d, residual = self._current().sweep(x, lower, upper, floor)
        return d, residual

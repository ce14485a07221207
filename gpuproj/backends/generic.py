"""The backend of any library that follows the array API standard: dense matrices and operators."""

from collections.abc import Sequence
from typing import Any

from gpuproj.backends.dense import DenseMatrix
from gpuproj.backends.dense_solver import DenseSolver
from gpuproj.backends.operator import Operator
from gpuproj.backends.protocol import Backend, HessianTerm, LinearSolver, Matrix
from gpuproj.helpers.arrays import NativeArray, is_operator, is_sparse


class ArrayApiBackend(Backend):
    def matrix(self, A: NativeArray, dtype: Any) -> Matrix:
        if is_operator(A):
            return Operator(self, A, dtype)
        return self.sparse_matrix(A, dtype) if is_sparse(A) else self.dense_matrix(A, dtype)

    def dense_matrix(self, A: NativeArray, dtype: Any) -> Matrix:
        return DenseMatrix(self, A, dtype)

    def sparse_matrix(self, A: NativeArray, dtype: Any) -> Matrix:
        raise TypeError(f"{self.name} has no sparse matrices: use NumPy or CuPy arrays with them")

    def solver(self, terms: Sequence[HessianTerm], outer: Backend, may_be_large: bool) -> LinearSolver:
        return DenseSolver(outer, terms)

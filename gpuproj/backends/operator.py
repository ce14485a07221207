"""Matrix-free problems: all that is known of A is what it does to a vector."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuproj.backends.protocol import Backend, Matrix, Selection
from gpuproj.helpers.arrays import NativeArray, first_true, place_of
from gpuproj.helpers.checks import FOR_COMPLEX_DATA

# A norm estimated from k Gaussian probes has a relative standard deviation of about 1 / sqrt(2k).
_PROBES = 32
# Two terms that cancel still do so under this many choices of signs in one column of 65,536.
_SIGN_PROBES = 16
# Projectors often compute in float32, whatever they are given.
_ADJOINT_TOLERANCE = 1e-3
# A verdict rests on the products with a block, so those must agree with single ones to so many roundings.
_BLOCK_ROUNDINGS = 100


class Operator(Matrix):
    has_rows = False

    def __init__(self, backend: Backend, A: Any, dtype: Any) -> None:
        m, n = (int(size) for size in A.shape)
        # With no count of entries to go by, each product counts as half a pass.
        super().__init__(backend, (m, n), 1, dtype)
        self._A = A
        self.lengths = backend.place.full(m, 1, backend.xp.int64)
        self._check_adjoint()

    def product(self, x: NativeArray, out: NativeArray | None = None) -> NativeArray:
        self.backend.entries_read += 1
        return self.scale * self._apply("matvec", x)

    def transposed(self, y: NativeArray, out: NativeArray | None = None) -> NativeArray:
        self.backend.entries_read += 1
        return self._apply("rmatvec", self.scale * y)

    def products(self, x: NativeArray, out: NativeArray | None = None) -> NativeArray:
        return self.scale * self._apply_to_block("matmat", x) if self._takes_blocks("matmat") else super().products(x)

    def transposed_products(self, y: NativeArray, out: NativeArray | None = None) -> NativeArray:
        if self._takes_blocks("rmatmat"):
            return self._apply_to_block("rmatmat", self.scale * y)
        return super().transposed_products(y)

    def _apply_to_block(self, name: str, rows: NativeArray) -> NativeArray:
        xp = self.backend.xp
        self.backend.entries_read += rows.shape[0]
        image = xp.asarray(getattr(self._A, name)(xp.asarray(rows.T, copy=True)))
        # Into a new array, since the operator may reuse its own, and passes over items want each row in one piece.
        found = xp.empty(
            (rows.shape[0], self.shape[name == "rmatmat"]), dtype=self.dtype, device=self.backend.place.device
        )
        found[...] = xp.astype(image.T, self.dtype, copy=False)
        return found

    def _takes_blocks(self, name: str) -> bool:
        """Try it on two columns. SciPy gives every operator a `matmat`, which may pass its `matvec` a wrong shape."""

        def agrees() -> bool:
            xp, random, single = self.backend.xp, np.random.default_rng(3), name.replace("matmat", "matvec")
            probes = [self._probe(random, self.shape[name == "matmat"]) for _ in range(2)]
            expected = xp.stack([self._apply(single, each) for each in probes])
            try:
                error = xp.abs(self._apply_to_block(name, xp.stack(probes)) - expected)
            except Exception:  # The user's code may fail in any way on what it was never meant for.
                return False
            is_single = bool(xp.all(xp.astype(xp.astype(expected, xp.float32), expected.dtype) == expected))
            eps = float(xp.finfo(xp.float32 if is_single else xp.float64).eps)
            return bool(xp.sum(error) <= _BLOCK_ROUNDINGS * eps * xp.sum(xp.abs(expected)))

        return hasattr(self._A, name) and self._once(name, agrees)

    def select(self, selection: Selection) -> Matrix:
        raise TypeError("the rows of an operator cannot be selected")

    def _row_norms(self) -> NativeArray:
        return self._estimate(lambda probe: self._apply("matvec", probe), self.shape[1])

    def row_squares(self, factor: float) -> NativeArray:
        return (factor * self.row_norms()) ** 2

    def column_squares(self, weights: NativeArray) -> NativeArray:
        roots = self.backend.xp.sqrt(weights)
        return self._estimate(lambda probe: self.transposed(roots * probe), self.shape[0]) ** 2

    def signature(self) -> NativeArray:
        """The product with a fixed vector, which shows whether the operator has changed."""
        return self._apply("matvec", self._probe(np.random.default_rng(1), self.shape[1]))

    def least_reach(self, y: NativeArray) -> NativeArray:
        """A lower bound on Σ_i |a_ij y_i|: no choice of signs for the terms can make their sum exceed it."""
        xp, random = self.backend.xp, np.random.default_rng(2)
        reach = self.backend.place.full(self.shape[1], 0, self.dtype)
        for _ in range(_SIGN_PROBES):
            flipped = xp.where(self._probe(random, self.shape[0]) > 0, y, -y)
            reach = xp.maximum(reach, xp.abs(self.transposed(flipped)))
        return reach

    def _estimate(self, apply: Callable[[NativeArray], NativeArray], size: int) -> NativeArray:
        """The norms of the rows of a linear map, as the root mean square of its values on seeded probes."""
        random = np.random.default_rng(0)
        norms = self.backend.xp.abs(apply(self._probe(random, size)))
        for _ in range(_PROBES - 1):
            norms = self.backend.xp.hypot(norms, apply(self._probe(random, size)))
        return norms / math.sqrt(_PROBES)

    def _probe(self, random: np.random.Generator, size: int) -> NativeArray:
        return self.backend.place.put(random.standard_normal(size), self.dtype)

    def _apply(self, name: str, vector: NativeArray) -> NativeArray:
        backend, xp = self.backend, self.backend.xp
        try:
            # Copies both ways: an operator may write into its argument, or reuse its output buffer.
            image = getattr(self._A, name)(xp.asarray(vector, copy=True))
        except NotImplementedError as error:
            raise TypeError(f"the operator must define {name}") from error
        if place_of(image).library != backend.name:
            raise TypeError(f"the operator's {name} was given a {backend.name} array, and must return one")
        image = xp.reshape(xp.asarray(image), (-1,))
        size = self.shape[name == "rmatvec"]
        if image.shape[0] != size:
            raise ValueError(f"the operator's {name} returned {image.shape[0]} entries, but its shape asks for {size}")
        if xp.isdtype(image.dtype, "complex floating"):
            raise TypeError(f"the operator must be real, but its {name} returned complex numbers. {FOR_COMPLEX_DATA}")
        return xp.astype(image, self.dtype, copy=True)

    def _check_adjoint(self) -> None:
        xp, random = self.backend.xp, np.random.default_rng(1)
        x = self._probe(random, self.shape[1])
        Ax = self._apply("matvec", x)
        self._require_finite("matvec", Ax, "row")
        size = float(xp.max(xp.abs(Ax))) if self.shape[0] else 0.0
        if size == 0:
            return
        # With y close to Ax, both products are sums of mostly positive terms, so a relative test is sharp.
        y = Ax / size * (1 + self._probe(random, self.shape[0]) / 4)
        Aty = self._apply("rmatvec", y)
        self._require_finite("rmatvec", Aty, "column")
        forward, backward = float(xp.sum(Ax * y)), float(xp.sum(x * Aty))
        if abs(forward - backward) > _ADJOINT_TOLERANCE * float(xp.sum(xp.abs(Ax * y))):
            raise ValueError(
                f"the operator's rmatvec is not the adjoint of its matvec: for test vectors x and y, "
                f"y·matvec(x) = {forward:.6g} but x·rmatvec(y) = {backward:.6g}. "
                "Look for a missing scale factor, or a filtered or unmatched back-projector"
            )

    def _require_finite(self, name: str, image: NativeArray, unit: str) -> None:
        bad = first_true(~self.backend.xp.isfinite(image))
        if bad is not None:
            raise ValueError(f"the operator's {name} returned a NaN or an infinity at {unit} {bad}")

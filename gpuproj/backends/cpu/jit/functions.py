"""The exponential and the logarithm, right to about one rounding.

LLVM would call the C library once for each lane, which takes several times as long. These are arithmetic on vectors.
"""

import math
import struct
from collections.abc import Sequence

from gpuproj.backends.cpu.jit.values import (
    FLOAT64,
    INTEGER,
    Operand,
    Value,
    as_value,
    convert,
    fma,
    maximum,
    minimum,
    where,
)

_FRACTION_BITS, _BIAS = 52, 1023
# The first part of log 2 has so few bits that its product with an exponent is exact (Cody and Waite).
_LOG_2_HIGH = round(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = -4.2009150726810846e-11
# Adding this rounds a number to a whole one, which then stands in the lowest bits.
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS
# Beyond this the exponential is zero or infinite.
_MOST_EXPONENT = 750.0
# Taylor's series, as far as it counts: of exp r for |r| <= log(2) / 2, and of atanh(s) / s − 1 in s², for |s| < 0.172.
_EXP_SERIES = [1 / math.factorial(k) for k in range(14)]
_ATANH_SERIES = [1 / k for k in range(3, 23, 2)]
_LEAST_NORMAL, _SUBNORMAL_SHIFT = 2.0**-1022, 54


def exp(x: Operand) -> Value:
    """Write x as k log 2 + r, and return 2^k exp r."""
    x = minimum(maximum(convert(x, FLOAT64), -_MOST_EXPONENT), _MOST_EXPONENT)
    k = fma(x, 1 / math.log(2), _ROUNDER) - _ROUNDER
    r = fma(k, -_LOG_2_LOW, fma(k, -_LOG_2_HIGH, x))
    # In two factors, since 2^k alone may be out of range.
    half = fma(k, 0.5, _ROUNDER) - _ROUNDER
    return _polynomial(_EXP_SERIES, r) * _power_of_two(half) * _power_of_two(k - half)


def log(x: Operand) -> Value:
    """Write x as 2^k m with m near 1, and return k log 2 + 2 atanh((m − 1) / (m + 1))."""
    x = convert(x, FLOAT64)
    is_subnormal = x < _LEAST_NORMAL
    bits = where(is_subnormal, x * 2.0**_SUBNORMAL_SHIFT, x).bits_as(INTEGER)
    biased = (bits + (_bits(1.0) - _bits(math.sqrt(0.5)))) >> _FRACTION_BITS
    f = (bits - ((biased - _BIAS) << _FRACTION_BITS)).bits_as(FLOAT64) - 1
    k = (biased + _bits(_ROUNDER)).bits_as(FLOAT64) - (_ROUNDER + _BIAS) - where(is_subnormal, _SUBNORMAL_SHIFT, 0)
    s = f / (2 + f)
    # Here 2 s = f − s f, and f is exact.
    of_m = f - s * (f - 2 * s * s * _polynomial(_ATANH_SERIES, s * s))
    found = fma(k, _LOG_2_HIGH, fma(k, _LOG_2_LOW, of_m))
    return where(x > 0, where(x < math.inf, found, x), where(x == 0, -math.inf, math.nan))


def log1p(x: Operand) -> Value:
    """Take log(1 + x), and make up for what the sum rounded away."""
    x = convert(x, FLOAT64)
    total = 1 + x
    return log(total) + where((total > 0) & (total < math.inf), (x - (total - 1)) / total, 0.0)


def _polynomial(coefficients: Sequence[float], x: Value) -> Value:
    """Evaluate it by Estrin's scheme, whose steps wait less for each other than Horner's."""
    terms = [as_value(each) for each in coefficients]
    while len(terms) > 1:
        pairs = [fma(high, x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _power_of_two(k: Value) -> Value:
    return ((k + (_ROUNDER + _BIAS)).bits_as(INTEGER) << _FRACTION_BITS).bits_as(FLOAT64)


def _bits(number: float) -> int:
    (bits,) = struct.unpack("q", struct.pack("d", number))
    return int(bits)

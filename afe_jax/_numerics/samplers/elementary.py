"""Elementary functions as plain arithmetic, which vectorises where XLA would call libm."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array, lax

_MANTISSA_BITS = np.int64(52)


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Σ coefficients[i] xⁱ."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


@jax.jit
def log_ratio(a: Array, b: Array) -> Array:
    """log(a / b) for positive a and b, to full relative precision even when a ≈ b."""
    a_bits, b_bits = (lax.bitcast_convert_type(x, np.int64) for x in (a, b))
    # A float's bits are nearly linear in its logarithm, so this brings a / b within 1.5 of 1.
    doublings = (a_bits - b_bits + np.int64(2**51)) >> _MANTISSA_BITS
    b = lax.bitcast_convert_type(b_bits + (doublings << _MANTISSA_BITS), np.float64)
    s = (a - b) / (a + b)
    twice_atanh = s * polynomial(s * s, [2 / (2 * i + 1) for i in range(11)])
    return twice_atanh + doublings.astype(np.int32).astype(np.float64) * math.log(2)


def sin_pi(x: Array) -> Array:
    """sin(πx) for |x| ≤ ½."""
    taylor = [(-1) ** i * math.pi ** (2 * i + 1) / math.factorial(2 * i + 1) for i in range(11)]
    return x * polynomial(x * x, taylor)

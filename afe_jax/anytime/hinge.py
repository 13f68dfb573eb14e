"""The smoothed hinge that may replace the exponential bound, as a table: docs/theory/derivation.md.

In the exponential's units, a hinge bounds M by ℓ + Ψ − saving, if Ψ grows by just its `horizon`.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._numerics.arrays import Array

_SHARPNESSES = (1.4, 1.8, 2.3, 3.0, 4.0, 6.0)
_TANGENTS = -np.geomspace(0.7, 9, 56)  # the y at which the hinge touches the exponential


class Hinges(NamedTuple):
    """Each has a row for each sharpness, and a column for each tangent."""

    sharpness: np.ndarray  # θ = Θγ
    horizon: np.ndarray  # H = 1/2γ²
    offset: np.ndarray  # log(u/γ) − y/γ
    saving: np.ndarray


def smoothed_hinge(y: float, theta: float) -> tuple[float, float]:
    """u(y, 1) = E(y + Z + L)₊ for a Laplace L of scale 1/theta, and its derivative in y."""
    bell, below = math.exp(-y * y / 2), math.erfc(-y / math.sqrt(2)) / 2
    up, down = (bell * _scaled_erfc((theta + side * y) / math.sqrt(2)) / 2 for side in (1, -1))
    value = y * below + bell / math.sqrt(2 * math.pi) + (up + down) / (2 * theta)
    return value, below + (up - down) / 2


def _scaled_erfc(x: float) -> float:
    """exp(x²)·erfc(x)."""
    if x < 25:
        return math.exp(x * x) * math.erfc(x)
    r = 1 / (2 * x * x)
    return (1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r)))) / (x * math.sqrt(math.pi))


@functools.cache
def hinges() -> Hinges:
    def entry(sharpness: float, y: float) -> tuple[float, ...]:
        theta = sharpness * (math.sqrt(y * y + 8) - y) / 2  # that factor is about 1/γ
        value, slope = smoothed_hinge(y, theta)
        gamma = value / slope
        offset, horizon = math.log(value / gamma) - y / gamma, 1 / (2 * gamma**2)
        tail = 1 - math.exp(-theta * gamma) / (2 * theta * gamma)
        return theta * gamma, horizon, offset + 1e-9, horizon - offset - tail

    table = np.array([[entry(s, y) for y in _TANGENTS] for s in _SHARPNESSES])
    return Hinges(*np.moveaxis(table, -1, 0))


@jax.jit
def tail(sharpness: Array, overshoot: Array) -> Array:
    """An upper bound on y/γ where u(y, w) = γ, once Ψ is `overshoot` past the horizon."""
    grown = jnp.exp(sharpness**2 * jnp.maximum(overshoot, 0))
    return grown - jnp.exp(-sharpness * grown) / (2 * sharpness)

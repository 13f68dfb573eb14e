"""Turns the martingale's sums into a bound on |M|: section 6 of docs/theory/derivation.md.

δ₁ is shared between a main bound, which the plan aims at, and a ladder of exponentials at other
slopes. The steep rungs give an interval part of the way through. The gentle ones take over if the
main bound has become a hinge and the run must go past its horizon.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from afe_jax._numerics.arrays import Array
from afe_jax.anytime import hinge
from afe_jax.anytime.state import Boundary, Martingale

SLOPES = 2.0 ** np.array([-3, -2, -1, *range(1, 11)])
_STEEP_SHARES = [0.0005] * 10
_LADDERS = {  # each rung's share of δ₁
    "steep": [0, 0, 0, *_STEEP_SHARES],
    "overshoot": [0, 0, 0.002, *_STEEP_SHARES],
    "refine": [0.002, 0.015, 0.2, *_STEEP_SHARES],  # so that halving ε costs 1.3 times a direct run
}


def start(level: Array, ladder: str | None) -> Boundary:
    """Share δ₁, whose ℓ is `level`. With no ladder, the main exponential has all of it."""
    shares, zero = np.array(_LADDERS[ladder] if ladder else 0 * SLOPES), jnp.float64(0)
    with np.errstate(divide="ignore"):
        levels = level - np.log(shares)
    return Boundary(
        level=level - np.log1p(-shares.sum()),
        sharpness=zero + 1,
        horizon=zero + jnp.inf,
        base=zero,
        slopes=jnp.asarray(SLOPES),
        levels=levels,
    )


def is_hinge(boundary: Boundary) -> Array:
    return boundary.horizon < jnp.inf


def main_bound(boundary: Boundary, penalty: Array) -> Array:
    tail = hinge.tail(boundary.sharpness, penalty - boundary.horizon)
    return jnp.where(is_hinge(boundary), boundary.base + tail, boundary.level + penalty)


def half_width(boundary: Boundary, martingale: Martingale, odds: float = 1) -> Array:
    """For an end that may miss `odds` times as often. That raises every bound's ℓ alike."""
    if extra := -np.log(odds):
        raised = {name: getattr(boundary, name) + extra for name in ("level", "levels", "base")}
        boundary = replace(boundary, **raised)
    penalty = martingale.penalty
    rungs = boundary.levels / boundary.slopes + boundary.slopes * penalty
    return jnp.minimum(main_bound(boundary, penalty), rungs.min()) / martingale.weight


def charge(boundary: Boundary, penalty: Array, widest: Array) -> Boundary:
    """Raise each steep rung's level by what bounded samples cost it beyond slope²·Ψ.

    `widest` is the round's greatest bR. A rung at which that reaches 1 is lost for good.
    """
    x = boundary.slopes * widest
    excess = jnp.where(x < 1, boundary.slopes**2 * penalty * x / (1.5 * (1 - x)), jnp.inf)
    is_steep = boundary.slopes > boundary.sharpness
    return replace(boundary, levels=boundary.levels + jnp.where(is_steep, excess, 0))


def gentle_rungs(boundary: Boundary) -> Array:
    return (boundary.slopes < 1) & (boundary.levels < jnp.inf)


def to_hinge(boundary: Boundary, penalty: Array, row: Array, column: Array) -> Boundary:
    """Replace the main exponential, at Ψ = `penalty`, by a hinge that it dominates."""
    table = hinge.hinges()
    sharpness, horizon, offset = jnp.asarray(np.stack(table[:3], axis=-1))[row, column]
    base = boundary.level + penalty + offset
    return replace(boundary, sharpness=sharpness, horizon=penalty + horizon, base=base)


def to_rung(boundary: Boundary, martingale: Martingale, rung: Array) -> tuple[Boundary, Martingale]:
    """Make a gentle rung the main bound, by measuring all bets in units of its slope."""
    slope, is_taken = boundary.slopes[rung], jnp.arange(SLOPES.size) == rung
    promoted = Boundary(
        level=boundary.levels[rung],
        sharpness=jnp.float64(1),
        horizon=jnp.float64(jnp.inf),
        base=jnp.float64(0),
        slopes=boundary.slopes / slope,
        levels=jnp.where(is_taken, jnp.inf, boundary.levels),
    )
    return promoted, replace(
        martingale,
        weight=slope * martingale.weight,
        slope=slope * martingale.slope,
        gain=slope * martingale.gain,
        penalty=slope**2 * martingale.penalty,
        arrears=None if martingale.arrears is None else slope * martingale.arrears,
    )

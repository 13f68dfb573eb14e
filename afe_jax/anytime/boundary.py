"""Turns the martingale's sums into a bound on |M|: section 6 of docs/derivation.md.

δ₁ is shared between a main bound, which the plan aims at, and a ladder of exponentials at other
slopes. The steep rungs give an interval part of the way through. The gentle ones take over if the
main bound has become a hinge and the run must go past its horizon.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from afe_jax._core.arrays import Array
from afe_jax._core.problem import Problem
from afe_jax.anytime import hinge
from afe_jax.anytime.state import Boundary, Martingale

REGION_SHARE = 1 / 20  # δ₂/δ
SLOPES = 2.0 ** np.array([-3, -2, -1, *range(1, 11)])
_STEEP_SHARES = [0.0005] * 10
GENTLE_SHARES: dict[str, list[float]] = {
    "none": [0, 0, 0],
    "overshoot": [0, 0, 0.002],
    "refine": [0.002, 0.015, 0.2],  # so that halving ε costs about 1.3 times a direct run
}


def needs_region(problem: Problem) -> bool:
    return not problem.is_normal and (not problem.f.structure.affine or problem.noise.needs_region)


def linear_level(problem: Problem) -> Array:
    """ℓ₁ = log(2k/δ₁). An affine f with known noise needs no region, so δ₁ is all of δ."""
    delta = problem.delta * (1 - REGION_SHARE * needs_region(problem))
    return jnp.log(2 * problem.f.outputs.size / delta)


def start(problem: Problem, kept_for: str | None) -> Boundary:
    """The shares of δ₁. With `kept_for` None, the main exponential has all of it."""
    shares = np.array(GENTLE_SHARES[kept_for] + _STEEP_SHARES if kept_for else 0 * SLOPES)
    level, zero = linear_level(problem), jnp.float64(0)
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


def half_width(boundary: Boundary, martingale: Martingale) -> Array:
    penalty = martingale.penalty + (0 if martingale.guard is None else martingale.guard / 2)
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


def has_fallback(boundary: Boundary) -> Array:
    return jnp.any((boundary.slopes < 1) & (boundary.levels < jnp.inf))


def to_hinge(boundary: Boundary, penalty: Array, row: Array, column: Array) -> Boundary:
    """Move the main exponential's wealth, at Ψ = `penalty`, to a hinge that it dominates."""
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

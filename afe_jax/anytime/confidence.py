"""A region that holds μ at all times, whatever the counts: a box and an ellipsoid.

Each bound is Ville's inequality for a fixed parameter, with a union over a grid of 32 powers of
two, so that the parameter may be picked after seeing the data. See docs/derivation.md.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import reduce_precision

from afe_jax._core.arrays import Array, times
from afe_jax._core.moments import Moments
from afe_jax._core.problem import Problem
from afe_jax._core.sums import sums, total
from afe_jax.anytime.state import ArmEvidence
from afe_jax.bounds.region import Region
from afe_jax.noise import Bounded, SubGaussian

_GRID = 32
_ROUNDING = 2.0**-50


def psi(x: Array) -> Array:
    """−log(1 − x) − x, by an upper bound where the difference would cancel."""
    return jnp.where(x < 1e-3, x**2 * (0.5 + x / (3 * (1 - x))), -jnp.log1p(-x) - x)


def snap(x: Array, largest: int) -> Array:
    """The power of two nearest to x, on the grid that ends at 2**largest."""
    return reduce_precision(x.clip(2.0 ** (largest - _GRID + 1), 2.0**largest), 11, 0)


def arm_level(problem: Problem, delta: Array) -> Array:
    """ℓ: half of `delta` goes to three one-sided events per arm and grid point."""
    return jnp.log(6 * problem.n * _GRID / delta)


def is_exact(problem: Problem, pulls: Array) -> Array:
    """Whether an arm's mean is known: it is used up, or has no noise and has been seen."""
    noise, exact = problem.noise, problem.unseen(pulls) == 0
    if isinstance(noise, SubGaussian):
        return exact | ((noise.scale == 0) & (pulls > 0))
    if isinstance(noise, Bounded):
        return exact | ((noise.low == noise.high) & (pulls > 0))
    return exact


def active_arms(problem: Problem, pulls: Array, gradient: Array) -> Array:
    """An arm may go unsampled only if it is exact, or an affine f ignores it."""
    active = ~is_exact(problem, pulls)
    return active & (gradient != 0) if problem.f.structure.affine else active


def unit(noise: Bounded) -> Array:
    """R, or 1 where it is 0, to divide by."""
    return jnp.where(noise.high > noise.low, noise.high - noise.low, 1)


def find_anchor(problem: Problem, seen: Moments) -> Array:
    """The means, half a sample away from the edges of their range, where ∇f may be infinite."""
    noise = problem.noise
    if not isinstance(noise, Bounded):
        return seen.mean
    margin = problem.span * problem.unseen_share(seen.count) / (2 * seen.count + 2)
    return jnp.clip(seen.mean, noise.low + margin, noise.high - margin)


def gaussian_scale_bound(seen: Moments, level: Array) -> Array:
    """An upper confidence bound on σ, from the lower tail of the χ² process."""
    freedom = jnp.maximum(seen.count - 1, 0)
    ratio = 2 * level / freedom
    t = snap(jnp.expm1(jnp.sqrt(2 * ratio) + ratio / 2), largest=8)
    room = freedom * jnp.log1p(t) - 2 * level
    return jnp.where(room > 0, jnp.sqrt(t * seen.sum_squares / room), jnp.inf)


def possible_box(problem: Problem, seen: Moments) -> tuple[Array, Array]:
    """Where μ is for certain."""
    noise, exact = problem.noise, is_exact(problem, seen.count)
    if not isinstance(noise, Bounded):
        return jnp.where(exact, seen.mean, -jnp.inf), jnp.where(exact, seen.mean, jnp.inf)
    unseen = problem.unseen_share(seen.count)
    known = (1 - unseen) * seen.mean.clip(noise.low, noise.high)
    return known + unseen * noise.low, known + unseen * noise.high


class _Spread(NamedTuple):
    """What the ellipsoid needs: each arm's variance process V, in units of `unit`²."""

    unit: Array
    process: Array


def find_region(
    problem: Problem,
    seen: Moments,
    evidence: ArmEvidence,
    anchor: Array,
    scale: Array | None,
    delta: Array,
) -> Region:
    """Holds μ at all times with probability 1 − delta. `scale` bounds σ for unbounded noise."""
    noise, level = problem.noise, arm_level(problem, delta)
    center = seen.mean if evidence.center is None else evidence.center
    weight = seen.count if evidence.weight is None else evidence.weight

    if isinstance(noise, Bounded):
        odds = snap(jnp.sqrt(2 * level / evidence.surprise), largest=4)
        t = odds / (1 + odds)
        width = problem.span * (level + psi(t) * evidence.surprise) / (t * weight)
    else:
        t = snap(jnp.sqrt(2 * level / seen.count), largest=3)
        width = times(scale, (level + t**2 * seen.count / 2) / (t * weight))
    width += _ROUNDING * jnp.abs(center)
    floor, ceiling = possible_box(problem, seen)
    low = jnp.minimum(jnp.clip(center - width, floor, ceiling), anchor)
    high = jnp.maximum(jnp.clip(center + width, floor, ceiling), anchor)

    reach = jnp.maximum(anchor - low, high - anchor)
    if problem.sizes is not None:  # the ellipsoid is for independent draws: take one round the box
        return Region(anchor=anchor, low=low, high=high, axes=reach * problem.n**0.5)
    if isinstance(noise, Bounded):
        spread = _bounded_spread(noise, seen, evidence.surprise, low, high, width, level)
    else:
        spread = _Spread(scale, seen.count)
    axes = _ellipsoid_axes(seen, spread, anchor, delta)
    return Region(anchor=anchor, low=low, high=high, axes=jnp.where(reach > 0, axes, 0))


def _bounded_spread(
    noise: Bounded,
    seen: Moments,
    surprise: Array,
    low: Array,
    high: Array,
    width: Array,
    level: Array,
) -> _Spread:
    """An upper bound on Delyon's variance process (Σ(X − μ)² + 2Nσ²)/3, given μ in the box."""
    span = unit(noise)
    t = snap(jnp.sqrt(2 * level / surprise), largest=2)
    from_samples = (t * surprise + level) / -jnp.expm1(-t)
    middle = jnp.clip((noise.low + noise.high) / 2, low, high)
    from_range = seen.count * (middle - noise.low) * (noise.high - middle) / span**2
    observed = (seen.sum_squares + seen.count * width**2) / span**2
    return _Spread(span, (observed + 2 * jnp.minimum(from_samples, from_range)) / 3)


def _ellipsoid_axes(seen: Moments, spread: _Spread, anchor: Array, delta: Array) -> Array:
    """Σ Sᵢ²/(Vᵢ + ρ) ≤ Σ log(1 + Vᵢ/ρ) + 2ℓ, from the product of the arms' normal mixtures."""
    n, level = anchor.size, jnp.log(2 * _GRID / delta)
    typical = jnp.exp(total(jnp.log(spread.process + 1)) / n)
    rho = snap(jnp.sqrt(typical / (1 + 2 * jnp.sqrt(level / n) + 2 * level / n)), largest=28) ** 2
    axes = spread.unit * jnp.sqrt(spread.process + rho) / seen.count
    offset = jnp.abs(anchor - seen.mean) + _ROUNDING * jnp.abs(anchor)
    volume, shift = sums(
        jnp.log(1 + spread.process / rho), jnp.where(axes > 0, offset / axes, 0) ** 2
    )
    # The shift grows it to hold the same points when centred on the anchor.
    return axes * (jnp.sqrt(volume + 2 * level) + jnp.sqrt(shift))

"""A region that holds μ at all times, whatever the counts: a box and an ellipsoid.

Each bound is Ville's inequality for a fixed parameter, with a union over a grid of powers of two,
so that the parameter may be picked after seeing the data. See docs/theory/derivation.md.
"""

from dataclasses import replace

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, along, any_value
from afe_jax._numerics.fusion import computed_once
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.sums import sums, total
from afe_jax._problem.problem import Problem
from afe_jax.anytime.state import State
from afe_jax.bounds.region import Region
from afe_jax.noise.concentration import GRID, Box, snap

REGION_SHARE = 1 / 20  # δ₂/δ
_ROUNDING = 2.0**-50


def region_delta(problem: Problem) -> Array:
    return REGION_SHARE * problem.delta


def arm_level(problem: Problem, delta: Array) -> Array:
    """ℓ: half of `delta` goes to three one-sided events per coordinate and grid point."""
    return jnp.log(6 * problem.f.size * GRID / delta)


def is_exact(problem: Problem, seen: Moments) -> Array:
    """Whether a coordinate is known: its arm is used up, or it has no noise and has been seen."""
    exact = problem.noise.is_noiseless() & (seen.counts > 0)
    if problem.sampling.is_finite:
        exact |= along(problem.sampling.unseen(seen.count) == 0, seen.mean)
    return jnp.broadcast_to(exact, problem.shape)


def matters(problem: Problem, state: State) -> Array:
    """Whether some output has a slope along a coordinate."""
    return (state.split.gradient != 0).reshape(-1, *problem.shape).any(axis=0)


def active_arms(problem: Problem, state: State) -> Array:
    """An arm may go unsampled only if it is exact, or an affine f ignores it."""
    active = ~is_exact(problem, state.seen)
    return any_value(active & matters(problem, state) if problem.f.structure.affine else active)


def find_anchor(problem: Problem, seen: Moments) -> Array:
    return problem.noise.anchor(seen, problem.sampling.unseen_share(seen.count))


def possible_box(problem: Problem, seen: Moments) -> tuple[Array, Array]:
    """Where μ is for certain."""
    if (limits := problem.noise.limits()) is None:
        exact = is_exact(problem, seen)
        return jnp.where(exact, seen.mean, -jnp.inf), jnp.where(exact, seen.mean, jnp.inf)
    seen = replace(seen, mean=seen.mean.clip(*limits))
    return problem.sampling.mean_if(seen, limits[0]), problem.sampling.mean_if(seen, limits[1])


def find_box(problem: Problem, state: State, delta: Array) -> Box:
    """Holds μ at all times with probability 1 − delta/2, and holds the anchor."""
    seen, pooled = state.seen, problem.sampling.pool(state.pooled, state.seen)
    bound = problem.noise.sum_bound(seen, state.evidence, arm_level(problem, delta))
    radius = bound / along(pooled.weight, bound) + _ROUNDING * jnp.abs(pooled.center)
    floor, ceiling = possible_box(problem, seen)
    return Box(
        center=pooled.center,
        radius=radius,
        low=jnp.minimum(jnp.clip(pooled.center - radius, floor, ceiling), state.anchor),
        high=jnp.maximum(jnp.clip(pooled.center + radius, floor, ceiling), state.anchor),
    )


def find_region(problem: Problem, state: State, box: Box, delta: Array) -> Region:
    """The box cut by an ellipsoid, in flat form. It holds μ with probability 1 − delta."""
    anchor = state.anchor
    reach = jnp.maximum(anchor - box.low, box.high - anchor)
    if problem.sampling.is_finite:  # the ellipsoid is for independent draws: go round the box
        axes = reach * anchor.size**0.5
    else:
        axes = jnp.where(reach > 0, _ellipsoid_axes(problem, state, box, delta), 0)
    is_open = any_value(~is_exact(problem, state.seen))
    return Region(
        anchor=anchor.ravel(),
        low=computed_once(box.low.ravel()),
        high=computed_once(box.high.ravel()),
        axes=computed_once(axes.ravel()),
        slab_low=jnp.float64(-jnp.inf),
        slab_high=jnp.float64(jnp.inf),
        fewest_samples=jnp.where(is_open, state.seen.count, jnp.inf).min(),
        hints=None,
    )


def _ellipsoid_axes(problem: Problem, state: State, box: Box, delta: Array) -> Array:
    """Σ Sᵢ²/(Vᵢ + ρ) ≤ Σ log(1 + Vᵢ/ρ) + 2ℓ, from the product of the arms' normal mixtures."""
    seen, anchor, size = state.seen, state.anchor, problem.f.size
    unit, process = problem.noise.variance_process(
        seen, state.evidence, box, arm_level(problem, delta)
    )
    process *= problem.sample.size  # the price of any dependence between one sample's values
    level = jnp.log(2 * GRID / delta)
    typical = jnp.exp(total(jnp.log(process + 1).ravel()) / size)
    spread = 1 + 2 * jnp.sqrt(level / size) + 2 * level / size
    rho = snap(jnp.sqrt(typical / spread), largest=28) ** 2
    axes = unit * jnp.sqrt(process + rho) / seen.counts
    offset = jnp.abs(anchor - seen.mean) + _ROUNDING * jnp.abs(anchor)
    volume, shift = sums(
        jnp.log(1 + process / rho).ravel(), jnp.where(axes > 0, offset / axes, 0).ravel() ** 2
    )
    # The shift grows it to hold the same points when centred on the anchor.
    return axes * (jnp.sqrt(volume + 2 * level) + jnp.sqrt(shift))

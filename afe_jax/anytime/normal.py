"""The interval under `guarantee="normal"`: section 9 of docs/derivation.md."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from afe_jax import _random
from afe_jax._core.arrays import Array, along, over_values, quadratic_form, times
from afe_jax._core.checks import KEY_IMPL
from afe_jax._core.objective import Objective
from afe_jax._core.problem import Problem
from afe_jax._core.progress import Progress
from afe_jax.anytime import confidence
from afe_jax.anytime.state import Martingale, Split, State

_PAIRS = 16
_FEW_EVENTS = 0.8  # times z². A variance that rests on fewer is doubted, by their fourth power.
_SKEW = 2  # with skewed samples, a low estimate comes with a low variance, and stops too soon
_EDGE = 1e-3  # draws stay this share of the way inside a range, where ∇f may be infinite


class Drawn(NamedTuple):
    """The remainder h and ∇f, over draws of where μ may be."""

    mean: Array  # ()
    variance: Array  # ()
    gradient_variance: Array  # μ


def quantile(problem: Problem) -> Array:
    return -ndtri(problem.delta / (2 * problem.f.outputs.size))


def draw_errors(problem: Problem, state: State) -> Array:
    """Antithetic draws of μ − anchor, from the normal law of the means."""
    seen, noise = state.seen, problem.noise
    key = _random.fold_in(jax.random.key(0, impl=KEY_IMPL), state.progress.rounds)
    units = _random.normal(key, (_PAIRS, *problem.shape))
    units /= jnp.sqrt((units**2).mean(axis=0, keepdims=True))  # so that a bias is matched exactly
    shrink = jnp.sqrt(problem.sampling.unseen_share(seen.count) / jnp.maximum(seen.count, 1))
    if problem.sample.is_scalar:
        errors = units * noise.deviation(jnp.ones(problem.n), seen, jnp.float64(0), 0.3)[None]
    else:
        errors = jnp.einsum("ijk,pik->pij", _root(problem, state), units, precision="highest")
    errors = jnp.concatenate([errors, -errors]) * along(shrink, seen.mean)[None]
    floor, ceiling = (
        (1 - _EDGE) * (end - state.anchor)[None] for end in confidence.possible_box(problem, seen)
    )
    return jnp.clip(errors, floor, ceiling)


def _root(problem: Problem, state: State) -> Array:
    """A square root of each arm's covariance."""
    seen, identity = state.seen, jnp.eye(problem.sample.size)[None]
    covariance = getattr(problem.noise, "covariance", None)
    if seen.sum_squares is not None:
        covariance = seen.sum_squares / along(jnp.maximum(seen.count - 1, 1), seen.sum_squares)
    elif covariance is None:  # the dependence is not known, so allow for the worst
        covariance = identity * problem.sample.size * jnp.square(problem.noise.magnitude())[:, None]
    scale = jnp.sqrt(covariance.diagonal(axis1=1, axis2=2))
    unit = jnp.where(scale > 0, scale, 1)
    correlation = covariance / unit[:, :, None] / unit[:, None, :]
    return scale[:, :, None] * jnp.linalg.cholesky(correlation + 1e-9 * identity)


def draw_remainder(f: Objective, anchor: Array, errors: Array, slope: Array) -> Drawn:
    values, gradients = jax.vmap(f.value_and_gradient)(anchor[None] + errors)
    remainders = values - f(anchor) - jax.vmap(lambda e: over_values(slope * e).sum())(errors)
    variance = remainders.var()
    return Drawn(
        mean=jnp.where(jnp.isfinite(variance), remainders.mean(), 0),
        variance=jnp.where(jnp.isfinite(variance), variance, jnp.inf),
        gradient_variance=jnp.nan_to_num(gradients.var(axis=0), posinf=0),
    )


def doubt_variances(problem: Problem, state: State) -> Array | None:
    """The share of each coordinate's variance that may have been missed, as its events are few."""
    events = problem.noise.count_events(state.seen, state.evidence)
    if events is None:
        return None
    few = _FEW_EVENTS * jnp.maximum(quantile(problem) ** 2, 4)
    return jnp.where(
        confidence.is_exact(problem, state.seen), 0, _SKEW * few / events + (few / events) ** 4
    )


def doubted_variance(problem: Problem, state: State, gradient: Array) -> Array:
    """What that doubt adds to the variance of the estimate."""
    seen, doubts = state.seen, doubt_variances(problem, state)
    if doubts is None:
        return jnp.float64(0)
    unseen = along(problem.sampling.unseen_share(seen.count), seen.mean)
    paired = along(quadratic_form(seen.products, gradient), seen.mean)
    squares = jnp.minimum(gradient**2 * seen.squares, paired)
    return times(doubts * unseen, squares / seen.counts**2).sum()


def half_width(problem: Problem, martingale: Martingale, split: Split) -> Array:
    """For one look, at a time that does not depend on the estimate."""
    assert martingale.guard is not None
    variance = (2 * martingale.penalty + martingale.guard) / martingale.weight**2
    return quantile(problem) * jnp.sqrt(variance + split.remainder**2) + split.rounding


def at_one_look(problem: Problem, state: State) -> Progress:
    """The run's progress, with the interval that it would report if it stopped now."""
    progress, width = state.progress, half_width(problem, state.martingale, state.split)
    if state.martingale.arrears is not None:
        width = jnp.where(state.martingale.arrears.any(axis=-1), jnp.inf, width)
    low = jnp.fmax(state.split.estimate - width, progress.low)
    high = jnp.fmin(state.split.estimate + width, progress.high)
    return replace(
        progress, low=jnp.minimum(low, progress.value), high=jnp.maximum(high, progress.value)
    )

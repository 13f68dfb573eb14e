"""`guess=`: guessed means. They stand in for samples in a plan, and no interval rests on them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp

from afe_jax._inputs import checks, labels
from afe_jax._inputs.names import in_order
from afe_jax._inputs.parameters import broadcast_parameter
from afe_jax._numerics.arrays import Array, along, outer
from afe_jax._numerics.moments import Moments
from afe_jax.noise.base import excludes

if TYPE_CHECKING:
    from afe_jax._problem.problem import Problem

_TRUSTED = 2000  # samples of each arm that a guess stands for, unless the run will have fewer
_ROUNDED = 0.02  # the most by which an arm's guessed chances may miss a sum of 1


def as_guess(problem: "Problem", guess: Any, arm_labels: Any) -> Array:
    """In flat form, and in the problem's units."""
    n, sample = problem.n, problem.sample
    if problem.prior is not None:
        raise ValueError("guess= is for arms. Give a guess at each item's value in predictions=.")
    guess = in_order("guess", guess, sample, n)[0]
    if isinstance(guess, Mapping) and sample.is_array and not sample.is_scalar:
        guess = labels.match("guess", guess, arm_labels, n)
    guess = sample.flatten(broadcast_parameter("guess", guess, n, sample, arm_labels), (n,))
    checks.require("guess", guess, checks.finite, "finite")
    if (limits := problem.noise.limits()) is not None and not checks.is_traced(limits):
        ends = problem.units.as_samples(limits[0]), problem.units.as_samples(limits[1])
        checks.require("guess", guess, lambda x: ~excludes(ends, x), "inside the declared range")
    if sample.classes:
        total = guess.sum(axis=1)
        checks.require("the sum of guess", total, _is_about_one, "1 for each arm")
    return problem.units.of_samples(guess)


def imagined(problem: "Problem") -> Moments:
    """Samples with the guessed means, and the most variance that those allow, if that is known."""
    mean, noise, zeros = jnp.asarray(problem.guess), problem.noise, jnp.zeros(problem.n)
    count = jnp.minimum(problem.budget_at(zeros, zeros + 1) / problem.n, _TRUSTED)
    count = jnp.ceil(jnp.minimum(jnp.maximum(count, 2), problem.sampling.unseen(zeros) / 2))
    if (limits := noise.limits()) is not None:
        variance = jnp.maximum((mean - limits[0]) * (limits[1] - mean), 0)
    else:
        is_known = (noise.magnitude() > 0) | noise.is_noiseless()
        variance = jnp.where(is_known, noise.magnitude() ** 2, jnp.nan) + 0 * mean
    if not problem.sample.is_scalar:
        between = -outer(mean, mean) * bool(problem.sample.classes)
        variance = jnp.where(jnp.eye(problem.sample.size)[None], variance[..., None], between)
    squares = along(count, variance) * variance if noise.needs_squares else None
    return Moments(count=count, mean=mean, sum_squares=squares)


def _is_about_one(total: Array) -> Array:
    return (total > 1 - _ROUNDED) & (total < 1 + _ROUNDED)

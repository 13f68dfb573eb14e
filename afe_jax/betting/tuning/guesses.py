"""Guesses at each arm's mean, covariance and skew, learned from the arms of its group."""

import jax
import jax.numpy as jnp

from afe_jax._inputs.prior import Prior
from afe_jax._numerics.arrays import Array, diagonal, outer, quadratic_form
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import record
from afe_jax._numerics.sums import add_at
from afe_jax.betting.state import Residuals
from afe_jax.betting.tuning import numbers


@record
class Guesses:
    mean: Array  # (n, d)
    covariance: Array  # (n, d, d)
    jump: Array  # (n, d) the third cumulant over the variance

    def variance(self, slopes: Array) -> Array:
        """Of each arm's slope·x, for slopes of shape (k, n, d)."""
        return jax.vmap(quadratic_form, (None, 0))(self.covariance, slopes)

    def farthest(self, slopes: Array) -> Array:
        """How far a sample can move each arm's slope·x from its guess."""
        return (jnp.abs(slopes) * (0.5 + jnp.abs(self.mean - 0.5))[None]).sum(axis=2)


def no_residuals(prior: Prior | None, n: int, d: int) -> Residuals:
    zeros = jnp.zeros((n if prior is None else prior.group_count, d))
    return Residuals(count=zeros[:, 0], total=zeros, products=outer(zeros, zeros), room=zeros)


def learn(residuals: Residuals, prior: Prior | None, guess: Array, batch: Moments) -> Residuals:
    counts, error = batch.counts, batch.mean - guess
    added = Residuals(
        count=batch.count,
        total=counts * (batch.mean - _predictions(prior)),
        products=batch.products + outer(counts * error, error),
        room=jnp.maximum(counts * batch.mean * (1 - batch.mean) - batch.squares, 0),
    )
    if prior is None:
        return jax.tree.map(jnp.add, residuals, added)
    return add_at(residuals, prior.groups, added)


def guess(residuals: Residuals, prior: Prior | None) -> Guesses:
    count, total = residuals.count[:, None], residuals.total
    if prior is None or prior.predictions is None:
        pooled = total.sum(axis=0, keepdims=True) / (count.sum() + 1)
        shift = (total + numbers.POOLED_WEIGHT * pooled) / (count + numbers.POOLED_WEIGHT)
    else:
        shift = total / (count + numbers.PREDICTION_WEIGHT)

    # The share of c(1 − c) that the samples show: 1 for pass or fail, and less for any others.
    def shown(products: Array, room: Array, usual: Array) -> Array:
        size = jnp.sqrt(diagonal(products) + room + numbers.SPREAD_WEIGHT)
        return (products + numbers.SPREAD_WEIGHT * usual) / outer(size, size)

    products, room = (x.sum(axis=0, keepdims=True) for x in (residuals.products, residuals.room))
    spread = shown(products, room, jnp.eye(total.shape[1])[None])
    spread = shown(residuals.products, residuals.room, spread)
    if prior is not None:
        shift, spread = shift[prior.groups], spread[prior.groups]
    least = numbers.UNSEEN_EVENTS / (count.sum() + 20)
    mean = jnp.clip(_predictions(prior) + shift, least, 1 - least)
    most = jnp.sqrt(mean * (1 - mean))
    jump = (1 - 2 * mean) * diagonal(spread)
    return Guesses(mean=mean, covariance=outer(most, most) * spread, jump=jump)


def _predictions(prior: Prior | None) -> Array | float:
    return 0.5 if prior is None or prior.predictions is None else prior.predictions

"""Proved intervals from counts that were fixed beforehand: docs/derivation.md, "Data in hand".

A slope or a bet may not depend on the samples that it weighs, and a summary has no earlier samples.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._inputs.objective import Objective
from afe_jax._jaxpr.rounding import FLOAT64_ERROR
from afe_jax._numerics.arrays import Array, over_values, quadratic_form, times
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import select, updated
from afe_jax._problem.algorithm import Algorithm, unless_stopped
from afe_jax._problem.batches import find_fault
from afe_jax._problem.problem import Problem
from afe_jax.anytime.confidence import REGION_SHARE, arm_level, region_delta
from afe_jax.anytime.state import State
from afe_jax.bootstrap.tables import means_of, tally_of
from afe_jax.bounds.value_range import affine_range
from afe_jax.noise import FiniteVariance, UnknownGaussian
from afe_jax.noise.bounded import psi
from afe_jax.oracles.categorical import covariance_of

MOST_DEALT = 1e9  # samples of an arm, which is NumPy's limit for a hypergeometric draw
_DEALT = np.linspace(0.1, 1, 10) ** 2  # the share of the samples that each round has seen
_CAP = 0.9  # the greatest bR at which a sample's variance is of use
_STAKES = 1 / np.arange(1, 17)  # of δ on each bet, from the gentlest to the steepest


def take(method: Algorithm, batch: Moments, are_classes: bool, seed: Array) -> State:
    """The state after all the samples. `seed` fixes the order in which classes are dealt."""
    problem, state = method.problem, method.start()
    if problem.f.structure.affine and problem.noise.limits() is not None:
        value, low, high = problem.f.per_output(lambda f: _mix_bets(method, f, batch))
        progress = replace(state.progress, rounds=jnp.int32(1), value=value, low=low, high=high)
        after = method.judge(replace(state, seen=batch, progress=progress))
        return unless_stopped(state, after, find_fault(problem, batch, ()))
    if not are_classes:  # one round, in which a curved f bets nothing and only its region can miss
        state = method.accept(state, batch.count)
        if problem.f.structure.affine and type(problem.noise) in (FiniteVariance, UnknownGaussian):
            state = replace(state, bet=problem.f.per_output(lambda f: _bet(method, f, batch)))
        return method.take(state, batch)

    # The data chose this branch, so δ must also cover the other one's region.
    method = updated(method, problem=updated(problem, delta=(1 - REGION_SHARE) * problem.delta))

    def play(state: State, tally: Array) -> tuple[State, None]:
        batch, progress = moments_of(problem, tally), state.progress
        # A run stops when fewer samples are left than arms, but these must all count.
        is_spent = (progress.rounds > 0) & ~progress.is_broken
        running = replace(progress, status=method.start().progress.status)
        state = replace(state, progress=select(is_spent, running, progress))
        return method.take(method.accept(state, batch.count), batch), None

    tally = jnp.where(batch.count[None] < MOST_DEALT, tally_of(problem, batch), 0)  # if traced
    shape = jax.ShapeDtypeStruct((_DEALT.size, *tally.shape), np.int32)
    rounds = jax.pure_callback(_deal, shape, tally.astype(np.int32), seed, vmap_method="sequential")
    return jax.lax.scan(play, method.start(), rounds.astype(float))[0]


def moments_of(problem: Problem, tally: Array) -> Moments:
    """The inverse of `tally_of`."""
    count = tally.sum(axis=0)
    shares = tally / jnp.maximum(count, 1)[None]
    squares = count[:, None, None] * covariance_of(shares.T)
    if problem.sample.is_scalar:
        squares = problem.noise.magnitude() ** 2 * squares[:, 0, 0]
    return Moments(count=count, mean=means_of(problem, shares), sum_squares=squares)


def _deal(tally: Array, seed: Array) -> np.ndarray:
    """Each round's tallies, had the samples come in a random order, as independent ones do."""
    rng, left = np.random.default_rng(int(seed)), np.array(tally, np.int64)
    ends = np.ceil(np.outer(_DEALT, left.sum(axis=0))).astype(np.int64)
    rounds = np.zeros((len(ends), *left.shape), np.int32)
    for dealt, wanted in zip(rounds, np.diff(ends, axis=0, prepend=0), strict=True):
        others = left.sum(axis=0)
        for one_class, own in zip(dealt, left, strict=True):
            others -= own
            one_class[:] = rng.hypergeometric(own, others, wanted)
            wanted -= one_class
        left -= dealt
    return rounds


def _bet(method: Algorithm, f: Objective, seen: Moments) -> Array:
    """For the two models under which a plan would first wait to learn the variances.

    One declares its scale. The other is Gaussian, where the bound holds at all bets together.
    """
    problem, level = method.problem, -jnp.log(method.shares_of_delta.max())
    scale = problem.noise.scale_bound(seen, arm_level(problem, region_delta(problem)))
    deviation = over_values(times(jnp.abs(f.gradient(seen.mean)), scale))
    return jnp.nan_to_num(jnp.sqrt(2 * level / (deviation**2 / seen.count).sum()), posinf=0)


def _mix_bets(method: Algorithm, f: Objective, seen: Moments) -> tuple[Array, ...]:
    """An affine output's value and ends, by empirical Bernstein bets over all orders of samples."""
    low, high = method.problem.noise.limits() or ()
    count = seen.count
    value, slope = f.value_and_gradient(seen.mean)
    reach = over_values(jnp.abs(slope) * (high - low))
    reach = jnp.ptp(slope, axis=1) if method.problem.sample.classes else reach
    # Σ(X − the mean of the earlier samples)², less its first term, averaged over the orders.
    later = jnp.maximum(count - 1, 1)
    squares = quadratic_form(seen.products, slope) * (1 + (1 + jnp.log(later)) / later)
    squares, step = jnp.where(reach > 0, squares / reach**2, 0), reach / count

    def distance(level: Array) -> Array:
        least = jnp.sqrt(8 * level / (step * reach).sum())  # Hoeffding's, for the greatest variance
        bets = jnp.geomspace(least, jnp.maximum(_CAP / step.max(), least), _STAKES.size)
        b = bets[:, None] * step[None]
        bernstein = b**2 / 8 + psi(b) * squares[None]
        is_hoeffding = (b > 1.01 * _CAP) | (np.arange(_STAKES.size) == 0)[:, None]
        penalty = jnp.where(is_hoeffding, count[None] * b**2 / 8, bernstein).sum(axis=1)
        penalty -= np.log(_STAKES / _STAKES.sum())
        error = ((level + penalty) / bets).min()
        for _ in range(4):  # Newton's steps on a convex function stay on the safe side
            wealth = bets * error - penalty
            error -= (jax.nn.logsumexp(wealth) - level) / (jax.nn.softmax(wealth) @ bets)
        return jnp.where(reach.any(), error, 0)

    errors = jnp.where(
        method.unused_ends, jnp.inf, jax.vmap(distance)(-jnp.log(method.shares_of_delta))
    )
    fall, rise = affine_range(slope, low - seen.mean, high - seen.mean)
    pad = f.rounding_error(seen.mean) + FLOAT64_ERROR * jnp.abs(slope * seen.mean).sum()
    return value, value + jnp.fmax(-errors[0], fall) - pad, value + jnp.fmin(errors[1], rise) + pad

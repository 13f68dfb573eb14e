"""Proved intervals from counts that were fixed beforehand: docs/theory/derivation.md, section 12.

A slope or a bet may not depend on the samples that it weighs, and a summary has no earlier samples.
"""

import math
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._inputs.objective import Objective
from afe_jax._jaxpr.rounding import FLOAT64_ERROR
from afe_jax._numerics.arrays import Array, Numeric, over_values, quadratic_form, times
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import select, updated
from afe_jax._problem.algorithm import Algorithm, State, unless_stopped
from afe_jax._problem.batches import find_fault
from afe_jax._problem.ordered import Cursor, Stage
from afe_jax._problem.problem import Problem
from afe_jax.anytime.confidence import REGION_SHARE, arm_level, region_delta
from afe_jax.betting.method import Betting
from afe_jax.bootstrap.tables import means_of, tally_of
from afe_jax.bounds.value_range import affine_range
from afe_jax.noise import FiniteVariance, UnknownGaussian
from afe_jax.noise.bounded import psi
from afe_jax.oracles.categorical import covariance_of
from afe_jax.result import Status

Method = TypeVar("Method", bound=Algorithm)

MOST_DEALT = 1e9  # samples of an arm, which is NumPy's limit for a hypergeometric draw
_DEALT = np.linspace(0.1, 1, 10) ** 2  # the share of the samples that each round has seen
_FEWEST_BLOCKS, _MOST_BLOCKS = 16, 128  # with fewer, the mixture is often the narrower
_MOST_HELD = 2**24  # tallies, of all the blocks together
# The data choose between the blocks and the mixture, so these are their shares of δ.
_MAIN_SHARE, _NEAR_CLASSES_SHARE = 0.9, 0.075
_CHOICE_SHARE = (1 - _MAIN_SHARE - _NEAR_CLASSES_SHARE) / 2  # for each end
_CAP = 0.9  # the greatest bR at which a sample's variance is of use
_STAKES = 1 / np.arange(1, 17)  # of δ on each bet, from the gentlest to the steepest


def take(method: Algorithm, batch: Moments, are_classes: bool, seed: Array) -> State:
    """The state after all the samples. `seed` fixes the order in which classes are dealt."""
    problem, state = method.problem, method.start()
    if isinstance(method, Betting):
        return _conclude(method, batch, *_bet_on_blocks(method, batch, seed))
    if problem.f.structure.affine and problem.noise.limits() is not None:
        shared = _with_share(method, _share_of_mixture(problem, batch, are_classes))
        mixed = problem.f.per_output(lambda f: _mix_bets(shared, f, batch))
        return _conclude(method, batch, *mixed)
    if not are_classes:  # one round, in which a curved f bets nothing and only its region can miss
        state = method.accept(state, batch.count)
        if problem.f.structure.affine and type(problem.noise) in (FiniteVariance, UnknownGaussian):
            state = replace(state, bet=problem.f.per_output(lambda f: _bet(method, f, batch)))
        return method.take(state, batch)

    # The data chose this branch, so δ must also cover the other one's region.
    method = _with_share(method, 1 - REGION_SHARE)

    def play(state: State, tally: Array) -> tuple[State, None]:
        batch, progress = moments_of(problem, tally), state.progress
        # A run stops when fewer samples are left than arms, but these must all count.
        is_spent = (progress.rounds > 0) & ~progress.is_broken
        running = replace(progress, status=method.start().progress.status)
        state = replace(state, progress=select(is_spent, running, progress))
        return method.take(method.accept(state, batch.count), batch), None

    rounds = _dealt(problem, batch, jnp.ceil(_DEALT[:, None] * batch.count[None]), seed)
    return jax.lax.scan(play, method.start(), rounds)[0]


def moments_of(problem: Problem, tally: Array) -> Moments:
    """The inverse of `tally_of`."""
    count = tally.sum(axis=0)
    shares = tally / jnp.maximum(count, 1)[None]
    squares = count[:, None, None] * covariance_of(shares.T)
    if problem.sample.is_scalar:
        squares = problem.noise.magnitude() ** 2 * squares[:, 0, 0]
    return Moments(count=count, mean=means_of(problem, shares), sum_squares=squares)


def _with_share(method: Method, share: Numeric) -> Method:
    return updated(method, problem=updated(method.problem, delta=share * method.problem.delta))


def _conclude(method: Algorithm, batch: Moments, value: Array, low: Array, high: Array) -> State:
    state = method.start()
    progress = replace(state.progress, rounds=jnp.int32(1), value=value, low=low, high=high)
    after = replace(state, seen=batch, progress=progress)
    if isinstance(method, Betting):
        after = replace(after, cursor=replace(state.cursor, taken=batch.count))
    return unless_stopped(state, method.judge(after), find_fault(method.problem, batch, ()))


def _bet_on_blocks(method: Betting, batch: Moments, seed: Array) -> tuple[Array, ...]:
    """Each output's value and ends, from the betting method's run over the dealt classes."""
    problem, bettor = method.problem, _with_share(method, _MAIN_SHARE)
    count = batch.count.clip(1, MOST_DEALT).astype(int)  # traced counts may be any
    least = jnp.where(method.reach > 0, count, count.max()).min()
    most = int(np.clip(_MOST_HELD // batch.mean.size, 1, _MOST_BLOCKS))
    blocks = jnp.minimum(least, most)
    # Every block has a sample of each arm that can move f, which the proof needs. The first are
    # small, to learn the means from, and so are the last, where the bets change fastest.
    played = jnp.minimum(jnp.arange(1, most + 1), blocks)
    extra = (least - blocks) * played**2 * (3 * blocks - 2 * played) // blocks**3
    tallies = _dealt(problem, batch, (played + extra)[:, None] * count[None] // least, seed)

    def play(index: Array, state: State) -> State:
        block, no_draw = moments_of(problem, tallies[index]), jnp.zeros(1, int)
        after = Cursor(taken=state.cursor.taken + block.count, stage=state.cursor.stage + 1)
        singles = {"arms": no_draw, "places": no_draw, "length": no_draw[0], "takes": no_draw > 0}
        stage = Stage(**singles, block=block.count, after=after)
        state = replace(state, round=replace(state.round, tickets=block.count))
        return bettor.play(state, stage, method.low[:1], block)

    state = bettor.start()
    plan = replace(state.round, aim=batch.count.sum(), uses_savings=jnp.bool_(True))
    state = jax.lax.fori_loop(0, blocks, play, replace(state, round=plan))
    state, value, low, high = bettor.interval(state)
    found = tuple(map(method.as_outputs, (value, jnp.fmin(low, value), jnp.fmax(high, value))))
    # Bets that rule out every value have missed by the luck of the deal. No sample is at fault.
    is_refuted = state.progress.status == Status.REFUTED.value
    if not problem.f.structure.affine:
        return select(is_refuted, (found[0], *map(method.as_outputs, method.form.ends.T)), found)
    mixed = problem.f.per_output(lambda f: _mix_bets(method, f, batch))
    return select(is_refuted | (count.min() < _FEWEST_BLOCKS), mixed, found)


def _share_of_mixture(problem: Problem, seen: Moments, are_classes: bool) -> Numeric:
    """Of δ. It is small if the samples might well have been classes, and gone to the blocks."""
    if not (problem.sample.is_scalar or problem.sample.classes):
        return 1.0
    low, high = problem.noise.limits() or (0, 1)
    unit, count = jnp.where(high > low, 1 / (high - low), 0), seen.counts
    mean, squares = (seen.mean - low) * unit, seen.squares * unit**2
    room = jnp.maximum(count * mean * (1 - mean) - squares, 0)  # Σx(1 − x)
    nearer = squares + count * jnp.minimum(mean, 1 - mean) ** 2  # Σx² or Σ(1 − x)²
    inside = room**2 / (jnp.minimum(nearer, room / 4) + 1e-12 * count)  # at least so many samples
    inside = inside.reshape(problem.n, -1).max(axis=1).sum()
    is_clear = inside >= -math.e * jnp.log(_CHOICE_SHARE * problem.delta)
    share = jnp.where(is_clear | are_classes, _MAIN_SHARE, _NEAR_CLASSES_SHARE)
    has_no_choice = (count.min() < _FEWEST_BLOCKS) | (count.max() >= MOST_DEALT)
    return jnp.where(has_no_choice, 1.0, share)


def _dealt(problem: Problem, batch: Moments, ends: Array, seed: Array) -> Array:
    """Each round's tallies. `ends` has a row for each round: the arms' counts when it is over."""
    tally = jnp.where(batch.count[None] < MOST_DEALT, tally_of(problem, batch), 0)  # if traced
    shape = jax.ShapeDtypeStruct((len(ends), *tally.shape), np.int32)
    arguments = tally.astype(np.int32), ends.astype(np.int32), seed
    return jax.pure_callback(_deal, shape, *arguments, vmap_method="sequential").astype(float)


def _deal(tally: Array, ends: Array, seed: Array) -> np.ndarray:
    """As if the samples had come in a random order, as independent ones do."""
    rng, left = np.random.default_rng(int(seed)), np.array(tally, np.int64)
    ends = np.clip(np.array(ends, np.int64), 0, left.sum(axis=0))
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
    low, high = method.problem.noise.limits() or (0, 1)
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

"""Keeps each candidate under which replays come out as extreme as the data often enough.

This is the test-inversion bootstrap of Carpenter and Bithell, "Bootstrap confidence intervals:
when, which, what?" (2000). docs/theory/derivation.md has the method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._numerics import samplers
from afe_jax._numerics.arrays import Array, along
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.quantile import z_score
from afe_jax._problem.problem import Problem
from afe_jax.bootstrap import path, tables, tuning
from afe_jax.bootstrap.path import SIDES, Function
from afe_jax.bootstrap.tables import over_classes, smoothed

Replay = Callable[[Array, Array], Array]  # a key and (k, n, replays) chances, to tallies


class Replays(NamedTuple):
    replay: Replay
    chunks: int


def find(
    problem: Problem, seen: Moments, replay: Replay | None, tails: Array, key: Array
) -> tuple[Array, ...]:
    """Each output's value, low end and high end. With no `replay`, the counts are taken as fixed.

    The ends are the wider of two paths'. The second starts from the data with some samples
    imagined, as a class that was never seen may still happen.
    """
    tally, outputs = tables.tally_of(problem, seen), problem.f.outputs
    is_exact = along(problem.sampling.unseen(seen.count) == 0, seen.mean)

    def draw_again(key: Array, chances: Array) -> Array:
        return samplers.multinomial(key, seen.count[:, None] + 0 * chances[0], chances)

    # With fixed counts a replay is cheap, so a small table gets more, for steadier ends.
    chunks = np.clip(tuning.FIXED_CELLS // tally.size, *tuning.CHUNKS)
    replays = (
        Replays(draw_again, int(chunks)) if replay is None else Replays(replay, tuning.CHUNKS[0])
    )

    def one_path(task: tuple[Array, Array]) -> tuple[Array, Array]:
        number, imagined = task
        output = problem.f if outputs.is_scalar else problem.f.output(number // 2)

        def f(chances: Array) -> Array:
            means = tables.means_of(problem, chances)
            return output(
                jnp.where(is_exact, seen.mean, means) if problem.sampling.is_finite else means
            )

        own_key = samplers.fold_in(key, number)
        return _along_path(f, replays, tally, imagined, tails, own_key)

    imagined = tuning.FEW_IMAGINED, np.clip(tuning.IMAGINED / problem.n, *tuning.IMAGINED_RANGE)
    tasks = np.arange(2 * outputs.size), np.tile(imagined, outputs.size)
    values, ends = jax.lax.map(one_path, tasks)
    low, high = ends[:, 0].reshape(-1, 2).min(axis=1), ends[:, 1].reshape(-1, 2).max(axis=1)
    value = values[::2]
    if problem.sampling.is_finite:  # of a table that is used up, rounding is the only error
        low, high = low - 1e-13 * jnp.abs(low), high + 1e-13 * jnp.abs(high)
    if replay is None and problem.f.structure.affine:  # there is no bias to correct
        value = jnp.ravel(problem.f(seen.mean))
    low, high = jnp.where(
        jnp.isfinite(value)[None], jnp.stack([low, high]), jnp.inf * SIDES[:, None]
    )
    return tuple(x.reshape(outputs.shape) for x in (jnp.clip(value, low, high), low, high))


def _along_path(
    f: Function, replays: Replays, tally: Array, imagined: Array, tails: Array, key: Array
) -> tuple[Array, Array]:
    """The candidate under which the data are the median, and two ends that miss by `tails`."""
    points, values, extremes = path.walk(f, smoothed(tally, imagined), over_classes(tally))
    observed, tallies, statistics, orders, drawn_at = _replay_along(
        f, replays, tally, points, values, key
    )

    # A replay's likelihood is the product of its samples' chances, whatever the design was. So it
    # serves every point, weighted against the mixture of points that the replays came from.
    ratios = points / points[len(points) // 2][None]  # their small logs keep more digits
    logs = jnp.log(ratios).reshape(len(points), -1)
    likelihoods = tallies.reshape(len(tallies), -1) @ logs.T
    likelihoods = jnp.exp(likelihoods - likelihoods.max(axis=1, keepdims=True))
    events = jnp.stack([orders >= 0, orders <= 0, orders])  # a tie is extreme at both ends
    as_high, as_low, balance = events / (likelihoods @ drawn_at)[None] @ likelihoods

    index, chances = np.arange(len(values)), jnp.stack([as_high[::-1], as_low])
    # Far out, a denominator may change sign and bring the statistic back to the data's. So a half
    # of the path ends where it is firmly ruled out, after it has fitted the data well.
    fits = (index >= len(values) // 2)[None] & (chances > tails.clip(0.25)[:, None])
    is_past = ((fits.cumsum(axis=1) > 0) & (chances < tails[:, None] / 2)).cumsum(axis=1) > 0
    kept = jnp.where((chances > tails[:, None]) & ~is_past, index[None], 0).max(axis=1)
    is_inside = (index[None] <= kept[:, None]) & ~is_past[::-1, ::-1]

    def end(
        values: Array, inside: Array, chances: Array, kept: Array, tail: Array, beyond: Array
    ) -> Array:
        """The upper end, on a path that is turned so that `values` rise."""
        out = jnp.minimum(kept + 1, index[-1])
        z = z_score(jnp.stack([tail, chances[kept], chances[out]]).clip(1e-300, 1 - 1e-12))
        way = jnp.clip((z[0] - z[1]) / (z[2] - z[1] + 1e-300), 0, 1)
        between = values[kept] + way * (values[out] - values[kept])
        return jnp.fmin(jnp.maximum(inside, jnp.where(kept < out, between, beyond)), jnp.inf)

    turned = jnp.stack([-values[::-1], values])  # the lower end is the upper end of −f
    inside = jnp.nanmax(jnp.where(is_inside, turned, -jnp.inf), axis=1)
    # If no point is ruled out, f's extreme is the end. The replays show where a step hides one.
    beyond = jnp.fmax(SIDES * extremes, jnp.nanmax(jnp.stack([-statistics, statistics]), axis=1))
    ends = SIDES * jax.vmap(end)(turned, inside, chances, kept, tails, beyond)
    value = _crossing(values, balance)
    # Beside an infinite end, the median may be anywhere on the way there.
    return jnp.where(jnp.isfinite(value + observed + ends).all(), value, observed), ends


def _replay_along(
    f: Function, replays: Replays, tally: Array, points: Array, values: Array, key: Array
) -> tuple[Array, ...]:
    """The data's statistic, each replay's tallies, statistic and order, and each point's replays.

    The first chunk are scouts. The others go to the stretch where the statistic passed the data's.
    """
    steps, middle = path.step_sizes(tally.shape), len(points) // 2
    places = np.cumsum(np.concatenate([[0], steps[::-1], steps]))
    step = jnp.nan_to_num(jnp.abs(values[middle + 1] - values[middle]), posinf=0)  # f's scale
    borders = (places[1:] + places[:-1]) / 2
    chunk, (replay, chunks) = tuning.CHUNK, replays

    def play(stretch: Array, number: Array) -> tuple[Array, tuple[Array, ...]]:
        way = (np.arange(chunk) + (number - 0.5) / chunks) / chunk
        place = stretch[0] + way * (stretch[1] - stretch[0])
        at = jnp.searchsorted(borders, place, method="compare_all")
        tallies = replay(samplers.fold_in(key, number), jnp.moveaxis(points, 0, -1)[..., at])
        statistics = tables.each_replay(f)(smoothed(jnp.dstack([tally, tallies]), tuning.SMOOTHING))
        observed, statistics = statistics[0], statistics[1:]
        tie = 1e-14 * jnp.abs(observed) + 1e-9 * step
        # Where f is undefined, a replay is taken to be as extreme as its point is.
        gap = jnp.where(jnp.isnan(statistics), jnp.inf * (at - middle + 0.5), statistics - observed)
        orders = (gap > tie) * 1.0 - (gap < -tie)
        first = jnp.where(orders >= 0, place, places[-1]).min()
        final = jnp.where(orders <= 0, place, 0).max()
        found = jnp.stack([jnp.minimum(first, final), jnp.maximum(first, final)])
        found = jnp.clip(found + tuning.MARGIN * SIDES, 0, places[-1])
        played = observed, jnp.moveaxis(tallies, -1, 0), statistics, orders
        return jnp.where(number == 0, found, stretch), played

    whole: Array = np.array([0, places[-1]])
    (low, high), (observed, *each) = jax.lax.scan(play, whole, np.arange(chunks + 1))
    below = jnp.round(chunk * chunks * jnp.clip((borders - low) / (high - low), 0, 1))
    drawn_at = jnp.diff(below, prepend=0, append=chunk * chunks)
    return observed[0], *(x[1:].reshape(-1, *x.shape[2:]) for x in each), drawn_at


def _crossing(values: Array, balance: Array) -> Array:
    """The value at which `balance` turns positive, however it wavers elsewhere."""
    below = jnp.minimum(jnp.cumsum(balance).argmin(), len(values) - 2)
    way = jnp.clip(balance[below] / (balance[below] - balance[below + 1] - 1e-300), 0, 1)
    return values[below] + way * (values[below + 1] - values[below])

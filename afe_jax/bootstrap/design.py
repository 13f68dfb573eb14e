"""The rule that shares a round among the arms, and replays of the experiment under that rule.

Here every table and every array over the arms has one more axis, for the replays. It comes last,
where it makes even a small f's gradient quick to compute.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._numerics import samplers
from afe_jax._numerics.allocation import whole_shares
from afe_jax._numerics.arrays import Array, along
from afe_jax._numerics.lockstep import any_instance
from afe_jax._numerics.pytree import record
from afe_jax._problem.allocation import Weights
from afe_jax._problem.problem import Problem
from afe_jax.bootstrap import tables, tuning
from afe_jax.bootstrap.tables import each_replay, normalized, over_classes, smoothed

MOST_ROUNDS = 32  # that are recorded apart. Later ones are replayed as part of the last.


@record
class Round:
    """A round as a replay needs it. In a `Design`, each field has a leading axis for the rounds."""

    size: Array  # () the samples that the rule shared out
    aim: Array  # () the samples that the whole run was then expected to take
    emphasis: Array  # (outputs,) the weight of each output's gradient
    extra: Array  # (n,) samples that came beyond the rule's counts; negative if fewer came


@record
class Design:
    """The experiment as it ran. The rule has no part in the first round."""

    length: Array  # () the rounds
    rounds: Round

    @staticmethod
    def empty(example: Round) -> "Design":
        rounds = jax.tree.map(lambda x: jnp.zeros((MOST_ROUNDS, *x.shape)), example)
        return Design(length=jnp.int32(0), rounds=rounds)

    def at(self, index: Array) -> Round:
        return jax.tree.map(lambda x: x[index], self.rounds)

    def followed_by(self, round: Round) -> "Design":
        index = jnp.minimum(self.length, MOST_ROUNDS - 1)
        old = self.at(index)
        round = replace(round, size=old.size + round.size, extra=old.extra + round.extra)
        rounds = jax.tree.map(lambda all, one: all.at[index].set(one), self.rounds, round)
        return Design(length=index + 1, rounds=rounds)


def guess_chances(problem: Problem, tally: Array) -> Array:
    """Each arm's chances, shrunk toward the user's guess, or else toward those of all the arms."""
    pooled = smoothed(tally.sum(axis=1, keepdims=True), 2)
    if problem.guess is not None:
        pooled = along(tables.chances_of(problem, problem.guess), tally)
    return smoothed(tally + tuning.POOLED_WEIGHT * pooled, 1)


def weigh_arms(problem: Problem, tally: Array, emphasis: Array) -> Array:
    """Each arm's |∇ᵢf|·σᵢ, as a root mean square over points a standard error from the guess.

    So an arm that may matter is not starved because it does not matter at the guess itself.
    """
    guess, rng = guess_chances(problem, tally), np.random.default_rng(0)
    turns = rng.normal(size=(tuning.BLUR_POINTS // 2, *tally.shape[:2], 1)) * tuning.BLUR
    # With random signs, one gradient of a sum of the outputs stands for all of theirs.
    signs = rng.choice([-1.0, 1.0], (tuning.BLUR_POINTS, emphasis.size))
    root, error = jnp.sqrt(guess), 0.5 / jnp.sqrt(over_classes(tally) + 1)

    def add_point(variance: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
        def mixed(chances: Array) -> Array:
            return jnp.sum(point[1] * emphasis * problem.f(tables.means_of(problem, chances)))

        chances = normalized(jnp.maximum(root + point[0] * error, root / 3) ** 2)
        return variance + tables.variance(each_replay(jax.grad(mixed))(chances), guess), None

    points = np.concatenate([turns, -turns]), signs
    return jnp.sqrt(jax.lax.scan(add_point, 0 * guess[0], points)[0] / tuning.BLUR_POINTS)


def share_out(problem: Problem, costs: Array, tally: Array, importance: Array) -> Array:
    """Each arm's share of the whole run: by its `importance` and its cost, or as the user says."""

    def by_rule(guess: Array, counts: Array) -> Array:
        assert problem.rule is not None
        if isinstance(problem.rule, Weights):  # which look at nothing
            return problem.rule(counts, counts, counts)
        deviation = problem.noise.magnitude() * jnp.sqrt(guess[0] * guess[1])
        return problem.rule(problem.f.gradient(tables.means_of(problem, guess)), deviation, counts)

    if problem.uniform:
        return jnp.full(importance.shape, 1 / problem.n)
    if problem.rule is None:
        best = (importance + 1e-300) / jnp.sqrt(costs)[:, None]
    else:
        best = each_replay(by_rule)(guess_chances(problem, tally), over_classes(tally)[0])
    # An arm that is starved for looking quiet biases f by more than replays can show.
    floor = tuning.EVEN_SHARE * (not isinstance(problem.rule, Weights))
    return (best / _over_arms(best) + floor * even_shares(costs)) / (1 + floor)


def even_shares(costs: Array) -> Array:
    """The best shares if all arms matter alike."""
    return (jax.lax.rsqrt(costs) / jax.lax.rsqrt(costs).sum())[:, None]


def top_up(problem: Problem, shares: Array, counts: Array, round: Round) -> Array:
    """The round's counts, which bring the arms toward their `shares` of the whole run."""
    wanted = jnp.maximum(round.aim * shares - counts, 1e-9)
    if not problem.sampling.is_finite:
        return whole_shares(wanted, round.size)
    room, given = each_replay(problem.sampling.unseen)(counts), 0 * counts
    for _ in range(4):  # what an arm has no rows for goes to the others
        wanted = jnp.where(given < room, wanted, 0)
        given += (round.size - _over_arms(given)) * wanted / (_over_arms(wanted) + 1e-300)
        given = jnp.minimum(given, room)
    return jnp.minimum(whole_shares(given, jnp.round(_over_arms(given))), room)


def replay(problem: Problem, costs: Array, design: Design, key: Array, chances: Array) -> Array:
    """The tallies of the same experiment, run once for each table of chances."""

    def plan(totals: Array, others: Array, round: Round) -> Array:
        tally = whole(totals, others)
        shares = share_out(problem, costs, tally, weigh_arms(problem, tally, round.emphasis))
        return jnp.maximum(top_up(problem, shares, totals, round) + round.extra[:, None], 0)

    # The last class's tally is what the others leave. Left out, the draws are twice as quick.
    def play(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        index, counts, totals, others = carry
        others += samplers.multinomial(samplers.fold_in(key, index), counts, chances)[:-1]
        totals, goes_on = totals + counts, index + 1 < design.length
        next_counts = partial(plan, totals, others, design.at(index + 1))
        counts = jax.lax.cond(any_instance(goes_on), next_counts, lambda: counts)
        return index + 1, counts * goes_on, totals, others

    def whole(totals: Array, others: Array) -> Array:
        return jnp.concatenate([others, totals[None] - over_classes(others)])

    first = jnp.broadcast_to(design.rounds.extra[0, :, None], chances.shape[1:])
    start: tuple[Array, ...] = jnp.int32(0), first, 0 * first, 0 * chances[:-1]
    return whole(*jax.lax.while_loop(lambda x: any_instance(x[0] < design.length), play, start)[2:])


def _over_arms(x: Array) -> Array:
    return x.sum(axis=0, keepdims=True)

"""Draws arms at random and learns from their samples. A subclass turns them into an interval."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp

from afe_jax._inputs.prior import Prior
from afe_jax._jaxpr.compiling import jit_briefly
from afe_jax._numerics.arrays import Array, Flag, outer
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import updated
from afe_jax._numerics.samplers.streams import Purpose, fold_in, seed_of
from afe_jax._numerics.sums import add_at
from afe_jax._problem.goal import Goal, Rounding
from afe_jax._problem.ordered import Cursor, Ordered, Round, Stage
from afe_jax._problem.pace import BUDGET_ROUNDS, Pace
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import Progress
from afe_jax._problem.schedule import Schedule, Supply
from afe_jax.betting import draws
from afe_jax.betting.payoffs import Arms, Singles
from afe_jax.betting.state import Pooled, State
from afe_jax.betting.tuning import guesses as guessing
from afe_jax.betting.tuning import numbers, rounds
from afe_jax.betting.tuning.guesses import Guesses


class Sampler(Ordered):
    """`key` fixes the draws. With `may_miss`, a sample may be NaN, for a row that never came."""

    name, is_brief, has_approximations = "betting", True, True
    static = ("side", "may_miss")
    reach: Array  # (n,) how far each arm can move f; 0 for one that cannot

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        schedule: Schedule,
        key: Array,
        side: str,
        may_miss: bool,
    ) -> None:
        super().__init__(problem, goal, schedule, side)
        self.key, self.may_miss = key, may_miss

    def start(self) -> State:
        problem, (n, d), zero = self.problem, self.low.shape, jnp.float64(0)
        valid = self.has_valid_settings() & self.is_valid()
        seen, zeros = Moments.empty(problem.shape, track_squares=False), jnp.zeros(n)
        progress = Progress.start(problem, problem.no_samples(), valid)
        return State(
            progress=progress,
            seen=seen,
            supply=Supply.none(seen),
            known=zero,
            round=Round(tickets=zeros, start=zero, end=zero, aim=zero, uses_savings=zero > 0),
            cursor=Cursor(taken=zeros, stage=jnp.int32(0)),
            wealth=None,
            residuals=guessing.no_residuals(problem.prior, n, d),
            pooled=Pooled(weight=zero, total=jnp.zeros((n, d)), errors=None, exposure=None),
            half_width=jnp.full(problem.f.outputs.size, jnp.nan),
        )

    @property
    def pace(self) -> Pace:
        return numbers.TEST_PACE if self.goal.is_decision else numbers.PACE

    @property
    def budget_rounds(self) -> int:
        prior = self.problem.prior
        is_predicted = prior is not None and prior.predictions is not None
        return numbers.PREDICTED_ROUNDS if is_predicted else BUDGET_ROUNDS

    def draw(self, round: Round, cursor: Cursor) -> Stage:
        drawn, seed = cursor.taken.sum(), seed_of(fold_in(self.key, -1), Purpose.UNIFORM)
        singles, block = rounds.stage_sizes(self.problem.n, drawn, round.aim - drawn)
        block *= self.has_blocks
        sampling, purse = self.problem.sampling, self.problem.purse
        return draws.draw_stage(sampling, seed, round, cursor, singles, block, purse)

    def play(self, state: State, stage: Stage, samples: Array, block: Moments | None) -> State:
        sampling, (n, d) = self.problem.sampling, self.low.shape
        guesses = guessing.guess(state.residuals, self.prior)
        chances = draws.chances(sampling, state.round, state.cursor)
        arms, drawn = self.arms(state, guesses.mean, chances), stage.arms

        values = self._scaled(samples.reshape(-1, d), drawn)
        is_missing = stage.takes & jnp.isnan(values).any(axis=1)
        came = stage.takes & ~is_missing
        values = jnp.where(came[:, None], values, 0.5)
        boost, per_row = arms.boost[drawn], None
        if sampling.sizes is not None:
            per_row = 1 / sampling.sizes[drawn]
            left = jnp.maximum(sampling.unseen(state.cursor.taken)[drawn], 1)
            boost *= 1 - (stage.places - state.cursor.taken[drawn]) / left
        error = jnp.where(stage.takes[:, None], values - guesses.mean[drawn], 0)
        singles = Singles(
            arms=drawn, error=error, is_missing=is_missing, boost=boost, per_row=per_row
        )

        # Each draw estimates all of μ: by the guesses, its own error, and the stage's earlier rows.
        later = (stage.length - 1 - jnp.arange(drawn.size)) * (0 if per_row is None else per_row)
        terms = 1.0 * came, came[:, None] * values, error * boost[:, None], error * later[:, None]
        zeros = tuple(jnp.zeros((n, *term.shape[1:])) for term in terms)
        count, mean, noise, carried = add_at(zeros, drawn, terms)
        mean, total = mean / jnp.maximum(count, 1)[:, None], noise + carried
        deviations = came[:, None] * (values - mean[drawn])
        squares = add_at(jnp.zeros((n, d, d)), drawn, outer(deviations, deviations))
        batch = Moments(count=count, mean=mean, sum_squares=squares)

        steps = stage.length + stage.block.sum()
        if block is not None:
            block = self.scaled_moments(block)
            batch = batch.merge(block)
            total += (block.count * arms.boost)[:, None] * (block.mean - guesses.mean)
        weight = rounds.precision(self.linearize(arms.means)[1], guesses, arms.boost, chances)
        pooled = replace(
            state.pooled,
            weight=state.pooled.weight + weight * steps,
            total=state.pooled.total + weight * (total + steps * arms.means),
        )
        if pooled.errors is not None and pooled.exposure is not None:
            exposure = pooled.exposure + weight**2 * steps * arms.boost**2 * chances
            is_gone = (stage.after.taken - state.cursor.taken > count)[:, None]
            noise = jnp.where(is_gone, arms.boost[:, None] / 2, noise)  # the most that it could be
            pooled = replace(pooled, errors=pooled.errors + weight * noise, exposure=exposure)
        state = self.bet(state, stage, arms, guesses, chances, singles, block)
        return self._observe(replace(state, cursor=stage.after, pooled=pooled), guesses, batch)

    def take_known(self, state: State, batch: Moments) -> State:
        """Rows that no draw picked. They are no evidence about the others, but are now exact."""
        cursor = replace(state.cursor, taken=state.cursor.taken + batch.count)
        guesses = guessing.guess(state.residuals, self.prior)
        state = replace(state, cursor=cursor, known=state.known + batch.count.sum())
        return self._observe(state, guesses, self.scaled_moments(batch))

    def close(self, state: State) -> State:
        state, value, low, high = self.interval(state)
        value, low, high = map(self.as_outputs, (jnp.clip(value, low, high), low, high))
        progress = replace(state.progress, value=value, low=low, high=high)
        return self.judge(replace(state, progress=replace(progress, rounds=progress.rounds + 1)))

    def judge(self, state: State) -> State:
        spent = (self.budget_left(state) < 1) | (self.rows_left(state) == 0)
        if (problem := self.problem).purse is not None:
            is_open = (self.reach > 0) & (problem.sampling.unseen(state.cursor.taken) > 0)
            spent |= problem.is_out_of_money(state.cursor.taken, is_open)
        progress = self.judged(state.progress, self.rounding(), self.is_exact(state), spent)
        return replace(state, progress=progress)

    def planned_total(self, state: State) -> Array:
        return state.round.end - state.known

    def final_half_width(self, state: State) -> Array | None:
        return state.half_width if self.goal.budget_only else None

    def probe_point(self, state: State) -> None:
        return None  # there may be millions of items

    # What a subclass supplies

    def is_valid(self) -> Flag:
        raise NotImplementedError

    def rounding(self) -> Rounding:
        raise NotImplementedError

    def linearize(self, means: Array) -> tuple[Array, Array]:
        """Each output, and its slope in the scaled means."""
        raise NotImplementedError

    def bet(
        self,
        state: State,
        stage: Stage,
        arms: Arms,
        guesses: Guesses,
        chances: Array,
        singles: Singles,
        block: Moments | None,
    ) -> State:
        return state

    def interval(self, state: State) -> tuple[State, Array, Array, Array]:
        """With each output's value, low and high."""
        raise NotImplementedError

    # What follows from the state

    @property
    def low(self) -> Array:
        return self._limits()[0]

    @property
    def span(self) -> Array:
        return self._limits()[1] - self.low

    @property
    def prior(self) -> Prior | None:
        """A guess at an arm's mean serves as a prediction of an item does."""
        if (guess := self.problem.guess) is None:
            return self.problem.prior
        scaled = self._scaled(guess.reshape(self.low.shape), slice(None))
        return Prior(scaled, jnp.arange(self.problem.n), self.problem.n)

    @property
    def has_blocks(self) -> bool:
        return not self.may_miss and self.problem.prior is None

    def as_outputs(self, flat: Array) -> Array:
        return flat.reshape(self.problem.f.outputs.shape)

    def budget_left(self, state: State, chances: Array | None = None) -> Array:
        """In samples. Draws with these `chances` all but surely use up the money in that many."""
        left, purse = (
            self.problem.budget + state.known - state.cursor.taken.sum(),
            self.problem.purse,
        )
        if purse is None or chances is None:
            return left
        count, price = purse.buys(state.cursor.taken, chances), chances @ purse.costs
        error = jnp.sqrt(count * (chances @ (purse.costs / price - 1) ** 2))
        return jnp.fmin(left, jnp.round(count + numbers.SPENDING_MARGIN * error))

    def rows_left(self, state: State) -> Array:
        """Of the arms that can move f."""
        return jnp.where(self.reach > 0, self.problem.sampling.unseen(state.cursor.taken), 0).sum()

    def is_exact(self, state: State) -> Array:
        return ((self.reach == 0) | (self.problem.sampling.unseen(state.seen.count) == 0)).all()

    def arms(self, state: State, guess: Array, chances: Array | None = None) -> Arms:
        sampling, taken, count = self.problem.sampling, state.cursor.taken, state.seen.count
        per_row = jnp.zeros_like(taken) if sampling.sizes is None else 1 / sampling.sizes
        left, missing = sampling.unseen_share(taken), (taken - count) * per_row
        means = (count * per_row)[:, None] * self.sample_means(state) + left[:, None] * guess
        boost = left if chances is None else jnp.where(chances > 0, left / chances, 0)
        means += missing[:, None] / 2
        return Arms(guess=guess, means=means, missing=missing, boost=boost)

    def sample_means(self, state: State) -> Array:
        return self._scaled(state.seen.mean.reshape(self.low.shape), slice(None))

    def best_means(self, state: State, guessed: Array) -> Array:
        """The sample means. While an arm has none, the draws' unbiased estimate."""
        has_all = ((state.seen.count > 0) | (self.reach == 0)).all()
        return jnp.where(has_all, self.sample_means(state), state.pooled.mean(guessed))

    def scaled_moments(self, batch: Moments) -> Moments:
        (n, d), unit = self.low.shape, jnp.where(self.span > 0, 1 / self.span, 0)
        return Moments(
            count=batch.count,
            mean=self._scaled(batch.mean.reshape(n, d), slice(None)),
            sum_squares=batch.products.reshape(n, d, d) * outer(unit, unit),
        )

    def gradient(self, state: State) -> Array:
        guess = guessing.guess(state.residuals, self.prior).mean
        slopes = self.linearize(self.arms(state, guess).means)[1]
        return slopes / jnp.where(self.span > 0, self.span, 1)[None]

    def with_reach(self, reach: Array, **own: Any) -> Self:
        """Items that move f in opposite ways, as flagged and unflagged ones do, are not alike."""
        method = updated(self, reach=reach, **own)
        if (prior := self.problem.prior) is None:
            return method
        prior = replace(prior, groups=_split_groups(method), group_count=3 * prior.group_count)
        return updated(method, problem=updated(self.problem, prior=prior))

    def _observe(self, state: State, guesses: Guesses, batch: Moments) -> State:
        mean = (self.low + self.span * batch.mean).reshape(self.problem.shape)
        return replace(
            state,
            seen=state.seen.merge(Moments(count=batch.count, mean=mean, sum_squares=None)),
            residuals=guessing.learn(state.residuals, self.prior, guesses.mean, batch),
        )

    def _scaled(self, values: Array, arms: Array | slice) -> Array:
        span = self.span[arms]
        return jnp.clip((values - self.low[arms]) / jnp.where(span > 0, span, 1), 0, 1)

    def _limits(self) -> list[jax.Array]:
        limits = self.problem.noise.limits()
        assert limits is not None
        return [jnp.asarray(end).reshape(self.problem.n, -1) for end in limits]


@jit_briefly
def _split_groups(method: Sampler) -> Array:
    assert method.problem.prior is not None
    slopes = method.linearize(jnp.full(method.low.shape, 0.4))[1][0, :, 0]
    return 3 * method.problem.prior.groups + (slopes > 0) + 2 * (slopes < 0)

"""The proved interval: a bet against each candidate value of an affine or ratio f."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._jaxpr.compiling import jit_briefly
from afe_jax._numerics.arrays import Array, Flag
from afe_jax._numerics.lockstep import any_instance
from afe_jax._numerics.moments import Moments
from afe_jax._problem.goal import Rounding
from afe_jax._problem.progress import first_status
from afe_jax.betting import payoffs, play
from afe_jax.betting import wealth as wealths
from afe_jax.betting.draws import Stage
from afe_jax.betting.form import Form, find_form
from afe_jax.betting.payoffs import Arms, Singles
from afe_jax.betting.sampler import Sampler
from afe_jax.betting.state import State, Wealth
from afe_jax.betting.tuning import bets, numbers, planner
from afe_jax.betting.tuning.guesses import Guesses
from afe_jax.result import Status

_NO_ENDS = np.array([-np.inf, np.inf])


class Betting(Sampler):
    form: Form  # with a leading axis for the outputs

    def prepared(self) -> "Betting":
        form, reach = _find_forms(self)
        return self.with_reach(reach, form=form)

    def start(self) -> State:
        def of_output(_: Form) -> Wealth:
            return wealths.start(self.shares_of_delta, numbers.SAVED, numbers.CELLS)

        return replace(super().start(), wealth=jax.vmap(of_output)(self.form))

    def plan(self, state: State) -> State:
        return planner.plan(self, state, self._samples_to_finish)

    def is_valid(self) -> Flag:
        return self.form.is_valid.all()

    def rounding(self) -> Rounding:
        least, is_coarse = map(self.as_outputs, (self.form.least_rounding, self.form.is_coarse))
        return replace(self.form, least_rounding=least, is_coarse=is_coarse)

    def caveats(self, state: State) -> Array:
        return self.problem.caveats(encloses=True)

    def linearize(self, means: Array) -> tuple[Array, Array]:
        return jax.vmap(jax.value_and_grad(Form.value, argnums=1), (0, None))(self.form, means)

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
        drawn = state.cursor.taken.sum()
        to_come = state.round.aim - drawn
        stretch = planner.stretch(self.problem.sampling, state.cursor, chances, to_come)
        hold = jnp.clip(numbers.HOLD * (to_come - stage.takes.size / 4), 1, 256).astype(int)
        uses_savings = state.round.uses_savings & (drawn == state.round.start)
        taken_before = jnp.cumsum(stage.takes) - stage.takes

        def of_output(form: Form, wealth: Wealth) -> Wealth:
            richer = wealths.use_savings(wealth.log, numbers.SAVINGS_USED)
            wealth = replace(wealth, log=jnp.where(uses_savings, richer, wealth.log))
            swing = payoffs.worst_swing(form, wealths.knots(wealth), arms)
            risk = bets.assess(
                form, wealth, arms, swing, guesses, chances, state.pooled.mean(arms.means)
            )

            risk = jax.tree.map(wealths.by_span, risk)

            def bet(money: Array, played: Array) -> Array:
                left = jnp.maximum(to_come - taken_before[played], 1)
                return bets.size(money, risk, left * stretch, drawn - state.known)

            wealth = play.play_singles(form, wealth, arms, swing, singles, stage.length, hold, bet)
            if block is not None:
                play_block = partial(play.play_block, form, arms, swing, block, bet)
                is_block = any_instance(block.count.any())
                wealth = jax.lax.cond(is_block, play_block, lambda same: same, wealth)
            return wealths.zoom(wealth)

        return replace(state, wealth=jax.vmap(of_output)(self.form, _wealth_of(state)))

    def interval(self, state: State) -> tuple[State, Array, Array, Array]:
        arms = self.arms(state, jnp.full(self.low.shape, 0.5))
        sampling, estimated = self.problem.sampling, self.best_means(state, arms.means)
        is_used_up = sampling.unseen(state.seen.count) == 0

        def of_output(form: Form, wealth: Wealth) -> tuple[Wealth, Array, Array, Array]:
            if sampling.is_finite:
                unseen = replace(arms, missing=arms.missing + arms.boost)
                cut = partial(play.rule_out_impossible, form, wealth, unseen)
                # While most of the weight is unseen, the bets are far ahead of this.
                is_worthwhile = self.reach @ arms.boost < 0.8 * self.reach.sum()
                wealth = jax.lax.cond(is_worthwhile, cut, lambda same=wealth: same)
            is_exact = ((form.reach() == 0) | is_used_up).all()
            means = jnp.where(is_exact, arms.means, estimated)
            value, bottom = form.value(means), form.parts(means)[1] - form.bottom_error
            raw = jnp.where(is_exact, value, form.value_at(wealths.edges(wealth)))
            ends = form.padded(raw, jnp.where(is_exact, bottom, jnp.clip(bottom, 1e-6, 1)))
            ends = jnp.clip(jnp.where(self.unused_ends, form.ends, ends), *form.ends)
            # A V that rounding cannot tell from 0 leaves f with no value.
            value = jnp.where(bottom > 0, value, jnp.where(is_exact, jnp.nan, ends.mean()))
            ends = jnp.where(is_exact & (bottom <= 0), _NO_ENDS, ends)
            return wealth, value, ends, wealths.is_empty(wealth) & ~is_exact

        wealth, value, ends, is_empty = jax.vmap(of_output)(self.form, _wealth_of(state))
        low, high = jnp.where(is_empty.any(), _NO_ENDS[None], ends).T
        progress = replace(state.progress, status=first_status((is_empty.any(), Status.REFUTED)))
        return replace(state, wealth=wealth, progress=progress), value, low, high

    def _samples_to_finish(self, state: State, outlook: planner.Outlook) -> Array:
        def of_output(form: Form, wealth: Wealth, estimate: Array, finishes: Array) -> Array:
            arms = outlook.arms
            swing = payoffs.worst_swing(form, wealths.knots(wealth), arms)
            risk = bets.assess(
                form, wealth, arms, swing, outlook.guesses, outlook.chances, arms.means
            )
            bottom = jnp.maximum(form.parts(arms.means)[1], 1e-100)
            value = jnp.stack([(estimate - form.center) / form.scale, bottom])

            def needed(log: Array) -> Array:
                return bets.samples_to_finish(form, replace(wealth, log=log), risk, value, finishes)

            richer = wealths.use_savings(wealth.log, numbers.SAVINGS_USED)
            return jax.vmap(needed)(jnp.stack([wealth.log, richer]))

        own = self.form, _wealth_of(state), outlook.estimate, outlook.finishes
        return jax.vmap(of_output, out_axes=1)(*own)


def _wealth_of(state: State) -> Wealth:
    assert state.wealth is not None
    return state.wealth


@jit_briefly
def _find_forms(method: Betting) -> tuple[Form, Array]:
    f, low, span = method.problem.f, method.low, method.span
    form = f.per_output(lambda output: find_form(output, method.problem.sampling, low, low + span))
    form = jax.tree.map(lambda x: x[None], form) if f.outputs.is_scalar else form
    return form, form.reach().sum(axis=0)

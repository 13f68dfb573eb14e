"""The normal guarantee for a smooth function of totals over the items."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._caveats import Caveat, collect
from afe_jax._inputs.objective import Objective
from afe_jax._jaxpr.compiling import jit_briefly
from afe_jax._numerics.arrays import Array, Flag
from afe_jax._numerics.quantile import z_score
from afe_jax._problem.goal import Rounding, Unrounded
from afe_jax.betting.sampler import Sampler
from afe_jax.betting.state import State
from afe_jax.betting.tuning import planner
from afe_jax.betting.tuning.guesses import guess
from afe_jax.bounds.value_range import value_range


class PlugIn(Sampler):
    """f(μ̂), for the draws' unbiased estimate μ̂, with the delta method's standard error.

    A tangent plane at the guesses would be wrong by as much as their totals are.
    """

    ends: Array  # (k, 2) of f's range

    def prepared(self) -> "PlugIn":
        ends, reach = _survey(self)
        return self.with_reach(reach, ends=ends)

    def start(self) -> State:
        state = super().start()
        zeros = state.pooled.total
        return replace(state, pooled=replace(state.pooled, errors=zeros, exposure=zeros[:, 0]))

    def plan(self, state: State) -> State:
        return planner.plan(self, state, self._samples_to_finish)

    def is_valid(self) -> Flag:
        is_flat = ~self.reach.any() & (not self.problem.f.structure.ratio)  # as a step is
        return jnp.isfinite(self.reach).all() & ~is_flat

    def rounding(self) -> Rounding:
        return Unrounded()

    def caveats(self, state: State) -> Array:
        return collect((True, Caveat.NORMAL))

    def linearize(self, means: Array) -> tuple[Array, Array]:
        point = self.low + self.span * means
        value, slopes = self.problem.f.per_output(lambda f: f.value_and_gradient(point))
        return jnp.ravel(value), slopes.reshape(-1, *means.shape) * self.span[None]

    def interval(self, state: State) -> tuple[State, Array, Array, Array]:
        pooled, guesses = state.pooled, guess(state.residuals, self.problem.prior)
        assert pooled.errors is not None and pooled.exposure is not None
        arms, is_exact = self.arms(state, guesses.mean), self.is_exact(state)
        value, slopes = self.linearize(self.best_means(state, arms.means))

        # The draws show the variance only once its rare, large terms have come. So take the
        # guesses' if that is more, and allow for z²/2 such terms that have not.
        z, weight = self._z(state), pooled.weight
        shown = ((slopes * pooled.errors[None]).sum(axis=2) ** 2).sum(axis=1)
        each = guesses.variance(slopes) * pooled.exposure[None]
        jump = (each * guesses.farthest(slopes)) @ pooled.exposure / (each.sum(axis=1) + 1e-300)
        variance = jnp.maximum(shown, each.sum(axis=1)) + (z.min() * jump / weight) ** 2 / 2
        error = jnp.where(weight > 0, jnp.sqrt(variance) / weight, jnp.inf)
        # An item that never came counts at its worst, as do all that its draw stood for.
        worst = arms.missing[:, None] * (0.5 + pooled.errors / (weight + 1e-300))
        unknown = (jnp.abs(slopes) * worst[None]).sum(axis=(1, 2))
        half_width = error[:, None] * z[None] + unknown[:, None]
        half_width = jnp.where(is_exact, 1e-12 * jnp.abs(value)[:, None], half_width)
        # A total in μ̂ may be one that no values could give, such as a negative count.
        value = jnp.clip(value, *self.ends.T)
        ends = value[:, None] + half_width * jnp.array([[-1, 1]])
        ends = jnp.where(self.unused_ends[None] | jnp.isnan(ends), self.ends, ends)
        ends = jnp.clip(ends, self.ends[:, :1], self.ends[:, 1:])
        value = jnp.where(jnp.isnan(value), self.linearize(arms.means)[0], value)
        low, high = jnp.where(jnp.isnan(value)[:, None], jnp.array([[-jnp.inf, jnp.inf]]), ends).T
        return state, value, low, high

    def _samples_to_finish(self, state: State, outlook: planner.Outlook) -> Array:
        so_far = state.cursor.taken.sum() - state.known
        each = outlook.deviation**2
        distance = jnp.abs(outlook.finishes - outlook.estimate[:, None, None])
        wanted = distance.min(axis=1).max(axis=1)
        now = jnp.minimum(
            *(
                jnp.abs(jnp.ravel(end) - outlook.estimate)
                for end in (state.progress.low, state.progress.high)
            )
        )
        needed = self._z(state).min() ** 2 * each * (1 / wanted**2 - 1 / now**2)
        return jnp.stack([jnp.maximum(needed, so_far / 20)] * 2)

    def _z(self, state: State) -> Array:
        """For each end. A test may stop at any look, so look j takes 1/(j(j + 1)) of δ."""
        look = state.progress.rounds + 1
        share = 1 / (look * (look + 1)) if self.goal.is_decision else 1
        return z_score(self.shares_of_delta * share)


@jit_briefly
def _survey(method: PlugIn) -> tuple[Array, Array]:
    """f's range, and how steep it is at a low, a middling and a high point."""
    low, span = method.low, method.span
    places = np.arange(1, low.size + 1).reshape(low.shape)
    spots = 0.1 + 0.8 * (jnp.sqrt(jnp.array([2.0, 3, 5]))[:, None, None] * places[None] % 1)
    points = jnp.stack([spots[0] / 10, spots[1], 1 - spots[2] / 10])

    def steepness(point: Array) -> Array:
        slopes = jnp.abs(method.linearize(point)[1]).sum(axis=2)
        return (slopes / (slopes.sum(axis=1, keepdims=True) + 1e-150)).sum(axis=0)

    def ends(f: Objective) -> Array:
        return jnp.stack(value_range(f, low, low + span))

    reach = jax.lax.map(steepness, points).sum(axis=0)
    return method.problem.f.per_output(ends).reshape(-1, 2), reach

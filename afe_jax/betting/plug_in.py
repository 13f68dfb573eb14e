"""The normal guarantee for a smooth function of totals over the items."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._caveats import Caveat, collect
from afe_jax._inputs.checks import KEY_IMPL
from afe_jax._inputs.objective import Objective
from afe_jax._jaxpr.compiling import jit_briefly
from afe_jax._numerics import samplers
from afe_jax._numerics.arrays import Array, Flag
from afe_jax._problem.goal import Rounding, Unrounded
from afe_jax._problem.normal_law import SIDES, WIDER, Law, z_at
from afe_jax.betting.sampler import Sampler
from afe_jax.betting.state import State
from afe_jax.betting.tuning import planner
from afe_jax.betting.tuning.guesses import guess
from afe_jax.bounds.value_range import value_range

_DRAWS = 16  # in pairs of opposite sign, one at a time, as there may be millions of items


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
        pooled = replace(state.pooled, errors=zeros, exposure=zeros[:, 0])
        return replace(state, pooled=pooled, is_doubtful=jnp.bool_(False))

    def missing_entries(self, version: int) -> dict[str, np.ndarray]:
        return {"is_doubtful": np.zeros((), bool)} if version < 4 else {}

    def plan(self, state: State) -> State:
        return planner.plan(self, state, self._samples_to_finish)

    def is_valid(self) -> Flag:
        is_flat = ~self.reach.any() & (not self.problem.f.structure.ratio)  # as a step is
        return jnp.isfinite(self.reach).all() & ~is_flat

    def rounding(self) -> Rounding:
        return Unrounded()

    def caveats(self, state: State) -> Array:
        assert state.is_doubtful is not None
        return collect((True, Caveat.NORMAL), (state.is_doubtful, Caveat.CURVED))

    def linearize(self, means: Array) -> tuple[Array, Array]:
        """The slope is taken a little aside, as a spread among equal guesses has none."""
        f, point = self.problem.f, self.low + self.span * means
        aside = point + 1e-7 * self.span * (_spots(means.shape)[0] - means)
        value, slopes = f(point), f.per_output(lambda f: f.gradient(aside))
        return jnp.ravel(value), slopes.reshape(-1, *means.shape) * self.span[None]

    def interval(self, state: State) -> tuple[State, Array, Array, Array]:
        pooled, guesses = state.pooled, guess(state.residuals, self.problem.prior)
        assert pooled.errors is not None and pooled.exposure is not None
        arms, is_exact = self.arms(state, guesses.mean), self.is_exact(state)
        value, slopes = self.linearize(means := self.best_means(state, arms.means))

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
        errors, (least, most) = jnp.stack([error] * 2, axis=1), self.ends.T
        structure = self.problem.f.structure
        if not (structure.affine or structure.ratio):  # a ratio has no kink, and its range is known
            root = self.span * pooled.errors * jnp.where(is_exact, 0, 1 / (weight + 1e-300))
            law = Law(self.low + self.span * means, root[:, :, None])
            follow = partial(_follow, law, z.min())
            errors, limits, doubt = self.problem.f.per_output(follow, self.as_outputs(error))
            least, most = jnp.clip(limits.reshape(-1, 2).T, least[None], most[None])
            state = replace(state, is_doubtful=doubt.any() & ~is_exact)
        half_width = errors.reshape(-1, 2) * z[None] + unknown[:, None]
        half_width = jnp.where(is_exact, 1e-12 * jnp.abs(value)[:, None], half_width)
        # A total in μ̂ may be one that no values could give, such as a negative count.
        value = jnp.clip(value, least, most)
        ends = value[:, None] + half_width * SIDES[None]
        ends = jnp.clip(ends, least[:, None], most[:, None])
        ends = jnp.where(self.unused_ends[None] | jnp.isnan(ends), self.ends, ends)
        value = jnp.where(jnp.isnan(value), self.linearize(arms.means)[0], value)
        low, high = jnp.where(jnp.isnan(value)[:, None], SIDES[None] * jnp.inf, ends).T
        return state, value, low, high

    def _samples_to_finish(self, state: State, outlook: planner.Outlook) -> Array:
        so_far = state.cursor.taken.sum() - state.known
        each = outlook.deviation**2
        distance = jnp.abs(outlook.finishes - outlook.estimate[:, None, None])
        wanted = distance.min(axis=1).max(axis=1)
        ends = jnp.reshape(jnp.stack([state.progress.low, state.progress.high]), (2, -1))
        now = jnp.abs(ends - outlook.estimate[None]).min(axis=0)
        needed = self._z(state).min() ** 2 * each * (1 / wanted**2 - 1 / now**2)
        return jnp.stack([jnp.maximum(needed, so_far / 20)] * 2)

    def _z(self, state: State) -> Array:
        look = state.progress.rounds + 1 if self.goal.is_decision else None
        return z_at(self.shares_of_delta, look)


def _follow(law: Law, z: Array, f: Objective, error: Array) -> tuple[jax.Array, ...]:
    """One output's errors, limits and doubt. A draw gives each item's own error a random sign."""
    value, slope = f.value_and_gradient(law.center)
    wider = jnp.where(slope.any(), 1, WIDER)

    def draw(nearby: Array, index: Array) -> tuple[Array, Array]:
        key = samplers.fold_in(jax.random.key(0, impl=KEY_IMPL), index // 2)
        step = law.move(jnp.sign(samplers.normal(key, (len(slope), 1)))) * (1 - index % 2 * 2)
        there, ahead = f.value_and_gradient(law.center + wider * step)
        return nearby + ahead, (there - value) / wider - (slope * step).sum()

    nearby, gaps = jax.lax.scan(draw, 0 * slope, jnp.arange(_DRAWS))
    errors = jnp.hypot(error, jnp.nan_to_num(gaps.std(), posinf=0)).repeat(2)
    heading = jnp.where(slope.any(), slope, nearby / _DRAWS)
    _, errors, limits, doubt = law.follow(f, heading, value, errors, z, gaps)
    bias = jnp.where(doubt, jnp.nan_to_num(gaps.mean(), posinf=0, neginf=0), 0)
    return errors + jnp.maximum(-SIDES * bias, 0) / z, limits, doubt


def _spots(shape: tuple[int, ...]) -> Array:
    """Three points well inside the unit box, with no two coordinates alike."""
    places = jnp.arange(1, np.prod(shape) + 1).reshape(1, *shape)
    return 0.1 + 0.8 * (np.sqrt([2.0, 3, 5])[:, None, None] * places % 1)


@jit_briefly
def _survey(method: PlugIn) -> tuple[Array, Array]:
    """f's range, and how steep it is at a low, a middling and a high point."""
    low, span, spots = method.low, method.span, _spots(method.low.shape)
    points = jnp.stack([spots[0] / 10, spots[1], 1 - spots[2] / 10])

    def steepness(point: Array) -> Array:
        slopes = jnp.abs(method.linearize(point)[1]).sum(axis=2)
        return (slopes / (slopes.sum(axis=1, keepdims=True) + 1e-150)).sum(axis=0)

    def ends(f: Objective) -> Array:
        return jnp.stack(value_range(f, low, low + span, enclose=True))

    reach = jax.lax.map(steepness, points).sum(axis=0)
    return method.problem.f.per_output(ends).reshape(-1, 2), reach

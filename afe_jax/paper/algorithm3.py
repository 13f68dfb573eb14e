"""Algorithm 3: adaptive function approximation under heteroskedastic noise."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from afe_jax._caveats import Caveat, collect
from afe_jax._inputs.objective import Function
from afe_jax._numerics.arrays import Array, Numeric, times
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import select
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import MOST_EQUAL_SAMPLES, first_status
from afe_jax._run.run import run
from afe_jax.bounds import Bounds
from afe_jax.noise import Bounded, UnknownGaussian
from afe_jax.oracles import Oracle
from afe_jax.paper._gradient_box import bound_gradient, worst_variance
from afe_jax.paper._listing import BY_DEVIATION, FINAL, UNIFORM, Listing, State, as_problem
from afe_jax.paper.tuning import Tuning
from afe_jax.result import Result, Status

_CHECKPOINT_RATIO = 1.25


class Deviations(NamedTuple):
    """Confidence intervals for each arm's standard deviation and mean."""

    lower: Array  # (n,) σ̂ᴸ
    upper: Array  # (n,) σ̂ᵁ
    mean_width: Array  # (n,) C_μ


class Algorithm3(Listing):
    static = (*Listing.static, "improved_alpha")

    def __init__(self, problem: Problem, improved_alpha: bool, *settings: Any) -> None:
        super().__init__(problem, *settings)
        self.improved_alpha = bool(improved_alpha)

    @property
    def span(self) -> Array:
        """The width of each arm's range; 0 without one."""
        return self.problem.noise.magnitude() + jnp.zeros(self.problem.n)

    def round_budget(self, r: Array) -> Array:
        n, curvature = self.problem.n, self.lipschitz * self.span.max() ** 2
        first = 2 * n**2 * curvature * jnp.log(8 * n / self.problem.delta) / self.epsilon  # line 2
        return self.tuning.first_budget(first, n) * self.tuning.growth**r  # line 4

    def update(self, state: State, batch: Moments) -> State:
        """A final batch concludes the run, by lines 14 and 15."""
        steps = [self.weigh_deviations, self.check, self.conclude]
        return self.check_ties(jax.lax.switch(state.phase, steps, state, batch), batch)

    def check_ties(self, state: State, batch: Moments) -> State:
        """Equal samples refute Gaussian noise. If there are no others, they give no interval."""
        noise, seen = self.problem.noise, state.seen
        tied, in_batch = noise.finds_ties(seen), noise.finds_ties(batch)
        if tied is None or in_batch is None:
            return state
        progress = state.progress.with_ties(tied | in_batch)
        is_long = seen.count.min() >= MOST_EQUAL_SAMPLES
        blank = progress.without_interval(first_status((is_long, Status.NO_VARIATION)))
        is_blank = (tied & (self.problem.sampling.unseen(seen.count) > 0)).all()
        return replace(
            state,
            progress=select(is_blank, blank, progress),
            phase=jnp.where(is_blank & (state.phase == FINAL), UNIFORM, state.phase),
        )

    def deviations(self, seen: Moments) -> Deviations:
        widths = practical_deviations if self.tuning.practical else proved_deviations
        return widths(self.problem, seen)

    def weigh_deviations(self, state: State, batch: Moments) -> State:
        problem = self.problem
        state = self.begin_round(state, batch)  # line 6; β does not use line 7
        sigma = self.rescaled(self.deviations(state.seen).lower)
        beta = self.shares(sigma)  # line 8
        if not problem.bounds.is_separable(problem.f):
            beta += self.shares(sigma**2)  # then the widest interval matters too
        counts = self.counts_for(beta, state.progress.rounds)  # line 9
        return replace(state, phase=jnp.int32(BY_DEVIATION), chosen=counts)

    def check(self, state: State, batch: Moments) -> State:
        n, delta, epsilon = self.problem.n, self.problem.delta, self.epsilon
        state = replace(state, seen=state.seen.merge(batch))  # line 10
        sigma = self.deviations(state.seen)
        box = bound_gradient(self.problem, state.seen, sigma.mean_width)

        alpha = self.frequencies(box, sigma.lower, sigma.upper)  # line 11
        if self.improved_alpha:
            alpha += self.shares(box.g_lower / self.rescaled(1.0))
            alpha += self.shares(self.rescaled(sigma.lower) ** 2)
        r = state.progress.rounds
        counts = self.counts_for(self.tuning.greed_in(r) * alpha, r)  # line 12

        inverse = self.inverse_counts(state.seen, counts)  # line 13
        mean_variances = times(sigma.upper**2, inverse)
        variance = worst_variance(self.problem, box, mean_variances, self.joint)
        largest_step = times(box.g_upper, self.span * inverse).max()
        rule_holds = variance + epsilon / 3 * largest_step <= epsilon**2 / (8 * jnp.log(8 / delta))
        if not isinstance(self.problem.noise, Bounded):
            # B₀ cannot bound the second-order error while σ is unknown, so the rule does.
            second_order = times(self.lipschitz * jnp.log(8 * n / delta), mean_variances.sum())
            rule_holds &= second_order <= epsilon / 2
        return self.final_batch_if(rule_holds, self.report_box(state, box), counts)

    def rescaled(self, length: Numeric) -> Array:
        return length / jnp.where(self.span > 0, self.span, 1)

    def caveats(self, state: State) -> Array:
        on_rows = self.problem.sampling.is_finite
        return super().caveats(state) | collect((on_rows, Caveat.VARIANCE_OF_ROWS))


def proved_deviations(problem: Problem, seen: Moments) -> Deviations:
    """The paper's widths, made valid for counts that depend on the samples.

    Its bounds are for a fixed count. Sample means and variances are reverse martingales, so the
    bound for one count also holds at all greater counts at once. We round each count down to a
    checkpoint, and take the union over checkpoints where the paper takes it over rounds.
    """
    power = jnp.floor(jnp.log(jnp.maximum(seen.count, 2)) / jnp.log(_CHECKPOINT_RATIO))
    count, checkpoint = _CHECKPOINT_RATIO**power, power - 2  # a count of 2 is checkpoint 1
    sigma_level = jnp.log(8 * problem.n * checkpoint**2 / problem.delta)
    mean_level = sigma_level + jnp.log(4)
    sigma = jnp.sqrt(seen.variance)

    if isinstance(problem.noise, Bounded):  # Maurer and Pontil (2009), Theorems 4 and 10
        span = problem.noise.span
        slack = span * jnp.sqrt(2 * sigma_level / (count - 1))
        width = sigma * jnp.sqrt(2 * mean_level / count) + 7 * span * mean_level / (3 * (count - 1))
        return Deviations(jnp.maximum(sigma - slack, 0), sigma + slack, width)

    ratio = sigma_level / (count - 1)  # Laurent and Massart (2000), Lemma 1
    shrink = 1 - 2 * jnp.sqrt(ratio)
    upper = jnp.where(shrink > 0, sigma / jnp.sqrt(shrink), jnp.inf)
    lower = sigma / jnp.sqrt(1 + 2 * jnp.sqrt(ratio) + 2 * ratio)
    return Deviations(lower, upper, times(upper, jnp.sqrt(2 * mean_level / count)))


def practical_deviations(problem: Problem, seen: Moments) -> Deviations:
    """The appendix's width √(log(1/δ)/count), which is for unit noise, times the noise's scale.

    As in Algorithm 1, that scale is half the range. Without a range it is σ̂.
    """
    sigma = jnp.sqrt(seen.variance)
    unit = problem.noise.span / 2 if isinstance(problem.noise, Bounded) else sigma
    width = unit * jnp.sqrt(-jnp.log(problem.delta) / seen.count)
    return Deviations(jnp.maximum(sigma - width, 0), sigma + width, width)


def estimate_heteroskedastic(
    f: Function,
    oracle: Oracle,
    *,
    key: chex.PRNGKey | None = None,
    epsilon: ArrayLike,
    lipschitz: ArrayLike | None = None,
    tuning: str | Tuning = "proved",
    stopping: str = "coordinatewise",
    improved_alpha: bool = False,
    delta: ArrayLike = 0.01,
    args: Sequence[object] = (),
    bounds: Bounds | None = None,
    max_pulls: ArrayLike | None = None,
    allocation: str = "adaptive",
    history: bool = False,
) -> Result:
    """Estimate f(μ) to within `epsilon` by Algorithm 3 of Baharav et al. (2022).

    Each round samples uniformly, then in proportion to σ̂ᴸ, and sets αᵢ ∝ ĝᵢᴸσ̂ᵢᴸ. It draws T̃ and
    returns once Σ(ĝᵢᵁσ̂ᵢᵁ)²/T̃ᵢ + (ε/3) max ĝᵢᵁ/T̃ᵢ ≤ ε²/(8 log(8/δ)). For a non-separable f, the
    second batch also has a share in proportion to (σ̂ᴸ)².

    Args:
        oracle: with `Bounded` or `UnknownGaussian` noise.
        improved_alpha: add the appendix's shares in proportion to ĝᴸ and (σ̂ᴸ)².

    The other arguments are those of `afe.paper.estimate`.

    >>> import jax, afe_jax as afe
    >>> oracle = afe.oracles.Bernoulli([0.5, 0.001])
    >>> result = afe.paper.estimate_heteroskedastic(
    ...     lambda mu: mu.mean(), oracle, key=jax.random.key(0), epsilon=1e-3
    ... )
    >>> bool(result.pulls[0] > result.pulls[1])
    True
    """
    settings = epsilon, delta, args, bounds, max_pulls, allocation
    problem = as_problem(f, oracle, *settings, takes=UnknownGaussian)
    method = Algorithm3(problem, improved_alpha, epsilon, lipschitz, tuning, stopping)
    return run(method, oracle, key, history)

"""Algorithm 3: adaptive function approximation under heteroskedastic noise."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from afe_jax._core import checks
from afe_jax._core.arrays import Array, times
from afe_jax._core.moments import Moments
from afe_jax._core.objective import Function
from afe_jax._core.problem import Problem
from afe_jax._drivers.run import run
from afe_jax.bounds import Bounds
from afe_jax.noise import Bounded, SubGaussian
from afe_jax.oracles import Oracle
from afe_jax.paper._deviations import Deviations, practical_deviations, proved_deviations
from afe_jax.paper._listing import BY_DEVIATION, Listing, State, round_up
from afe_jax.paper.tuning import Tuning
from afe_jax.result import Result


class Algorithm3(Listing):
    static = (*Listing.static, "improved_alpha")

    def __init__(self, problem: Problem, improved_alpha: bool, *settings: Any) -> None:
        if isinstance(problem.noise, SubGaussian):
            raise ValueError(
                "Algorithm 3 learns the variances, so it needs Bounded or UnknownGaussian noise, "
                "not SubGaussian. Use afe.paper.estimate, or Gaussian(known_scale=False)."
            )
        super().__init__(problem, *settings)
        self.improved_alpha = bool(improved_alpha)

    def first_budget(self) -> Array:
        n, curvature = self.problem.n, self.lipschitz * self.problem.span.max() ** 2
        return 2 * n**2 * curvature * jnp.log(8 * n / self.problem.delta) / self.epsilon  # line 2

    def update(self, state: State, batch: Moments) -> State:
        steps = [self.weigh_deviations, self.check, self.conclude]
        return jax.lax.switch(state.phase, steps, state, batch)

    def deviations(self, seen: Moments) -> Deviations:
        widths = practical_deviations if self.tuning.practical else proved_deviations
        return widths(self.problem, seen)

    def weigh_deviations(self, state: State, batch: Moments) -> State:
        state = self.take_uniform_batch(state, batch)  # lines 4 to 6; β does not use line 7
        sigma = self.rescaled(self.deviations(state.seen).lower)
        beta = self.shares(sigma)  # line 8
        if not self.problem.bounds.is_separable(
            self.problem.f
        ):  # then the widest interval matters too
            beta += self.shares(sigma**2)
        budget = self.round_budget(state.progress.rounds)
        counts = round_up(self.tuning.with_floor(beta) * budget)  # line 9
        return replace(state, phase=jnp.int32(BY_DEVIATION), chosen=counts)

    def check(self, state: State, batch: Moments) -> State:
        n, delta, epsilon = self.problem.n, self.problem.delta, self.epsilon
        state = replace(state, seen=state.seen.merge(batch))  # line 10
        sigma = self.deviations(state.seen)
        survey = self.survey(state.seen, sigma.mean_width)

        alpha = self.shares(times(survey.g_lower, sigma.lower))  # line 11
        if self.improved_alpha:
            alpha += self.shares(survey.g_lower / self.rescaled(1.0))
            alpha += self.shares(self.rescaled(sigma.lower) ** 2)
        counts = self.final_counts(alpha, state.progress.rounds)  # line 12

        inverse = self.inverse_counts(state.seen, counts)  # line 13
        mean_variances = times(sigma.upper**2, inverse)
        variance = self.worst_variance(survey, mean_variances)
        largest_step = times(survey.g_upper, self.problem.span * inverse).max()
        rule_holds = variance + epsilon / 3 * largest_step <= epsilon**2 / (8 * jnp.log(8 / delta))
        if not isinstance(self.problem.noise, Bounded):
            # B₀ cannot bound the second-order error while σ is unknown, so the rule does.
            second_order = times(self.lipschitz * jnp.log(8 * n / delta), mean_variances.sum())
            rule_holds &= second_order <= epsilon / 2
        return self.choose_final(self.report_box(state, survey), counts, rule_holds)

    def conclude(self, state: State, batch: Moments) -> State:
        value = self.problem.f(self.final_means(state.seen, batch))  # lines 14 and 15
        return self.finish(state, batch, value)

    def rescaled(self, length: Array) -> Array:
        return length / jnp.where(self.problem.span > 0, self.problem.span, 1)

    def is_certified(self, state: State) -> Array:
        # The variance bounds are for independent draws.
        return super().is_certified(state) & (self.problem.sizes is None)


def estimate_heteroskedastic(
    f: Function,
    oracle: Oracle,
    *,
    key: Any = None,
    epsilon: Any,
    lipschitz: Any = None,
    tuning: str | Tuning = "proved",
    stopping: str = "coordinatewise",
    improved_alpha: bool = False,
    delta: Any = 0.01,
    args: Any = (),
    bounds: Bounds | None = None,
    max_pulls: Any = None,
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
    problem = Problem(
        f, oracle, delta=delta, args=args, bounds=bounds, max_pulls=max_pulls, allocation=allocation
    )
    epsilon = checks.as_scalar("epsilon", epsilon, checks.positive)
    method = Algorithm3(problem, improved_alpha, epsilon, lipschitz, tuning, stopping)
    return run(method, oracle, key, history)

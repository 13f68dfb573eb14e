"""When a run is done, and the half-width that it aims for meanwhile."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from afe_jax._core import checks
from afe_jax._core.arrays import Array
from afe_jax._core.problem import Progress, first_status
from afe_jax._core.pytree import Node
from afe_jax.result import Status


class Estimate(Node):
    """Stop once the error is at most max(epsilon, rtol·|f(μ)|). With both 0, spend the budget."""

    is_decision = False

    def __init__(self, epsilon: Any, rtol: Any, has_budget: bool) -> None:
        if epsilon is None and rtol is None and not has_budget:
            raise ValueError(
                "Say when to stop: give epsilon (absolute error), rtol (relative error) or "
                "max_pulls (a budget)."
            )
        # Beside the other tolerance, a 0 only means that this one is unused.
        holds = checks.positive if epsilon is None or rtol is None else checks.nonnegative
        self.epsilon, self.rtol = (
            np.float64(0) if value is None else checks.as_scalar(name, value, holds)
            for name, value in (("epsilon", epsilon), ("rtol", rtol))
        )
        self.budget_only = np.bool_(epsilon is None and rtol is None)
        if not self.budget_only:
            checks.require(
                "epsilon", self.epsilon + self.rtol, checks.positive, "positive if rtol is 0"
            )

    def is_valid(self) -> Array:
        in_range = checks.nonnegative(self.epsilon) & checks.nonnegative(self.rtol)
        return in_range & (self.budget_only | (self.epsilon + self.rtol > 0))

    def target(self, estimate: Array, error: Array) -> Array:
        size = jnp.maximum(jnp.abs(estimate) - error, error / 4)
        relative = self.rtol / (1 + self.rtol) * size
        return jnp.maximum(self.epsilon, jnp.where(self.rtol > 0, relative, 0))

    def finish_line(self, estimate: Array) -> tuple[Array, Array]:
        """Nothing but the target width ends the run."""
        return 0.0, 0.0

    def judge(self, progress: Progress, exact: Array, spent: Array) -> Progress:
        low, high = progress.low, progress.high
        least_size = jnp.maximum(jnp.maximum(low, -high), 0)
        tolerance = jnp.maximum(self.epsilon, self.rtol * least_size)
        met = high - low <= 2 * tolerance
        bounded = jnp.isfinite(high - low)
        status = first_status(
            (bounded & (met | exact | (spent & self.budget_only)), Status.CONVERGED),
            (exact, Status.NONFINITE),
            (spent, Status.BUDGET_EXHAUSTED),
        )
        # Move the estimate as little as keeps it within the tolerance of both ends.
        value = jnp.where(
            met, progress.value.clip(high - tolerance, low + tolerance), progress.value
        )
        return replace(progress, status=status, value=value)

    def status_at_limit(self, progress: Progress) -> Array:
        near_zero = (self.epsilon == 0) & (progress.low <= 0) & (progress.high >= 0)
        return first_status((near_zero, Status.NEEDS_EPSILON), (True, Status.TOO_MANY_PULLS))


class Threshold(Node):
    """Stop once the interval clears tau, or lies within epsilon of it."""

    is_decision = True

    def __init__(self, tau: Any, epsilon: Any) -> None:
        self.tau = checks.as_scalar("tau", tau)
        self.epsilon = checks.as_scalar("epsilon", epsilon, checks.nonnegative)

    def is_valid(self) -> Array:
        return checks.finite(self.tau) & checks.nonnegative(self.epsilon)

    def target(self, estimate: Array, error: Array) -> Array:
        # A bet on too wide a gap loses what later rounds must win back, so bet low.
        gap = jnp.abs(estimate - self.tau)
        shrunk = gap / (1 + (1.5 * error / (gap + 1e-300)) ** 2)
        cautious = jnp.maximum(shrunk, 0.3 * error)
        return jnp.maximum(cautious, jnp.maximum(self.epsilon - gap - error, self.epsilon / 2))

    def finish_line(self, estimate: Array) -> tuple[Array, Array]:
        """The half-width that would end the run, and the way in which a shift would help."""
        gap = estimate - self.tau
        decides = 2 * jnp.abs(gap) > self.epsilon
        width = jnp.where(decides, jnp.abs(gap), self.epsilon - jnp.abs(gap))
        return width, jnp.where(decides, 1, -1) * jnp.sign(gap)

    def judge(self, progress: Progress, exact: Array, spent: Array) -> Progress:
        low, high = progress.low - self.tau, progress.high - self.tau
        decision = (low > 0).astype(jnp.int32) - (high < 0)
        indifferent = (self.epsilon > 0) & (jnp.maximum(-low, high) <= self.epsilon)
        status = first_status(
            ((decision != 0) | indifferent, Status.CONVERGED),
            (exact & jnp.isfinite(high - low), Status.NEEDS_EPSILON),
            (exact, Status.NONFINITE),
            (spent, Status.BUDGET_EXHAUSTED),
        )
        return replace(progress, status=status, decision=decision)

    def status_at_limit(self, progress: Progress) -> Array:
        return first_status(
            (self.epsilon == 0, Status.NEEDS_EPSILON), (True, Status.TOO_MANY_PULLS)
        )


Goal = Estimate | Threshold

"""The constants of the paper's algorithms."""

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from afe_jax._inputs import checks
from afe_jax._numerics.arrays import Array, Numeric
from afe_jax._numerics.pytree import Node

_LEAST_GROWTH = 1.05  # keeps every run under a thousand rounds


class Tuning(Node):
    """Constants for `tuning=`. The strings stand for `Tuning()` and `Tuning(practical=True)`.

    Args:
        practical: use the appendix's modifications, which carry no guarantee: all samples are
            reused, B₀ = n, confidence widths are √(log(1/δ)/count), and the final batch has no
            uniform share.
        growth: the base of the round budgets, Bᵣ = B₀·growthʳ.
        greed: the final batch has min(r, greed)·αᵢBᵣ samples of arm i. By default 1, or 10 if
            practical.
        last_round: finish in this round even if the stopping rule does not hold, as the paper's
            error-against-budget plots do. The status is then `BUDGET_EXHAUSTED`.
        joint_alpha: use the appendix's other frequencies: αᵢ is the least that |∇ᵢf|/‖∇f‖₁ can be
            over the box. They sum to at most 1, and the guarantee is unchanged.
    """

    static = ("practical", "joint_alpha")

    def __init__(
        self,
        *,
        practical: bool = False,
        growth: ArrayLike = 2.0,
        greed: ArrayLike | None = None,
        last_round: ArrayLike | None = None,
        joint_alpha: bool = False,
    ) -> None:
        self.practical, self.joint_alpha = bool(practical), bool(joint_alpha)
        self.growth = checks.as_scalar("growth", growth)
        checks.require(
            "growth", self.growth, lambda g: g >= _LEAST_GROWTH, f"at least {_LEAST_GROWTH}"
        )
        default_greed = 10.0 if practical else 1.0
        self.greed = checks.as_scalar(
            "greed", default_greed if greed is None else greed, checks.positive
        )
        self.last_round = (
            np.float64(np.inf)
            if last_round is None
            else checks.as_scalar("last_round", last_round, checks.positive)
        )

    def is_valid(self) -> Array:
        return (self.growth >= _LEAST_GROWTH) & (self.greed > 0) & (self.last_round > 0)

    def first_budget(self, proved: Numeric, n: int) -> Numeric:
        """B₀. It is at least n, or a linear f would never get a budget."""
        return n if self.practical else jnp.maximum(proved, n)

    def greed_in(self, r: Array) -> Array:
        """The factor of α in round r, which is 1 in the listings."""
        return jnp.minimum(r, self.greed)

    def floor(self, n: int) -> float:
        """The proofs add 1/n to every share; reused samples make that needless."""
        return 0.0 if self.practical else 1 / n


def as_tuning(tuning: str | Tuning) -> Tuning:
    if isinstance(tuning, Tuning):
        return tuning
    name = checks.as_choice("tuning", tuning, ("proved", "practical"))
    return Tuning(practical=name == "practical")

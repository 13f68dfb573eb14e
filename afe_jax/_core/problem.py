"""What every algorithm is given, and what every algorithm reports."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from afe_jax._core import checks
from afe_jax._core.arrays import Array
from afe_jax._core.objective import Function, bind
from afe_jax._core.pytree import Node, record
from afe_jax.bounds import Bounds, ProjectedGradient
from afe_jax.noise import Bounded, Noise, for_arms
from afe_jax.oracles.base import Oracle
from afe_jax.result import Status

MAX_PULLS_PER_ARM = 2.0**53  # the last count that float64 holds exactly
MAX_TOTAL_PULLS = 2.0**62  # keeps the total inside int64


class Problem(Node):
    """f, what is known of the arms, and the options that all entry points share."""

    static = ("n", "uniform", "independent")

    def __init__(
        self,
        f: Function,
        oracle: Oracle,
        *,
        delta: Any,
        args: Any,
        bounds: Bounds | None,
        max_pulls: Any,
        allocation: str,
    ) -> None:
        checks.require_x64()
        if not isinstance(oracle, Oracle):
            raise TypeError(
                "oracle must be an afe.oracles.Oracle, such as afe.oracles.Gaussian(means), "
                f"but got {oracle!r:.80}."
            )
        if not isinstance(bounds, Bounds | None):
            raise TypeError(
                "bounds must be an instance from afe.bounds, such as afe.bounds.Interval(), "
                f"but got {bounds!r:.80}."
            )
        self.n = checks.as_count("n", oracle.n)
        self.f = bind(f, self.n, args)
        self.noise: Noise = for_arms(oracle.noise, self.n)
        self.sizes = None if oracle.sizes is None else checks.as_float("sizes", oracle.sizes)
        self.independent = oracle.independent
        self.bounds = ProjectedGradient() if bounds is None else bounds
        self.delta = checks.as_scalar("delta", delta, checks.probability)
        self.uniform = checks.as_choice("allocation", allocation, ("adaptive", "uniform")) == (
            "uniform"
        )
        self.max_pulls = as_budget(max_pulls, self.n)
        limit = oracle.pull_limit if max_pulls is None else np.inf
        self.pull_limit = np.float64(min(limit, MAX_TOTAL_PULLS))

    @property
    def budget(self) -> Array:
        return np.inf if self.max_pulls is None else self.max_pulls

    @property
    def span(self) -> Array:
        """The width of each arm's range; 0 for unbounded noise."""
        noise = self.noise
        return noise.high - noise.low if isinstance(noise, Bounded) else jnp.zeros(self.n)

    def is_valid(self) -> Array:
        """The checks that traced arguments escaped at the call."""
        return (
            checks.probability(self.delta)
            & (self.budget >= self.n)
            & self.noise.is_valid()
            & self.bounds.is_valid()
        )

    def is_provable(self) -> bool:
        """Whether the bounds and the way of sampling meet the theorems' assumptions."""
        # Of a table's unseen rows, only a range is still known to hold.
        noise_holds = self.sizes is None or isinstance(self.noise, Bounded)
        encloses = self.bounds.encloses or self.f.structure.affine
        return self.independent and noise_holds and encloses

    def unseen(self, pulls: Array) -> Array:
        """The rows that each arm has left."""
        return jnp.full(self.n, jnp.inf) if self.sizes is None else self.sizes - pulls

    def unseen_share(self, pulls: Array) -> Array:
        return jnp.ones(self.n) if self.sizes is None else (self.sizes - pulls) / self.sizes

    def exceeds_limit(self, total_pulls: Array, most_pulled: Array) -> Array:
        return ~((total_pulls <= self.pull_limit) & (most_pulled <= MAX_PULLS_PER_ARM))


def as_budget(max_pulls: Any, n: int) -> Array | None:
    """`max_pulls` as a whole float."""
    if max_pulls is None:
        return None
    budget = checks.as_scalar("max_pulls", max_pulls)
    checks.require("max_pulls", budget, lambda b: b >= n, f"at least one sample per arm ({n})")
    # Sums of counts this large round, so leave room for the error.
    return (budget * (1 - 1e-12 * (budget > 2.0**50))) // 1


@record
class Progress:
    """The part of an algorithm's state that the drivers read."""

    request: Array  # (n,) the counts of the planned batch
    rounds: Array  # ()
    status: Array  # ()
    value: Array  # ()
    low: Array  # ()
    high: Array  # ()
    decision: Array  # ()

    @staticmethod
    def start(n: int, valid: Array) -> "Progress":
        return Progress(
            request=jnp.zeros(n),
            rounds=jnp.int32(0),
            status=first_status((~valid, Status.INVALID_ARGUMENT)),
            value=jnp.float64(jnp.nan),
            low=jnp.float64(-jnp.inf),
            high=jnp.float64(jnp.inf),
            decision=jnp.int32(0),
        )

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value


def first_status(*cases: tuple[Array, Any]) -> Array:
    """The status of the first case that holds, or RUNNING."""
    status: Array = np.int32(Status.RUNNING)
    for holds, code in reversed(cases):
        status = jnp.where(holds, np.int32(code) if isinstance(code, Status) else code, status)
    return status

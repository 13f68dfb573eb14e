"""What every algorithm reports to the driver that runs it."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from afe_jax._numerics.arrays import Array, Flag, Numeric, any_value
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import record
from afe_jax._problem.problem import Problem
from afe_jax.result import Status

MOST_EQUAL_SAMPLES = 1000  # of each arm, before a run that has seen no variation stops


@record
class Progress:
    request: Array  # (n,) the counts of the planned batch
    forecast: Array  # () the samples that the whole run should take; NaN if that is not known
    rounds: Array  # ()
    status: Array  # ()
    value: Array  # () or (k,), as are the next three
    low: Array
    high: Array
    decision: Array
    tied: Array | None  # (n,) whether an arm has ever given ties, if they go against the model

    @staticmethod
    def start(problem: Problem, seen: Moments, valid: Flag) -> "Progress":
        zeros, has_ties = jnp.zeros(problem.f.outputs.shape), problem.noise.finds_ties(seen)
        return Progress(
            request=jnp.zeros(problem.n),
            forecast=jnp.float64(jnp.nan),
            rounds=jnp.int32(0),
            status=first_status((jnp.logical_not(valid), Status.INVALID_ARGUMENT)),
            value=zeros + jnp.nan,
            low=zeros - jnp.inf,
            high=zeros + jnp.inf,
            decision=zeros.astype(jnp.int32),
            tied=None if has_ties is None else any_value(has_ties),
        )

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value

    @property
    def is_bounded(self) -> Flag:
        return ((self.low > -np.inf) & (self.high < np.inf)).all()

    def has_ends(self, unused: Array) -> Flag:
        """`is_bounded`, but for an end that was not asked for."""
        if not unused.any():
            return self.is_bounded
        return (self.high < np.inf).all() if unused[0] else (self.low > -np.inf).all()

    @property
    def is_broken(self) -> Array:
        """Whether the method has found an assumption false, which no goal can overrule."""
        return (self.status == Status.REFUTED.value) | (self.status == Status.NONFINITE.value)

    def voided_if(self, holds: Flag, status: Numeric) -> "Progress":
        """Without its interval, and stopped with that status, if `holds`."""
        void = {"status": jnp.int32(status), "low": -np.inf, "high": np.inf, "decision": 0}
        return replace(self, **{k: jnp.where(holds, x, vars(self)[k]) for k, x in void.items()})

    def with_ties(self, ties: Array) -> "Progress":
        assert self.tied is not None
        return replace(self, tied=self.tied | any_value(ties))

    def without_interval(self, status: Numeric) -> "Progress":
        return self.voided_if(True, status)


def first_status(*cases: tuple[Flag, Any]) -> Array:
    """The status of the first case that holds, or RUNNING."""
    status: Any = np.int32(Status.RUNNING)
    for holds, code in reversed(cases):
        status = jnp.where(holds, np.int32(code) if isinstance(code, Status) else code, status)
    return status

"""What samples cost, and how the user wants them batched."""

import jax.numpy as jnp

from afe_jax._inputs import checks
from afe_jax._numerics.arrays import Array, Flag
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import Node, record


@record
class Supply:
    """What a plan may know of the samples that were told before they were asked for."""

    reserve: Array  # (n,)
    free_rounds: Array  # () that the reserve served alone

    @staticmethod
    def none(seen: Moments) -> "Supply":
        return Supply(reserve=jnp.zeros_like(seen.count), free_rounds=jnp.int32(0))


class Schedule(Node):
    static = ("is_hosted", "is_watched")

    def __init__(
        self,
        n: int,
        costs: object,
        target_rounds: object,
        min_batch: object,
        is_hosted: bool,
        history: bool = False,
    ) -> None:
        self.costs = checks.as_per_arm("costs", 1.0 if costs is None else costs, checks.positive, n)
        self.target_rounds = _as_whole("target_rounds", target_rounds)
        self.min_batch = _as_whole("min_batch", min_batch)
        self.is_hosted = is_hosted  # rounds run from Python, so they may be short or refined
        self.is_watched = is_hosted or history  # every round's interval may be read

    def is_valid(self) -> Flag:
        valid: Flag = checks.positive(self.costs).all()
        for setting in (self.target_rounds, self.min_batch):
            valid &= setting is None or checks.positive(setting)
        return valid


def _as_whole(name: str, value: object) -> Array | None:
    if value is None:
        return None
    value = checks.as_scalar(name, value)
    checks.require(name, value, lambda x: (x >= 1) & (x % 1 == 0), "a whole number, at least 1")
    return value

"""Arms that the user has named, in the order that f sees."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from afe_jax._inputs import checks, keys


@jax.tree_util.register_static
class Names(tuple[Any, ...]):
    """A pytree with no leaves, so that a result that holds names still holds only arrays."""


class Arm(int):
    """An arm's position, which a message shows by its name."""

    name: Any

    def __format__(self, spec: str) -> str:
        return repr(self.name)


def arm_at(index: int, names: Names | None) -> int:
    if names is None:
        return index
    arm = Arm(index)
    arm.name = names[index]
    return arm


def as_arms(n: Any) -> tuple[int, np.ndarray | None]:
    """The number of arms, and their labels if `n` gives those."""
    if not isinstance(n, Collection) or isinstance(n, str) or not getattr(n, "ndim", 1):
        return checks.as_count("n", n), None
    labels = keys.as_keys(n)
    if isinstance(n, set | frozenset) or not 0 < np.unique(labels).size == len(labels):
        raise ValueError(
            "n must be the number of arms, or a list of their names with none repeated, in the "
            f"order that f sees, but got {n!r:.80}."
        )
    return len(labels), labels

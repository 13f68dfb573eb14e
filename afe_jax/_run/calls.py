"""The calls of a `Callback` that make up one round."""

import math
import os
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from afe_jax._inputs import labels
from afe_jax._inputs.frames import is_frame
from afe_jax.oracles.callback import Callback

_CALLS_PER_WORKER = 4  # so that no worker waits long for the last call
_CALLS_PER_CORE = 8  # for an executor that does not tell its size, and may be a cluster


class Call(NamedTuple):
    """A call that was made, whose samples the round has not yet taken."""

    arm: int
    size: int
    returned: Any = None
    job: Any = None  # the Future, or the like, of a call that an executor makes


def submit(oracle: Callback, arm: int, count: int) -> Call:
    name = oracle.name_of(arm)
    if oracle.executor is None:
        return Call(arm, count, oracle.sample(name, count))
    # Dask runs calls with equal arguments only once, and would hand back the same samples.
    job = oracle.executor.submit(_call, oracle.sample, name, count, uuid.uuid4().hex)
    return Call(arm, count, job=job)


def _call(sample: Callable[[Any, int], Any], arm: object, count: int, token: str) -> Any:
    return sample(arm, count)


def split(oracle: Callback, owed: np.ndarray) -> list[tuple[int, int]]:
    """(arm, count) for each call. With an executor they are of like size, and the largest first."""
    largest, due = oracle.max_batch, [(i, int(owed[i])) for i in np.flatnonzero(owed).tolist()]
    if oracle.executor is None:
        return [(arm, min(largest, left)) for arm, size in due for left in range(size, 0, -largest)]
    largest = max(min(largest, int(owed.sum()) // _calls_wanted(oracle.executor)), 1)
    calls = []
    for arm, size in due:
        parts = math.ceil(size / largest)
        calls += [(arm, (size + part) // parts) for part in range(parts)]
    return sorted(calls, key=lambda call: -call[1])


def _calls_wanted(executor: object) -> int:
    # The standard pools have only a private name for their size, which other libraries copy.
    for name in ("max_workers", "num_workers", "_max_workers"):
        if isinstance(workers := getattr(executor, name, None), int):
            return _CALLS_PER_WORKER * workers
    return max(256, _CALLS_PER_CORE * (os.cpu_count() or 1))


def by_arm(returned: object, counts: np.ndarray, names: np.ndarray | None) -> list[Call]:
    """What `sample(counts)` returned, as a call for each arm."""
    returned = labels.match_arm_numbers("What sample returned", returned, counts.size, names)
    if hasattr(returned, "__next__"):
        returned = list(returned)
    if is_frame(returned) or not hasattr(returned, "__len__") or len(returned) != counts.size:
        raise ValueError(
            f"With whole_round=True, sample(counts) must return a list with the samples of each of "
            f"the {counts.size} arms, but gave {returned!r:.80}."
        )
    pairs = enumerate(zip(counts.tolist(), returned, strict=True))
    return [Call(arm, count, samples) for arm, (count, samples) in pairs if count]

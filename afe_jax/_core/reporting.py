"""Turns a run's flat state into a `Result`, in the user's structures and units."""

from typing import Any

import jax.numpy as jnp

from afe_jax._core.arrays import Array
from afe_jax._core.doubts import Doubt, collect
from afe_jax._core.moments import Moments
from afe_jax._core.problem import Problem
from afe_jax._core.progress import Progress
from afe_jax.result import Diagnosis, History, Result, Status


def make_result(
    problem: Problem,
    progress: Progress,
    seen: Moments,
    doubts: Array,
    suspects: Array,
    history: History | None = None,
) -> Result:
    outputs, units, status = problem.f.outputs, problem.units, progress.status

    def interval(source: Progress | History) -> dict[str, Any]:
        fields = {"value": source.value, "low": source.low, "high": source.high}
        return {
            k: outputs.unflatten(x if units is None else x * units.value) for k, x in fields.items()
        }

    is_void = (status >= Status.NONFINITE.value) & (status != Status.BELOW_PRECISION.value)
    has_ties = progress.tied is not None and not problem.is_normal and progress.tied.any()
    doubts |= collect((is_void, Doubt.NO_INTERVAL), (has_ties, Doubt.TIES))
    means = jnp.where(seen.counts > 0, seen.mean, jnp.nan)
    return Result(
        **interval(progress),
        decision=outputs.unflatten(progress.decision),
        pulls=seen.count.astype(int),
        rounds=progress.rounds,
        status=status,
        certified=doubts == 0,
        history=history and History(pulls=history.pulls, **interval(history)),
        means=problem.sample.unflatten(means if units is None else means * units.sample),
        diagnosis=Diagnosis(doubts=doubts, suspects=suspects, forecast=progress.forecast),
    )

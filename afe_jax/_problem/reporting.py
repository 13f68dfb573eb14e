"""Turns a run's flat state into a `Result`, in the user's structures and units."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from afe_jax._caveats import Caveat, collect
from afe_jax._numerics.arrays import Array, Flag
from afe_jax._numerics.moments import Moments
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import Progress
from afe_jax.result import METHOD_SHIFT, METHODS, OPEN_END_SHIFT, Diagnosis, History, Result, Status


def make_result(
    problem: Problem,
    progress: Progress,
    seen: Moments,
    caveats: Array,
    suspects: Array,
    history: History | None = None,
    method: str = "baseline",
    has_goal: Flag = False,
    approximate: Array | None = None,
    unused_ends: Any = (False, False),
) -> Result:
    outputs, units, status = problem.f.outputs, problem.units, progress.status

    def interval(source: Progress | History) -> dict[str, Any]:
        fields = {"value": source.value, "low": source.low, "high": source.high}
        return {k: outputs.unflatten(units.as_value(x)) for k, x in fields.items()}

    is_void = (status >= Status.NONFINITE.value) & (status != Status.BELOW_PRECISION.value)
    # The normal approximation has no model for ties to refute.
    has_ties = progress.tied is not None and problem.guarantee == "proved" and progress.tied.any()
    caveats |= collect((is_void, Caveat.NO_INTERVAL), (has_ties, Caveat.TIES))
    means = jnp.where(seen.counts > 0, seen.mean, jnp.nan)
    forecast = jnp.where(jnp.isinf(progress.forecast), jnp.nan, progress.forecast)
    forecast = jnp.where(has_goal, forecast, jnp.inf)
    open_ends = int(unused_ends[0] + 2 * unused_ends[1]) << OPEN_END_SHIFT
    return Result(
        **interval(progress),
        decision=outputs.unflatten(progress.decision),
        pulls=seen.count.astype(int),
        rounds=progress.rounds,
        status=status,
        certified=caveats == 0,
        history=history and History(pulls=history.pulls, **interval(history)),
        means=problem.sample.unflatten(units.as_samples(means)),
        diagnosis=Diagnosis(
            doubts=caveats | (METHODS.index(method) << METHOD_SHIFT | open_ends),
            suspects=suspects,
            forecast=forecast,
            approximate=jnp.full(2, jnp.nan) if approximate is None else approximate,
        ),
    )


def with_caveats(result: Result, caveats: Caveat) -> Result:
    """With those that were found outside compiled code."""
    if not caveats or result.diagnosis is None:
        return result
    result = with_diagnosis(result, doubts=result.diagnosis.doubts | int(caveats))
    return replace(result, certified=jnp.bool_(False))


def with_diagnosis(result: Result, **fields: Any) -> Result:
    assert result.diagnosis is not None
    return replace(result, diagnosis=replace(result.diagnosis, **fields))

"""Reads an oracle's batch into flat form, and checks it against the noise model."""

import jax.numpy as jnp

from afe_jax._inputs.layout import Layout
from afe_jax._inputs.units import SQUARABLE
from afe_jax._numerics.arrays import Array, along, any_value
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.sums import sums
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import first_status
from afe_jax.noise.base import excludes
from afe_jax.oracles.base import Batch
from afe_jax.result import Status


def read_batch(problem: Problem, counts: Array, batch: Batch) -> tuple[Moments, tuple[Array, ...]]:
    """An oracle's batch in flat form, and its extremes, less the arms that it was not asked for."""
    sample, arms = problem.sample, (problem.n,)

    def flat(name: str, tree: object) -> Array:
        if Layout.of(tree, leading=1) != sample:
            raise TypeError(f"A Batch's {name} must have {sample.describe(arms)}.")
        return asked(sample.flatten(tree, arms))

    def asked(values: Array) -> Array:
        return jnp.where(along(counts, values) > 0, values, 0.0).astype(float)

    squares = None
    if problem.noise.needs_squares:
        if batch.sum_squares is None:
            raise TypeError(
                "This noise model needs the samples' spread, so the oracle's Batch needs "
                "sum_squares: each arm's sum of (sample - mean)**2."
            )
        if getattr(batch.sum_squares, "shape", None) == problem.shape + sample.shape:
            squares = asked(batch.sum_squares)
        elif sample.is_scalar:
            squares = asked(jnp.broadcast_to(batch.sum_squares, arms))
        else:  # without the products, assume the worst: C ≤ d·diag(C)
            each = sample.size * flat("sum_squares", batch.sum_squares)
            squares = each[:, :, None] * jnp.eye(sample.size)[None]
    ends = [end for end in (batch.minimum, batch.maximum) if end is not None]
    extremes = tuple(flat("minimum and maximum", end) for end in ends)
    mean, both = flat("mean", batch.mean), extremes if len(extremes) == 2 else None
    return Moments(count=counts, mean=mean, sum_squares=squares, extremes=both), extremes


def find_fault(problem: Problem, batch: Moments, extremes: tuple[Array, ...]) -> Array:
    finite, limits = jnp.isfinite(batch.mean), problem.noise.limits()
    outside = jnp.zeros(problem.shape, bool)
    if batch.sum_squares is not None:
        finite &= jnp.isfinite(batch.squares)
        if limits is None:  # squares that underflow would pass for a lack of noise
            is_tiny = (batch.mean != 0) & (jnp.abs(batch.mean) < 1 / SQUARABLE)
            finite &= ~(is_tiny & (batch.counts > 1) & (batch.squares < SQUARABLE**-2))
    if limits is not None:
        for sample in (batch.mean, *extremes):
            outside |= excludes(limits, sample) & (batch.counts > 0)
    nonfinite, out_of_range = sums(any_value(~finite), any_value(outside))
    return first_status((nonfinite > 0, Status.NONFINITE), (out_of_range > 0, Status.OUT_OF_RANGE))

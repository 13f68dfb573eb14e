"""Takes in a batch, and narrows each output's interval."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from afe_jax._core.arrays import Array, Flag
from afe_jax._core.moments import Moments
from afe_jax._core.objective import Objective
from afe_jax._core.problem import Problem
from afe_jax._core.progress import Progress, first_status
from afe_jax.anytime import boundary as boundaries
from afe_jax.anytime import confidence, normal
from afe_jax.anytime import martingale as martingales
from afe_jax.anytime.split import form_interval
from afe_jax.anytime.state import Boundary, Martingale, Split, State, Supply
from afe_jax.result import Status


def start(problem: Problem, valid: Flag, is_hosted: bool, kept_for: str | None) -> State:
    seen, zeros, zero = problem.no_samples(), jnp.zeros(problem.shape), jnp.float64(0)
    affine = problem.f.structure.affine

    def of_output(f: Objective) -> tuple[Martingale, Boundary, Split, Array]:
        value, gradient = f.value_and_gradient(zeros) if affine else (zero, zeros)
        split = Split(
            gradient=gradient,
            slope=gradient,
            gradient_variance=zeros if problem.is_normal and not affine else None,
            estimate=zero + jnp.nan,
            remainder=zero if affine else zero + jnp.inf,
            contribution=seen.count + 1 / problem.n,
            rounding=zero,
            least_rounding=zero,
            is_coarse=jnp.bool_(False),
            hints=None if affine or problem.is_normal else problem.bounds.start_hints(f),
        )
        martingale = martingales.start(problem, seen, is_hosted)
        is_finite = jnp.isfinite(gradient + value).all()
        return martingale, boundaries.start(problem, kept_for), split, is_finite

    martingale, boundary, split, is_finite = problem.f.per_output(of_output)
    progress = Progress.start(problem, seen, valid)
    status = first_status((valid & ~is_finite.all(), Status.NONFINITE), (True, progress.status))
    return State(
        progress=replace(progress, status=status),
        seen=seen,
        pooled=problem.sampling.start(seen),
        evidence=problem.noise.start(seen),
        anchor=confidence.find_anchor(problem, seen),
        supply=Supply(reserve=seen.count, free_rounds=jnp.int32(0)) if is_hosted else None,
        martingale=martingale,
        boundary=boundary,
        split=split,
        bet=jnp.zeros(problem.f.outputs.shape),
    )


def update(problem: Problem, before: State, batch: Moments, finish: Array) -> State:
    """`finish` is about the greatest half-width at which each output's interval may be read."""
    state, box, region = observe(problem, before, batch), None, None
    if boundaries.needs_region(problem):
        box = confidence.find_box(problem, state, confidence.region_delta(problem))
        region = confidence.find_region(problem, state, box, confidence.region_delta(problem))
    draws = problem.is_normal and not problem.f.structure.affine
    errors = normal.draw_errors(problem, state) if draws else None

    def of_output(f: Objective, own: dict[str, Any], finish: Array) -> tuple[Any, ...]:
        martingale, boundary = martingales.accumulate(
            problem, replace(before, **own), batch, state, box
        )
        now = replace(state, martingale=martingale, boundary=boundary, split=own["split"])
        return martingale, boundary, *form_interval(problem, f, now, region, errors, finish)

    own = {name: getattr(before, name) for name in ("martingale", "boundary", "split", "bet")}
    martingale, boundary, split, low, high = problem.f.per_output(of_output, own, finish)
    progress = _narrow(problem, state.progress, low, high, split.estimate)
    return replace(state, progress=progress, martingale=martingale, boundary=boundary, split=split)


def observe(problem: Problem, state: State, batch: Moments) -> State:
    """Add the batch to the statistics that all outputs share."""
    seen, estimate = state.seen.merge(batch), martingales.batch_estimate(problem, state, batch)
    return replace(
        state,
        seen=seen,
        pooled=problem.sampling.observe(state.pooled, state.seen, batch, estimate),
        evidence=problem.noise.observe(state.evidence, batch, state.anchor),
        anchor=confidence.find_anchor(problem, seen),
    )


def _narrow(problem: Problem, before: Progress, low: Array, high: Array, value: Array) -> Progress:
    """Intersect with the earlier intervals, unless they are in doubt: one miss would stay."""
    known = (low <= high) & (low < jnp.inf) & (high > -jnp.inf)
    low, high = jnp.where(known, low, -jnp.inf), jnp.where(known, high, jnp.inf)
    is_sure = problem.f.structure.affine or (problem.encloses and problem.is_as_assumed)
    if is_sure and not problem.is_normal:
        overlap = (low <= before.high) & (high >= before.low)
        low = jnp.where(overlap, jnp.maximum(low, before.low), low)
        high = jnp.where(overlap, jnp.minimum(high, before.high), high)
    value = jnp.where(jnp.isnan(value), (low + high) / 2, jnp.clip(value, low, high))
    return replace(before, rounds=before.rounds + 1, value=value, low=low, high=high)

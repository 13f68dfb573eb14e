"""Takes in a batch, and narrows each output's interval."""

from dataclasses import replace

import chex
import jax.numpy as jnp

from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array, Flag, any_value
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.sums import total
from afe_jax._problem.guess import imagined
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import Progress, first_status
from afe_jax._problem.schedule import Supply
from afe_jax.anytime import boundary as boundaries
from afe_jax.anytime import confidence
from afe_jax.anytime import martingale as martingales
from afe_jax.anytime.guarantee import Guarantee
from afe_jax.anytime.split import form_interval
from afe_jax.anytime.state import Martingale, Split, State, per_output
from afe_jax.result import Status

_SAMPLES_TO_FIND_A_GRADIENT = 1000  # of an arm, as early means may stray where f has none


def start(guarantee: Guarantee, valid: Flag, is_hosted: bool, ladder: str | None) -> State:
    problem, box_share = guarantee.problem, guarantee.box_share * is_hosted
    seen, zeros, zero = problem.no_samples(), jnp.zeros(problem.shape), jnp.float64(0)
    arrears = seen.count if is_hosted else None
    state = State(
        progress=Progress.start(problem, seen, valid),
        seen=seen,
        pooled=problem.sampling.start(seen),
        evidence=problem.noise.start(seen),
        anchor=confidence.find_anchor(problem, seen),
        supply=Supply(reserve=seen.count, free_rounds=jnp.int32(0)) if is_hosted else None,
        box_delta=box_share * problem.delta if box_share else None,
        martingale=Martingale(weight=zero, slope=zeros, gain=zero, penalty=zero, arrears=arrears),
        boundary=boundaries.start(guarantee.level - jnp.log1p(-box_share), ladder),
        split=Split(
            gradient=zeros,
            slope=zeros,
            estimate=zero + jnp.nan,
            remainder=zero if problem.f.structure.affine else zero + jnp.inf,
            contribution=seen.count + 1 / problem.n,
            rounding=zero,
            least_rounding=zero,
            is_coarse=jnp.bool_(False),
        ),
        bet=zero,
    )

    def of_output(f: Objective) -> tuple[dict[str, chex.ArrayTree], Array, Array]:
        value, gradient = f.value_and_gradient(zeros) if f.structure.affine else (zero, zeros)
        own = replace(state, split=replace(state.split, gradient=gradient, slope=gradient))
        is_finite = jnp.isfinite(gradient + value).all()
        return guarantee.start(f, own).output_fields(), value, is_finite

    fields, value, is_finite = problem.f.per_output(of_output)
    is_nonfinite = valid & ~is_finite.all()
    value = jnp.where(is_nonfinite, value, jnp.nan)  # so that the message can name the outputs
    status = first_status((is_nonfinite, Status.NONFINITE), (True, state.progress.status))
    return replace(state, progress=replace(state.progress, status=status, value=value), **fields)


def update(guarantee: Guarantee, before: State, batch: Moments, finish: Array) -> State:
    """`finish` is about the greatest half-width at which each output's interval may be read."""
    problem = guarantee.problem
    chex.assert_shape([batch.mean, before.anchor], problem.shape)
    chex.assert_shape([before.bet, before.martingale.weight], problem.f.outputs.shape)
    after = observe(problem, before, batch)

    def of_output(f: Objective, own: State, finish: Array) -> tuple[chex.ArrayTree, ...]:
        martingale, step = martingales.accumulate(problem, guarantee.cap, own, batch, after.anchor)
        now = replace(after, **own.output_fields())
        now = guarantee.charge(own, replace(now, martingale=martingale), step)
        split, *interval = form_interval(guarantee, f, now, finish)
        return replace(now, split=split).output_fields(), *interval

    fields, low, high, is_exact = per_output(problem.f, of_output, before, finish)
    progress = _narrow(guarantee, after.progress, low, high, fields["split"].estimate, is_exact)
    if not problem.f.structure.ratio:
        lacks_gradient = per_output(problem.f, _lacks_gradient, replace(after, **fields)).any()
        is_lost = jnp.logical_and(lacks_gradient, ~progress.has_ends(guarantee.unused))
        progress = progress.voided_if(is_lost, Status.NONFINITE)
    return replace(after, progress=progress, **fields)


def with_guess(guarantee: Guarantee, state: State) -> State:
    """Take the first anchor, slope and forecast from imagined samples. Any would be valid."""
    batch, finish = imagined(guarantee.problem), jnp.full_like(state.bet, jnp.inf)
    asked = replace(state, progress=replace(state.progress, request=batch.count))
    after = update(guarantee, asked, batch, finish)
    names = "gradient", "slope", "estimate", "remainder", "contribution"
    split = replace(state.split, **{name: getattr(after.split, name) for name in names})
    return replace(state, anchor=after.anchor, split=split)


def observe(problem: Problem, state: State, batch: Moments) -> State:
    """Add the batch to the statistics that all outputs share."""
    seen, estimate = state.seen.merge(batch), martingales.batch_estimate(problem, state, batch)
    pulls, planned = state.seen.count, martingales.planned(state, batch)
    return replace(
        state,
        seen=seen,
        pooled=problem.sampling.observe(state.pooled, pulls, planned, batch.count, estimate),
        evidence=problem.noise.observe(state.evidence, batch, state.anchor),
        anchor=confidence.find_anchor(problem, seen),
    )


def _lacks_gradient(f: Objective, state: State) -> Array:
    """Whether f has a value but its gradient is NaN, as that of sqrt(0·μ) is at any μ."""
    is_lost = jnp.isnan(state.split.gradient) & (state.seen.counts >= _SAMPLES_TO_FIND_A_GRADIENT)
    return (total(any_value(is_lost)) > 0) & jnp.isfinite(f(state.anchor))


def _narrow(
    guarantee: Guarantee, before: Progress, low: Array, high: Array, value: Array, is_exact: Array
) -> Progress:
    """Intersect with the earlier intervals, unless they are in doubt: one miss would stay.

    An output whose rows have all been seen needs none of them.
    """
    is_empty = (low > high) & jnp.isfinite(low - high)
    known = (low <= high) & (low < jnp.inf) & (high > -jnp.inf)
    low, high = jnp.where(known, low, -jnp.inf), jnp.where(known, high, jnp.inf)
    if guarantee.keeps_earlier_intervals:
        low = jnp.where(is_exact, low, jnp.maximum(low, before.low))
        high = jnp.where(is_exact, high, jnp.minimum(high, before.high))
    inside = jnp.where(jnp.isnan(value), (low + high) / 2, jnp.clip(value, low, high))
    after = replace(before, rounds=before.rounds + 1, value=inside, low=low, high=high)
    if not guarantee.keeps_earlier_intervals:
        return after
    is_refuted = ((is_empty & ~is_exact) | (low > high)).any()
    after = replace(after, value=jnp.where(is_refuted, value, inside))
    return after.voided_if(is_refuted, Status.REFUTED)

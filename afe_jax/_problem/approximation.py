"""What an approximate guarantee would have given, to advise a user whose proof is far wider."""

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, over_values, quadratic_form, times
from afe_jax._numerics.sums import sums
from afe_jax._problem.algorithm import Algorithm, State
from afe_jax.noise import Categorical

_WIDTH = 1.1  # of an approximate interval, over that of a sampler that knew f's slope and the noise
_TOO_WIDE = 2


def half_widths(method: Algorithm, state: State, gradient: Array) -> Array | None:
    """(2,): the bootstrap's and the normal guarantee's, on as many samples.

    Only the better one is given, and only if the interval is over twice as wide. The other is NaN.
    """
    problem, progress, seen = method.problem, state.progress, state.seen
    if not method.has_approximations or problem.guarantee != "proved" or problem.prior is not None:
        return None
    side = method.side
    slope = gradient.reshape(-1, *problem.shape)[0]  # the first output stands for the others
    size = jnp.square(problem.noise.magnitude()) + 0 * slope
    are_classes: Array | bool = False
    if (limits := problem.noise.limits()) is not None:
        # With one sample imagined, as a run of equal ones proves little.
        most = (seen.mean - limits[0]) * (limits[1] - seen.mean)
        imagined, size = size / 4 / (seen.counts + 1), most
        passes = seen.counts * (seen.mean - limits[0]) / (limits[1] - limits[0] + 1e-300)
        are_classes = jnp.abs(passes - jnp.round(passes)) < 1e-3
        if seen.sum_squares is not None:
            are_classes &= seen.squares >= (1 - 1e-6) * seen.counts * most
        are_classes &= problem.sample.is_scalar or isinstance(problem.noise, Categorical)
    variance = over_values(times(slope**2, size))
    if seen.sum_squares is not None:
        variance = quadratic_form(seen.products, slope) / jnp.maximum(seen.count, 1)
    if limits is not None:
        variance += over_values(times(slope**2, imagined))
    variance *= problem.sampling.unseen_share(seen.count)
    others = over_values(1.0 - are_classes + 0 * size)
    spread, drawn, others = sums(jnp.sqrt(variance), seen.count, others)

    # This is the normal quantile to within 5%, up to a δ of 0.1, and compiles to far less.
    level = -2 * jnp.log(problem.delta / (problem.f.outputs.size * (1 + (side == "both"))))
    half_width = _WIDTH * jnp.sqrt(jnp.maximum(level - jnp.log(6.3 * level), 1) / drawn) * spread
    low, value, high = (jnp.ravel(x)[0] for x in (progress.low, progress.value, progress.high))
    width = {"both": high - low, "lower": 2 * (value - low), "upper": 2 * (high - value)}[side]
    is_wide = ~(width <= 2 * _TOO_WIDE * half_width) & (half_width > 0) & ~progress.decision.all()
    is_advised = is_wide & jnp.stack([others == 0, others > 0])
    return jnp.where(is_advised, problem.units.as_value(half_width), jnp.nan)

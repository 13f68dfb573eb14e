"""The candidates: tables of chances along f's steepest way down from the data, and up.

Distances are in the coordinates 2√(count·chance), where every error is about a unit normal. This is
the least favourable family of Efron, "Better bootstrap confidence intervals" (1987).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._numerics.arrays import Array
from afe_jax._numerics.samplers.streams import to_uniform, word
from afe_jax.bootstrap import tuning
from afe_jax.bootstrap.tables import centered, normalized

Function = Callable[[Array], Array]  # one output of f, from a table of chances
SIDES = np.array([-1.0, 1.0])


class Path(NamedTuple):
    points: Array  # (P, k, n) from the lowest candidate to the highest
    values: Array  # (P,) f at each
    extremes: (
        Array  # (2,) where f settles beyond each end, rounded outward; infinite if it does not
    )


class _Walker(NamedTuple):
    chances: Array  # (k, n)
    heading: Array  # (k, n) a running sum of the slopes,
    energy: Array  # (k, n) and of their squares
    points: jax.Array  # (steps + 1, k, n)


def step_sizes(shape: tuple[int, ...]) -> np.ndarray:
    """Of each half of a path. It goes past the truth, which is about √(free chances) away."""
    length = max(tuning.LEAST_LENGTH, 6 + 1.5 * np.sqrt((shape[0] - 1) * shape[1]))
    steps = round(np.sqrt(length * tuning.LEAST_LENGTH) / tuning.FIRST_STEP)
    return np.linspace(tuning.FIRST_STEP, 2 * length / steps - tuning.FIRST_STEP, steps)


def walk(f: Function, start: Array, counts: Array) -> Path:
    """The path through `start`, for arms with these `counts`, as a row.

    Fixed steps circle an extreme of f and never arrive. So each half goes on past its last point
    with ever shorter steps, scaled in each coordinate as Adam's are, to see where f settles.
    """
    error = 0.5 / jnp.sqrt(jnp.maximum(counts, 0.25))  # of √chance
    steps = step_sizes(start.shape)
    settling = 2 * tuning.FIRST_STEP * tuning.SETTLING ** np.arange(tuning.SETTLING_STEPS)
    entries = np.arange(start.size, dtype=np.uint64).reshape(start.shape)

    def step(side: Array, walker: _Walker, index: Array, size: Array) -> tuple[_Walker, Array]:
        root, is_settling = jnp.sqrt(walker.chances), index >= len(steps)
        least = jnp.where(is_settling, 1e-20, 2 * error * tuning.LEAST_EVENTS**0.5)
        # Where f is flat, as beyond a clip, look around at random until there is a slope to follow.
        is_lost = (index > 0) & ~walker.heading.any()
        turn = tuning.PROBE * (2 * to_uniform(word(index.astype(np.uint64), entries)) - 1)
        here = jnp.where(is_lost, _moved(root, turn * error, 0), walker.chances)
        value, slope = jax.value_and_grad(f)(here)
        # A chance at its floor stands for 0, which may be the truth, if f is defined there.
        at_floor = root < 2 * least
        exact = f(normalized(walker.chances * ~at_floor))
        slope = side * root * centered(slope, walker.chances) * error
        slope = _unit(jnp.where(at_floor & (slope < 0), 0, slope))
        heading = tuning.MOMENTUM * walker.heading + slope
        energy = tuning.ENERGY_DECAY * walker.energy + slope**2
        move = jnp.where(is_settling, heading / jnp.sqrt(energy + 1e-300), _unit(heading))
        chances = _moved(root, size * error * move.clip(-1, 1), jnp.minimum(least, root))
        points = walker.points.at[index + 1].set(chances, mode="drop")
        return _Walker(chances, heading, energy, points), jnp.where(jnp.isnan(exact), value, exact)

    def half(side: Array) -> tuple[Array, Array]:
        first = _Walker(start, 0 * start, 0 * start, jnp.repeat(start[None], len(steps) + 1, 0))
        sizes = np.concatenate([steps, settling])
        last, values = jax.lax.scan(
            lambda walker, x: step(side, walker, *x), first, (np.arange(len(sizes)), sizes)
        )
        return last.points, side * values

    points, rises = jax.vmap(half)(SIDES)
    on_path, beyond = rises[:, : len(steps) + 1], rises[:, len(steps) :]
    values = jnp.concatenate([-on_path[0, :0:-1], on_path[1]])
    finite = jnp.where(jnp.isfinite(values), values, jnp.nan)
    beyond = jnp.where(jnp.isnan(beyond[:, :1]), jnp.inf, beyond)  # f is undefined at the end
    best, doubt = jnp.nanmax(beyond, axis=1), jnp.ptp(beyond[:, -len(settling) // 10 :], axis=1)
    span = jnp.nanmax(finite) - jnp.nanmin(finite)
    # At an extreme the steps overshoot, so f falls now and then. If it never does, there is more.
    only_rises = (jnp.diff(beyond[:, 30:50]) > 0).all(axis=1)
    goes_on = only_rises & (best - jnp.nanmax(on_path, axis=1) > tuning.SETTLED * span)
    extremes = SIDES * jnp.where(goes_on, jnp.inf, best + jnp.nan_to_num(doubt))
    return Path(jnp.concatenate([points[0, :0:-1], points[1]]), values, extremes)


def _moved(root: Array, move: Array, least: Array | float) -> Array:
    """A chance nears 0 by factors, so that an f that is steep there does not leap."""
    return normalized(jnp.maximum(root + move, jnp.maximum(root / 4, least)) ** 2)


def _unit(x: Array) -> Array:
    return x * jax.lax.rsqrt(jnp.sum(x**2) + 1e-300)

"""Recognises the f that a study was saved with, by its values and gradients at a few points."""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._inputs.objective import Objective
from afe_jax._jaxpr.compiling import jit_briefly
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.samplers.streams import salted
from afe_jax._problem.problem import Problem

_PROBES = 6


def take(problem: Problem, anchor: Array | None) -> dict[str, Array]:
    """At the current means, near them, and all over the range; or with no means, in brief."""
    if anchor is None:
        return dict(zip(("probe.values", "probe.slopes"), _in_brief(problem)[:2], strict=True))
    anchor = np.asarray(anchor).ravel()
    spots = np.random.default_rng(salted(0)).uniform(0.05, 0.95, (_PROBES - 1, anchor.size))
    if (limits := problem.noise.limits()) is not None:
        low, high = (np.ravel(end) for end in limits)
        far = low + spots * (high - low)
    else:
        far = (spots - 0.5 * (np.arange(_PROBES - 1) % 2)[:, None]) * (1 + 2 * np.abs(anchor))
    far[0] = anchor + 0.01 * (far[0] - anchor)
    points = np.vstack([anchor, far])
    values, gradients = _evaluate(problem.f, points)
    return {"probe.points": points, "probe.values": values, "probe.gradients": gradients}


def compare(path: object, problem: Problem, arrays: dict[str, np.ndarray]) -> None:
    # Another machine or JAX release rounds differently.
    slack, values = 500 * problem.f.precision, arrays["probe.values"]
    if "probe.slopes" in arrays:
        new_values, new_slopes, size = _in_brief(problem)
        slopes, rtol = arrays["probe.slopes"], 0.0
        value_slack = slope_slack = np.nan_to_num(max(1e-10, slack) * (size + np.abs(new_values)))
    else:
        points, slopes = arrays["probe.points"], arrays["probe.gradients"]
        new_values, new_slopes = _evaluate(problem.f, points)
        sizes = np.abs(np.nan_to_num(slopes, posinf=0, neginf=0))
        value_slack = slack * np.einsum("p...i,pi->p...", sizes, np.abs(points))
        slope_slack, rtol = slack * sizes.max(axis=-1, keepdims=True), max(1e-9, slack / 50)
    with as_mismatch(path):
        for new, old, atol in (new_values, values, value_slack), (new_slopes, slopes, slope_slack):
            if not np.isclose(new, old, rtol, atol, equal_nan=True).all():
                raise ValueError("Its values or gradients differ.")


@contextlib.contextmanager
def as_mismatch(path: object) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, IndexError, KeyError) as error:
        raise ValueError(
            f"f does not match the function that {path} was saved with. Give the same f and args, "
            "as the samples so far were chosen and weighted for them."
        ) from error


@jit_briefly
def _evaluate(f: Objective, points: Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda y: f.per_output(lambda one: one.value_and_gradient(y)), points)


@jit_briefly
def _in_brief(problem: Problem) -> tuple[Array, Array, Array]:
    """f at points that need not be saved, its slope in one direction there, and its steepness."""
    low, high = (jnp.ravel(end) for end in problem.noise.limits() or ())
    places = jnp.arange(1, low.size + 1)

    def at(step: Array) -> tuple[Array, Array, Array]:
        # These are whole numbers, which every machine rounds alike.
        spot = (places * step % 1009 + 0.5) / 1009
        point, direction = low + spot * (high - low), (places * step % 997 + 1) / 997 * (high - low)
        values, slopes = problem.f.per_output(lambda one: one.value_and_gradient(point))
        return values, slopes @ direction, jnp.abs(slopes) @ (high - low)

    return jax.lax.map(at, jnp.array([389, 617, 733]))

"""Convolutions, scatters that combine elements, and the largest few, in terms of plainer steps."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from afe_jax._jaxpr.steps import Step
from afe_jax.bounds.interval.errors import UnsupportedPrimitiveError
from afe_jax.bounds.interval.rules.table import Formula, rewrite

# How each scatter reduces, and the element that changes nothing.
SCATTERS: dict[str, tuple[Callable[..., Array], float]] = {
    "scatter-max": (jnp.max, -math.inf),
    "scatter-min": (jnp.min, math.inf),
    "scatter-mul": (jnp.prod, 1.0),
    "scatter-sub": (jnp.sum, 0.0),
}


def _numbered(x: Array) -> Array:
    """Each element's place, from 1. Wherever a linear map moves these, 0 means none."""
    return jnp.arange(1.0, x.size + 1).reshape(x.shape)


@rewrite(*SCATTERS)
def _combining_scatter(step: Step, *varying: bool) -> Formula:
    name, params = step.name, step.params
    if varying[1]:
        raise UnsupportedPrimitiveError(name, "at indices that depend on mu")
    if step.dtype != jnp.float64:
        raise UnsupportedPrimitiveError(name, f"in {step.dtype}")
    reduction, neutral = SCATTERS[name]

    def scatter(target: Array, indices: Array, updates: Array) -> Array:
        def added(updates: Array) -> Array:
            zeros, numbers = jnp.zeros(target.shape), params["dimension_numbers"]
            return lax.scatter_add(zeros, indices, updates, numbers, mode=params["mode"])

        (places,) = jax.vjp(added, jnp.zeros(updates.shape))[1](_numbered(target))
        lands = _numbered(target).reshape(-1, 1) == places.reshape(1, -1)
        updates = -updates if name == "scatter-sub" else updates
        terms = [target.reshape(-1, 1), jnp.where(lands, updates.reshape(1, -1), neutral)]
        return reduction(jnp.concatenate(terms, 1), axis=1).reshape(target.shape)

    return scatter


@rewrite("conv_general_dilated")
def _convolution(step: Step, *_: bool) -> Formula:
    """Gather the window of each output, and multiply it by the kernel."""
    params = step.params
    if params["batch_group_count"] != 1:
        raise UnsupportedPrimitiveError(step.name, "with groups of a batch")
    (signal_axes, kernel_axes, result_axes) = params["dimension_numbers"]
    groups = params["feature_group_count"]

    def convolve(signal: Array, kernel: Array) -> Array:
        signal, kernel = signal.transpose(signal_axes), kernel.transpose(kernel_axes)
        places = lax.conv_general_dilated_patches(
            _numbered(signal),
            kernel.shape[2:],
            precision=lax.Precision.HIGHEST,
            **{k: params[k] for k in ("window_strides", "padding", "lhs_dilation", "rhs_dilation")},
        )
        windows = jnp.pad(signal.ravel(), (1, 0))[jnp.round(places).astype(int)]
        (batch, _, *space), features = places.shape, len(kernel)
        result = jnp.einsum(
            "bgwp,gow->bgop",
            windows.reshape(batch, groups, -1, math.prod(space)),
            kernel.reshape(groups, features // groups, -1),
        )
        result = result.reshape(batch, features, *space)
        return jnp.moveaxis(result, range(result.ndim), result_axes)

    return convolve


@rewrite("top_k")
def _top_k(step: Step, _: bool) -> Formula:
    count, axis = step.params["k"], step.params.get("axis", -1)

    def top(x: Array) -> tuple[Array, Array]:
        x = jnp.moveaxis(x, axis, -1)
        pairs = (*x.shape, x.shape[-1])
        own, other = (lax.broadcasted_iota(int, pairs, x.ndim - 1 + i) for i in range(2))
        beaten = jnp.where(
            other < own,
            x[..., None, :] >= x[..., None],
            (other > own) & (x[..., None, :] > x[..., None]),
        )
        places = jnp.where(beaten.sum(-1, keepdims=True) == other, own, 0).sum(-2)
        results = -jnp.sort(-x), places.astype(step.out_types[1].dtype)
        values, places = (jnp.moveaxis(result[..., :count], -1, axis) for result in results)
        return values, places

    return top

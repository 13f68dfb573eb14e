"""What an output's dtype implies, given that all intervals are held in float64."""

import jax.numpy as jnp
import numpy as np

from afe_jax._jaxpr.steps import Step
from afe_jax.bounds.interval.arithmetic import Range, defined_where
from afe_jax.bounds.interval.errors import UnsupportedPrimitiveError

# Rules that are right in any float precision. The others allow only for float64's rounding.
ANY_PRECISION = {"convert_element_type", "select_n", "broadcast_in_dim", "reshape", "squeeze"}


def is_discrete(dtype: np.dtype) -> bool:
    return dtype == jnp.bool_ or jnp.issubdtype(dtype, jnp.integer)


def check_types(step: Step) -> None:
    name = step.name
    # The walker runs every branch of a cond, and a scan's body twice, which would repeat writes.
    if step.uses_ref:
        raise UnsupportedPrimitiveError(name, "on a mutable array")
    if name in ("cond", "scan"):  # Their bodies are checked when they are walked.
        return
    for dtype in (aval.dtype for aval in step.out_types):
        exact = name in ANY_PRECISION and jnp.issubdtype(dtype, jnp.floating)
        if not (dtype == jnp.float64 or is_discrete(dtype) or exact):
            raise UnsupportedPrimitiveError(name, f"in {dtype}")
    if name in ("dot_general", "conv_general_dilated") and not _multiplies_in_float64(step):
        raise UnsupportedPrimitiveError(name, f"in {step.working_dtype}")


def _multiplies_in_float64(step: Step) -> bool:
    """Or in integers. A narrower operand is widened exactly, unless an algorithm is named."""
    is_named = hasattr(step.params["precision"], "accumulation_type")
    widens = not is_named and any(aval.dtype == jnp.float64 for aval in step.in_types)
    dtype = step.working_dtype
    return dtype is None or (step.dtype == jnp.float64 and (dtype == jnp.float64 or widens))


def fit_dtype(x: Range, dtype: np.dtype) -> Range:
    """Round an integer's range inward. If it may wrap around, nothing is known of it."""
    if not jnp.issubdtype(dtype, jnp.integer):
        return x
    lo, hi, limits = jnp.ceil(x.lo), jnp.floor(x.hi), jnp.iinfo(dtype)
    fits = (lo >= float(limits.min)) & (hi < float(limits.max + 1))
    return defined_where(fits, Range(lo, hi))

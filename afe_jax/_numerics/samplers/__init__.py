"""Exact samplers that stay on the device, and are several times faster on CPU than JAX's own."""

from afe_jax._numerics.samplers.counts import binomial, multinomial
from afe_jax._numerics.samplers.gaussian import chisquare, normal
from afe_jax._numerics.samplers.streams import fold_in, nth_uniform

__all__ = ["binomial", "chisquare", "fold_in", "multinomial", "normal", "nth_uniform"]

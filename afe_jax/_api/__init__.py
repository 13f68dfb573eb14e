"""The library's entry points."""

from afe_jax._api.estimating import estimate, threshold

__all__ = ["estimate", "threshold"]

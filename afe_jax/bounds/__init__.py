"""Ranges of f's gradient over a confidence box."""

from afe_jax.bounds.base import Bounds
from afe_jax.bounds.interval.api import Interval
from afe_jax.bounds.lipschitz import Lipschitz
from afe_jax.bounds.projected_gradient import ProjectedGradient

__all__ = ["Bounds", "Interval", "Lipschitz", "ProjectedGradient"]

"""What is assumed of one sample. A parameter is one number, or broadcasts against μ."""

from afe_jax.noise.base import Noise
from afe_jax.noise.bounded import Bounded
from afe_jax.noise.categorical import Categorical
from afe_jax.noise.finite_variance import FiniteVariance
from afe_jax.noise.sub_gaussian import SubGaussian
from afe_jax.noise.unknown import Unknown
from afe_jax.noise.unknown_gaussian import UnknownGaussian

__all__ = [
    "Bounded",
    "Categorical",
    "FiniteVariance",
    "Noise",
    "SubGaussian",
    "Unknown",
    "UnknownGaussian",
]

"""Where samples come from."""

from afe_jax.oracles.base import Batch, Oracle
from afe_jax.oracles.bernoulli import Bernoulli
from afe_jax.oracles.callback import Callback
from afe_jax.oracles.categorical import Categorical
from afe_jax.oracles.gaussian import Gaussian
from afe_jax.oracles.items import Items
from afe_jax.oracles.matmul import MatMul
from afe_jax.oracles.matvec import MatVec
from afe_jax.oracles.population import Population
from afe_jax.oracles.simulator import Simulator

__all__ = [
    "Batch",
    "Bernoulli",
    "Callback",
    "Categorical",
    "Gaussian",
    "Items",
    "MatMul",
    "MatVec",
    "Oracle",
    "Population",
    "Simulator",
]

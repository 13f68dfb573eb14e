"""The fixed-budget methods that the paper compares with.

Each spends `max_pulls` samples and returns a `Result`. None has a stopping rule or an interval,
so `low` and `high` are infinite and `certified` is false.
"""

from afe_jax.baselines._mc_ucb import mc_ucb
from afe_jax.baselines._optimism import optimism
from afe_jax.baselines._uniform import uniform

__all__ = ["mc_ucb", "optimism", "uniform"]

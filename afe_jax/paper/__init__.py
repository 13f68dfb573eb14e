"""The algorithms of Baharav, Cheng, Pilanci and Tse, "Approximate Function Evaluation via
Multi-Armed Bandits" (AISTATS 2022).
"""

from afe_jax.paper.algorithm1 import estimate
from afe_jax.paper.algorithm2 import threshold
from afe_jax.paper.algorithm3 import estimate_heteroskedastic
from afe_jax.paper.corollary1 import estimate_squared_norm
from afe_jax.paper.tuning import Tuning

__all__ = ["Tuning", "estimate", "estimate_heteroskedastic", "estimate_squared_norm", "threshold"]

"""Estimate a smooth function of noisy means from as few samples as possible."""

from afe_jax import _moved, baselines, bounds, noise, oracles, paper, plot, theory
from afe_jax._drivers.study import Study
from afe_jax._drivers.sweep import sweep
from afe_jax.anytime.api import estimate, threshold
from afe_jax.result import History, Result, Status

__version__ = "0.2.0"

_moved.restore_paths()

__all__ = [
    "History",
    "Result",
    "Status",
    "Study",
    "baselines",
    "bounds",
    "estimate",
    "noise",
    "oracles",
    "paper",
    "plot",
    "sweep",
    "theory",
    "threshold",
]

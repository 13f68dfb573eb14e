"""Estimate a smooth function of noisy means from as few samples as possible."""

from afe_jax import _moved, baselines, bounds, noise, oracles, paper, plot, theory
from afe_jax._drivers.study import Study
from afe_jax._drivers.sweep import sweep
from afe_jax._version import __version__
from afe_jax.anytime.api import estimate, threshold
from afe_jax.result import History, Result, Status

_moved.restore_paths()

__all__ = [
    "History",
    "Result",
    "Status",
    "Study",
    "__version__",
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

"""Estimate a smooth function of noisy means from as few samples as possible."""

from afe_jax import _moved, baselines, bounds, noise, oracles, paper, plot, theory
from afe_jax._api import estimate, threshold
from afe_jax._api.analyzing import analyze, analyze_summary
from afe_jax._api.rehearsing import rehearse
from afe_jax._run.sweep import sweep
from afe_jax._study.study import Study
from afe_jax._version import __version__
from afe_jax.custom.method import Method
from afe_jax.result import History, Result, Status

_moved.restore_paths()

__all__ = [
    "History",
    "Method",
    "Result",
    "Status",
    "Study",
    "__version__",
    "analyze",
    "analyze_summary",
    "baselines",
    "bounds",
    "estimate",
    "noise",
    "oracles",
    "paper",
    "plot",
    "rehearse",
    "sweep",
    "theory",
    "threshold",
]

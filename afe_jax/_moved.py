"""Keeps released module paths importable after their code has moved."""

import sys

from afe_jax import anytime
from afe_jax._drivers import study, study_file, study_settings


def restore_paths() -> None:
    for module in (study, study_file, study_settings):
        name = module.__name__.rpartition(".")[2]
        sys.modules[f"{anytime.__name__}.{name}"] = module
        setattr(anytime, name, module)

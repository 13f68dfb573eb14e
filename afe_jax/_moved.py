"""Keeps released module paths importable, and pickles loadable, after their code has moved."""

import importlib
import sys
import types

_MOVED = {
    "anytime.api": "_api",
    "anytime.goal": "_problem.goal",
    "anytime.study": "_study.study",
    "anytime.study_file": "_study.file",
    "anytime.study_settings": "_study.settings",
    "_core.layout": "_inputs.layout",
    "_core.pytree": "_numerics.pytree",
    "_drivers.study": "_study.study",
    "_drivers.sweep": "_run.sweep",
    "anytime.forecast": "anytime.planner.forecast",
    "anytime.plan": "anytime.planner.plan",
    "anytime.position": "anytime.planner.remaining_work",
    "anytime.schedule": "_problem.pace",
    "anytime.planner.pace": "_problem.pace",
    "anytime.steering": "anytime.planner.steering",
}


def restore_paths() -> None:
    for old, new in _MOVED.items():
        package, _, name = f"afe_jax.{old}".rpartition(".")
        module = sys.modules[f"{package}.{name}"] = importlib.import_module(f"afe_jax.{new}")
        setattr(sys.modules.setdefault(package, types.ModuleType(package)), name, module)

"""What each primitive does to intervals. Importing a module enters its rules in the table."""

from afe_jax.bounds.interval.rules import (  # noqa: F401
    algebra,
    elementary,
    indexed,
    linear,
    ordering,
    piecewise,
    powers,
    rewrites,
    special,
)
from afe_jax.bounds.interval.rules.table import REWRITES, RULES

__all__ = ["REWRITES", "RULES"]

"""Samples that each fall in one of a few classes."""

from afe_jax.noise.bounded import Bounded


class Categorical(Bounded):
    """A sample is one of `classes` classes, as a row with a 1 for it and 0 for the others."""

    def __init__(self, classes: int) -> None:
        super().__init__(0.0, 1.0)

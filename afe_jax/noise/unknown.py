"""Noise of which nothing is known."""

from afe_jax.noise.base import Noise


class Unknown(Noise):
    """Any noise of finite variance, such as a waiting time or a loss.

    No number of samples can prove an interval for it, so it has only `guarantee="normal"`.
    """

    has_proof = False

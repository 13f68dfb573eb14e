"""Quick calls for the tests that provoke a refusal, and then do what its message says."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import afe_jax as afe
from afe_jax.noise import Bounded
from afe_jax.oracles import Callback, Population
from tests.support import KEY
from tests.test_own_method import COINS, Delta

UNIT, SCORES, ARMS = Bounded(0, 1), np.linspace(0.1, 0.9, 8), list("abababab")
PASSED, FRAME = SCORES > 0.3, pd.DataFrame({"x": SCORES, "y": SCORES**2})
REFUSALS = TypeError, ValueError, IndexError, OSError, UserWarning  # warnings are errors here
LONG_IDS, PAIR = 2**60 + 1000 * np.arange(8), np.zeros(2)


class Fixed(Delta):
    """It takes samples of any layout."""

    def interval(self, f, seen, state, delta):
        return f(seen.mean), f(seen.mean) - 1, f(seen.mean) + 1


def study(f=jnp.sum, n=3, noise=UNIT, **options):
    return afe.Study(f, n, noise, **{"epsilon": 0.1} | options)


def counts(**options):
    return study(**options).ask().any()


def own(**options):
    """A method of one's own compiles quickest."""
    return counts(**{"method": Delta()} | options)


def audit(metric=jnp.mean, items=8, noise=UNIT, **options):
    return afe.Study.from_metric(metric, items, noise, **{"max_pulls": 6} | options)


def items(**options):
    return audit(**options).ask_rows().size


def table(values=SCORES, arms=ARMS, noise=None):
    return Population(values, arms, noise).sizes.sum() == 8


def told(samples, arm=0, **options):
    (made := study(method=Fixed(), **options)).tell(arm, samples)
    return made.result.total_pulls


def run(call=afe.estimate, f=jnp.sum, oracle=COINS, **options):
    return call(f, oracle, **{"key": KEY, "max_pulls": 150, "method": Delta()} | options).ok


def called(sample, **options):
    oracle = Callback(sample, 3, UNIT, progress=False, **options)
    return afe.estimate(jnp.sum, oracle, max_pulls=150, method=Delta()).ok


def case(call, wrong, message, mended, quick=True):
    marks = () if quick else pytest.mark.end_to_end
    return pytest.param(call, wrong, message, mended, id=message[:40], marks=marks)


def refused(message, call, *arguments, **options):
    with pytest.raises(REFUSALS, match=message):
        call(*arguments, **options)

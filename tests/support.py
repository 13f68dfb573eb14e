"""Helpers that many tests share."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)


def keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)


def over_keys(run):
    """Compile `run(key, *rest)` once, for many keys and any values of the rest."""
    return jax.jit(lambda keys, *rest: jax.vmap(lambda key: run(key, *rest))(keys))


def one_by_one(run):
    """`over_keys`, for oracles whose work follows the samples drawn only outside vmap."""
    return jax.jit(lambda keys, *rest: jax.lax.map(lambda key: run(key, *rest), keys))


def only_quick(names, quick, mark=pytest.mark.end_to_end):
    """Parameters, of which `make test` runs the `quick` ones: each compiles for seconds."""
    return [name if name in quick else pytest.param(name, marks=mark) for name in names]


def holds(result, truth):
    return np.asarray((result.low <= truth) & (truth <= result.high))


def ever_misses(result, truth):
    """Whether any round's interval missed."""
    return ~holds(result.history, truth).all(axis=-1)


def assert_rate_at_most(misses, delta):
    """Fails if a true rate of delta would give so many misses less than once in a thousand."""
    assert np.sum(misses) <= stats.binom.ppf(0.999, np.size(misses), delta)


def assert_same_run(a, b):
    np.testing.assert_array_equal(a.pulls, b.pulls)
    np.testing.assert_array_equal(a.status, b.status)
    for field in ("value", "low", "high"):
        np.testing.assert_allclose(getattr(a, field), getattr(b, field), rtol=1e-10, atol=1e-13)


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def start_python(*arguments, cwd=ROOT, path=ROOT, **environment):
    defaults = {"PYTHONPATH": str(path), "MPLBACKEND": "agg", "XLA_FLAGS": ""}
    environment = {**os.environ, **defaults, **environment}
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=cwd, env=environment, text=True, **pipes)


def finish(process, returncode=0):
    try:
        output, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == returncode, errors
    return output


def python(*arguments, **options):
    return finish(start_python(*arguments, **options))

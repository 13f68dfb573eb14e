"""What a new process waits for: compiling, beside the last release, and reopening a study."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from scripts.bench.measuring import Row, median_seconds

_ROOT = Path(__file__).resolve().parents[2]
_RELEASE = "0a73781"
_TURNS = 5
_ONE_DRAW = """
import jax
jax.jit(lambda key: jax.random.normal(key, (100,)))(jax.random.key(0)).block_until_ready()
"""
_SETUP = """
import timeit, jax, numpy as np, afe_jax as afe
run = lambda key, mu: afe.estimate({}, afe.oracles.{}(mu), key=key, epsilon=1e-2, guarantee="{}")
keys, means = jax.random.split(jax.random.key(0), 256), np.full((256, 100), 0.5)
key, sweep = keys[0], jax.jit(jax.vmap(run))
def show(call, times=1):
    timer = timeit.Timer(lambda: jax.block_until_ready(call()), "gc.enable()")
    print(min(timer.repeat(times, 1)))
"""
# Each program runs in a new process, and prints a time for each of its names.
_PROGRAMS = {
    ("a first call",): "show(lambda: run(key, means[0]))",
    ("a sweep's first call", "its later calls"): (
        "show(lambda: sweep(keys, means)), show(lambda: sweep(keys, means), 10)"
    ),
}
_FUNCTIONS = {
    "sum": ("lambda mu: mu.sum()", "Bernoulli", "proved"),
    "squared norm": ("lambda mu: (mu**2).sum()", "Gaussian", "proved"),
    "soft maximum": ("jax.nn.logsumexp", "Gaussian", "proved"),
    "soft maximum, normal": ("jax.nn.logsumexp", "Gaussian", "normal"),
}
_FAULT_TREE = """
import time, jax, afe_jax as afe
from scripts.curved import PARTS, fault_tree
parts, key, start = afe.oracles.Bernoulli(PARTS), jax.random.key(0), time.perf_counter()
jax.block_until_ready(afe.estimate(fault_tree, parts, key=key, max_pulls=1600, guarantee="{}"))
print(time.perf_counter() - start)
"""
_STUDY = """
import os, jax, numpy as np, afe_jax as afe
jax.config.update("jax_compilation_cache_dir", "cache")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
f, strata = lambda rates: rates.mean(), np.arange(50_000) % 7
if not os.path.exists("run.npz"):
    afe.Study.from_rows(f, strata, afe.noise.Bounded(0, 1), max_pulls=300).save("run.npz")
study = afe.Study.load("run.npz", f)
rows = study.ask_rows()
study.tell_rows(rows, rows % 2)
"""


def _run(program: str, package: Path | str, folder: str) -> bytes:
    settings = os.environ | {"PYTHONPATH": str(package), "JAX_ENABLE_X64": "1"}
    return subprocess.check_output([sys.executable, "-c", program], cwd=folder, env=settings)


def compiling() -> list[Row]:
    """Needs a git clone, from which it takes the last release.

    Other work on a machine only ever adds time, so each side's time is the least of its turns.
    """
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "archive", "--prefix=release/", _RELEASE, "afe_jax"]
        files = subprocess.check_output(archive, cwd=_ROOT)
        subprocess.run(["tar", "-x"], input=files, cwd=folder, check=True)
        packages, rows = [_ROOT, Path(folder, "release")], []
        for kinds, name in product(_PROGRAMS, _FUNCTIONS):
            program = _SETUP.format(*_FUNCTIONS[name]) + _PROGRAMS[kinds]
            turns = [[_run(program, x, folder).split() for x in packages] for _ in range(_TURNS)]
            for kind, now, then in zip(kinds, *np.array(turns, float).min(axis=0), strict=True):
                measured = f"{now:.3g} s; the last release took {then:.3g} s"
                rows.append(Row(f"{kind}, {name}", measured, now / then, "× the time"))
    return rows


def bootstrap_first_call() -> list[Row]:
    programs = [_FAULT_TREE.format(guarantee) for guarantee in ("bootstrap", "proved")]
    turns = [[float(_run(program, _ROOT, str(_ROOT))) for program in programs] for _ in range(3)]
    ours, default = (sorted(times)[1] for times in zip(*turns, strict=True))
    measured = f"{ours:.1f} s, the default {default:.1f} s"
    return [Row("the bootstrap's first call, fault tree", measured, ours / default, "× the time")]


def reopening() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        programs = _ONE_DRAW, _STUDY, _STUDY + "study.ask_rows()"
        runs = [partial(_run, program, _ROOT, folder) for program in programs]
        runs[-1]()  # fills the cache
        bare, *times = median_seconds(*runs, repeats=3)
    names = "a new process loads a `Study`, asks and tells", "the same, and plans the next round"
    return [
        Row(
            name,
            f"{time:.2f} s with JAX's cache, one jitted draw {bare:.2f} s",
            time / bare,
            "× the time",
        )
        for name, time in zip(names, times, strict=True)
    ]

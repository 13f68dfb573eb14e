"""Settings shared by the tests and the doctests."""

import gc
import os

import jax
import matplotlib

# Tracing makes millions of objects that JAX's caches keep, and Python would search them too often.
gc.set_threshold(50_000, 20, 100)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("agg")


def pytest_configure(config):
    """Most of the tests' time goes on compiling, which these flags about halve.

    To test with XLA's defaults, as every subprocess does, run with XLA_FLAGS="".
    """
    flags, level = "--xla_cpu_parallel_codegen_split_count=1", 1
    if jax.__version_info__ < (0, 11):  # which removed the option
        flags += " --xla_cpu_use_fusion_emitters=false"
    elif "not slow" in config.option.markexpr:  # long runs would lose more than this saves
        level = 0
    os.environ.setdefault("XLA_FLAGS", f"{flags} --xla_backend_optimization_level={level}")

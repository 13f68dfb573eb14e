"""Settings shared by the tests and the doctests."""

import gc
import os

import jax
import matplotlib

# Most of the tests' time goes on compiling, which these flags nearly halve. To test with XLA's
# defaults, as every subprocess does, run with XLA_FLAGS="".
_QUICK_COMPILE = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    _QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK_COMPILE)
# Tracing makes millions of objects that JAX's caches keep, and Python would search them too often.
gc.set_threshold(50_000, 20, 100)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("agg")

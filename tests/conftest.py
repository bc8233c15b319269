import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest

# The tests' time is compile time, which these flags more than halve.
FLAGS = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def spare_the_collector():
    """JAX's caches hold millions of objects, which Python would scan again and again."""
    yield
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def spare_the_memory_maps():
    """Each compiled kernel takes several, and by default Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        gc.unfreeze()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(params=[np.float64, np.float32], ids=["f64", "f32"])
def dtype(request):
    """Both precisions. Float32 runs with x64 off, which is JAX's default."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)

"""The suite's time is compile time. docs/architecture.md says how it is kept short."""

import gc
import os
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path
from unittest import mock

# The oracles' matrices are small, and idle threads of BLAS would spin on the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

MAPS = Path("/proc/self/maps")
MAX_MAPS = 30_000  # Linux allows a process 65,530, and each compiled kernel takes a few

jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--full-size", action="store_true", help="run campaigns whole, not a share")
    parser.addoption("--draws", type=int, help="draws of the long property test")
    parser.addoption("--user-settings", action="store_true", help="compile as a user's JAX does")


def pytest_configure(config):
    # Neighbouring tests share compiled programs, so each worker should get a run of them.
    if getattr(config.option, "dist", None) == "load":
        config.option.dist = "worksteal"
    if config.option.user_settings:
        return
    # Where jaxlib has its older CPU emitter, that compiles in half the time.
    if version("jaxlib").startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    # Workers and subprocesses inherit one cache. It lasts for the run, unless it is the user's.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxfilter-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # they only label compiled code


def pytest_collection_finish():
    # Tracing makes millions of objects, and the collector would take a fifth of its time.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True)
def _compiler(request):
    """Skip LLVM's optimiser unless it is asked for, and free programs before the maps run out."""
    plain = not (
        request.node.get_closest_marker("optimised") or request.config.option.user_settings
    )
    jax.config.update("jax_disable_most_optimizations", plain)
    with mock.patch.dict(os.environ, JAX_DISABLE_MOST_OPTIMIZATIONS=str(plain)):  # for subprocesses
        yield
    jax.config.update("jax_disable_most_optimizations", False)
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MAX_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def size(request):
    """Picks between a campaign's seeded share and its full size."""
    return lambda share, full: full if request.config.option.full_size else share


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param

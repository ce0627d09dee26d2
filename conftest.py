"""Settings for the tests and the docstring examples alike."""

import collections
import contextlib
import ctypes
import gc
import itertools
import os
import sys
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from hypothesis import HealthCheck, Phase, settings

import jscsp
from jscsp._arguments.installation import enable_x64
from tests.runtime.switch import using

MEMORY_LIMIT, LEAST_GROWTH = 1300 * 2**20, 200 * 2**20
_memory_limit = MEMORY_LIMIT

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Tracing makes many long-lived objects, which the collector would otherwise visit again and again.
gc.set_threshold(100_000)

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    phases=[Phase.explicit, Phase.generate],  # shrinking would compile for minutes
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--cells",
        default="0/24",
        metavar="K/N",
        help="every N-th cell of the table of transformations, from K on; 0/1 is all of them",
    )
    parser.addoption(
        "--slow", action="store_true", help="every case of the slowest tests too, on every engine"
    )
    parser.addoption(
        "--slow-share",
        default="0/1",
        metavar="K/N",
        help="only the K-th of N shares of the cases that --slow adds",
    )
    parser.addoption(
        "--optimised", action="store_true", help="compile as for users: 3 times slower"
    )


def pytest_configure(config):
    # The arrays are small, so nearly all the time goes into compiling.
    if not config.getoption("--optimised"):
        flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
        flags += " --xla_llvm_disable_expensive_passes=true"
        if jax.__version_info__ < (0, 11):
            flags += " --xla_cpu_use_fusion_emitters=false"
        os.environ["XLA_FLAGS"] = flags


@pytest.hookimpl(tryfirst=True)  # before any shuffling, so that a seed changes the order alone
def pytest_collection_modifyitems(config, items):
    first, step = map(int, config.getoption("--cells").split("/"))
    own_share, shares = map(int, config.getoption("--slow-share").split("/"))
    cases = collections.defaultdict(itertools.count)

    def runs(item):
        # Each cell compiles for seconds. A share runs diagonally through the table.
        if (cell := item.get_closest_marker("cell")) and sum(cell.args) % step != first:
            return False
        engine = getattr(item, "callspec", None) and item.callspec.params.get("each_engine")
        if engine in ("portable", "accelerator") and item.get_closest_marker("engines_in_turn"):
            # Each case compiles for seconds on these two, so a share of them runs.
            share = min(step, 12)
            if zlib.crc32(item.name.encode()) % share != first % share:
                return False
        is_drawn = zlib.crc32(item.nodeid.encode()) % shares == own_share
        return is_quick(item, engine) or (config.getoption("--slow") and is_drawn)

    def is_quick(item, engine):
        if engine not in (None, jscsp.engine().name) and item.path.parent.name != "runtime":
            return False
        if slow := item.get_closest_marker("slow"):
            return slow.kwargs and next(cases[item.function]) % slow.kwargs["every"] == 0
        return True

    left_out = {item for item in items if not runs(item)}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown():
    """Compiled programs pile up by gigabytes, so they are dropped whenever a worker has grown."""
    global _memory_limit
    process = psutil.Process()
    if process.memory_info().rss > _memory_limit:
        jax.clear_caches()
        gc.collect()
        with contextlib.suppress(OSError, AttributeError, TypeError):  # only glibc has it
            ctypes.CDLL(None).malloc_trim(0)
        _memory_limit = max(MEMORY_LIMIT, process.memory_info().rss + LEAST_GROWTH)


@pytest.fixture
def x64():
    with enable_x64(True):
        yield


@pytest.fixture(params=["native", "portable", "accelerator"])
def each_engine(request):
    with using(request.param):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _fresh_figures():
    """An example that draws on the current Axes must not get those of the last one."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jscsp=jscsp)

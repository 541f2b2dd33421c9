import gc
import math
import os
import re
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from npg_jax.cli import main
from npg_jax.engine.kernel import kernel
from npg_jax.run import jobs

gc.set_threshold(100_000)  # As the command does, since tracing makes millions of objects.
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_compilation_cache(tmp_path_factory):
    """Child processes share compiled code, and leave the user's cache alone."""
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))
    jax.config.update("jax_enable_compilation_cache", False)


@pytest.fixture(autouse=True)
def _room_for_compiled_code():
    """Linux ends a process at some 65,000 memory maps, and each compiled round takes hundreds."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        kernel.cache_clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _standard_promotion_for_optax(request):
    """Optax mixes integers and floats, as do the plain JAX baseline and users' code."""
    if not re.search(
        "gradient|test_fitting|plain_jax|test_docs|released|conformance|test_tune|test_reinforce"
        "|test_dask",
        request.node.nodeid,
    ):
        yield
        return
    jax.config.update("jax_numpy_dtype_promotion", "standard")
    yield
    jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture
def quick_compiler(monkeypatch):
    """For tests of what surrounds the engine. Those of its numbers compile it as users do."""
    monkeypatch.setitem(jobs.WORTH_FULL_EFFORT, "cpu", math.inf)
    # Short segments, as in a large study, give a small one a middle to be stopped in.
    monkeypatch.setattr(jobs, "QUICK_CPU_LIMITS", jobs.SEGMENT_LIMITS["cpu"])


@pytest.fixture(params=["quick", "full"])
def either_effort(request, monkeypatch):
    monkeypatch.setitem(jobs.WORTH_FULL_EFFORT, "cpu", 0 if request.param == "full" else math.inf)


@pytest.fixture
def npg(capsys, tmp_path, monkeypatch):
    """Runs the command in this process and an empty folder: its status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run

import functools
import gc
import os
import re
import threading
from pathlib import Path
from unittest import mock

import jax
import pytest
from hypothesis import settings

from npg_jax.cli import main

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
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _standard_promotion_for_optax(request):
    """Optax mixes integers and floats, as do the plain JAX baseline and users' code."""
    if not re.search(
        "gradient|test_fitting|plain_jax|test_docs|released|conformance|test_tune|test_reinforce",
        request.node.nodeid,
    ):
        yield
        return
    jax.config.update("jax_numpy_dtype_promotion", "standard")
    yield
    jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(scope="session")
def _quick_kernel():
    from npg_jax.engine import compiling, kernel
    from tests.helpers import QUICK_COMPILER

    build = kernel.kernel.__wrapped__
    patching = threading.Lock()  # A sweep builds its kernels in several threads at once.

    @functools.lru_cache(kernel.MOST_KERNELS)
    def quick(*arguments):
        with patching, mock.patch.dict(compiling.CPU_OPTIONS, QUICK_COMPILER):
            return build(*arguments)

    return quick


@pytest.fixture
def quick_compiler(_quick_kernel):
    """For tests of what surrounds the engine. Those of its numbers compile it as users do."""
    with (
        mock.patch("npg_jax.run.batch.kernel", _quick_kernel),
        mock.patch("npg_jax.run.trace.kernel", _quick_kernel),
        mock.patch("npg_jax.run.replay.kernel", _quick_kernel),
    ):
        yield


@pytest.fixture
def npg(capsys, tmp_path, monkeypatch):
    """Runs the command in this process and an empty folder: its status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run

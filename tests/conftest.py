import os
import re

import pytest
from hypothesis import settings

from npg_jax.cli import main, processor

processor.tune_compiler()
processor.tune_sorting(20_000)

import jax  # noqa: E402  (The two settings above are read on import.)

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_compilation_cache(tmp_path_factory):
    """Workers and commands share compiled code, and leave the user's cache alone."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    # JAX locks a cache only if its size is limited.
    for name, value in (("dir", str(folder)), ("max_size", 10**9)):
        os.environ[f"JAX_COMPILATION_CACHE_{name.upper()}"] = str(value)
        jax.config.update(f"jax_compilation_cache_{name}", value)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True)
def _standard_promotion_for_optax(request):
    """Optax mixes integers and floats, as do the plain JAX baseline and users' code."""
    if not re.search("gradient|test_fitting|plain_jax|test_docs", request.node.nodeid):
        yield
        return
    jax.config.update("jax_numpy_dtype_promotion", "standard")
    yield
    jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(scope="module")
def quick_compiler():
    """For tests of what surrounds the engine. Those of its numbers compile it as users do."""
    from npg_jax.engine import kernel
    from tests.helpers import QUICK_COMPILER

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernel, "_CPU_OPTIONS", kernel._CPU_OPTIONS | QUICK_COMPILER)
        kernel.kernel.cache_clear()
        yield
    kernel.kernel.cache_clear()


@pytest.fixture
def npg(capsys, tmp_path, monkeypatch):
    """Runs the command in this process and an empty folder: its status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run

import gc
import math
import os
import re
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from jax._src import compiler
from jax.experimental.compilation_cache import compilation_cache

from npg_jax.cli import main
from npg_jax.engine.compiling import QUICK_CPU_OPTIONS, known_options
from npg_jax.engine.kernel import kernel
from npg_jax.run import jobs
from tests.helpers import unoptimised_kernel, unoptimised_sweeps

gc.set_threshold(100_000)  # As the command does, since tracing makes millions of objects.
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """One worker may read an entry that the other is still writing. JAX then warns and compiles."""
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


@pytest.fixture(scope="session", autouse=True)
def _own_compilation_cache(tmp_path_factory):
    """All workers and their child processes share compiled code, and leave the user's cache alone.

    Several runs share it too, if `NPG_TEST_CACHE` names a folder.
    """
    own = tmp_path_factory.getbasetemp()
    of_run = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    folder = str(Path(os.environ.get("NPG_TEST_CACHE") or of_run / "compiled").resolve())
    Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)  # A shared folder is refused.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    use_jaxs_cache(True)


@pytest.fixture(scope="session", autouse=True)
def _quick_compiler_by_default(_own_compilation_cache):
    """A program that names no options, as an environment's step, compiles as a small sweep does."""
    usual, quick = compiler.get_compile_options, known_options(QUICK_CPU_OPTIONS)

    def get_compile_options(*arguments, env_options_overrides=None, **keys):
        return usual(*arguments, env_options_overrides=env_options_overrides or quick, **keys)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "get_compile_options", get_compile_options)
        yield


def use_jaxs_cache(is_used):
    """JAX decides at its next compilation, and keeps to that when the command switches it off."""
    jax.config.update("jax_enable_compilation_cache", is_used)
    compilation_cache.reset_cache()
    jax.jit(lambda: ()).lower().compile()


@pytest.fixture
def without_jaxs_cache():
    """For tests of the package's own cache, which saves no program that came from JAX's.

    Other tests cannot tell. They still trace every program, and JAX's cache gives them the machine
    code that the same traced program had with the same options.
    """
    use_jaxs_cache(False)
    yield
    use_jaxs_cache(True)


@pytest.fixture(autouse=True)
def _room_for_compiled_code():
    """Linux ends a process at some 65,000 memory maps, and each compiled round takes hundreds."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        kernel.cache_clear()
        unoptimised_kernel.cache_clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _standard_promotion_for_optax(request):
    """Optax mixes integers and floats, as do the plain JAX baseline and users' code."""
    if not re.search(
        "gradient|test_fitting|plain_jax|test_docs|released|conformance|test_tune|test_reinforce"
        "|test_dask|trainers",
        request.node.nodeid,
    ):
        yield
        return
    jax.config.update("jax_numpy_dtype_promotion", "standard")
    yield
    jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True)
def _full_effort_only_where_it_pays(request, monkeypatch):
    """Users compile fully for less play than repays it, because they run the kernel again."""
    if not re.search("test_effort|test_docs|released|doctor|test_cache|cli/", request.node.nodeid):
        monkeypatch.setitem(jobs.WORTH_FULL_EFFORT, "cpu", 2e7)


@pytest.fixture
def quick_compiler(monkeypatch):
    """For tests of what surrounds the engine. Those of its numbers compile it as users do."""
    monkeypatch.setitem(jobs.WORTH_FULL_EFFORT, "cpu", math.inf)
    # Short segments, as in a large study, give a small one a middle to be stopped in.
    monkeypatch.setattr(jobs, "QUICK_CPU_LIMITS", jobs.SEGMENT_LIMITS["cpu"])


@pytest.fixture
def unoptimised():
    """For tests that play little, and ask nothing of the last digits."""
    with unoptimised_sweeps():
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

import logging
import threading
from pathlib import Path

import jax
import pytest
from jax._src import xla_bridge

from npg_jax.cli import runner
from npg_jax.engine import machine
from npg_jax.numerics import jax_internals

SLURM = {
    "self": "0::/job/step\n",
    "job/memory.max": "300000000\n",
    "job/step/memory.max": "max\n",
    "job/cpu.max": "50000 100000\n",
    "job/step/cpu.max": "max 100000\n",
}
OLD_DOCKER = {
    "self": "4:cpu,cpuacct:/docker/abc\n3:memory:/docker/abc\n",
    "memory/memory.limit_in_bytes": "300000000\n",
    "cpu/cpu.cfs_quota_us": "100000\n",
    "cpu/cpu.cfs_period_us": "100000\n",
}


@pytest.mark.parametrize("files", [SLURM, OLD_DOCKER])
def test_cgroup_limits_bind(files, npg, monkeypatch):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(machine, "_MEMBERSHIP", Path("self"))
    monkeypatch.setattr(machine, "_CGROUPS", Path())
    monkeypatch.setattr("os.sched_getaffinity", lambda process: range(64))
    assert (machine.cores(), machine.memory()) == (1, 3e8)
    status, _, message = npg("sweep", "paper")
    assert (status, "this process may use 300 MB" in message) == (2, True)


def test_jaxs_own_hint_about_a_card_is_silenced(monkeypatch):
    monkeypatch.setattr(xla_bridge.logger, "filters", [])
    runner.start_jax("auto", use_cache=False)
    for message, is_shown in (("An NVIDIA GPU may be present", False), ("Another fault", True)):
        assert bool(xla_bridge.logger.filter(logging.makeLogRecord({"msg": message}))) == is_shown


OWN_CONTEXT = jax.make_user_context(0)


def settings_and_thread(item):
    return jax.config.values, OWN_CONTEXT.value, threading.current_thread()


def test_threads_have_the_callers_settings_and_do_not_keep_them():
    with (
        jax.default_matmul_precision("highest"),
        jax.threefry_partitionable(False),
        jax.default_prng_impl("rbg"),
        jax.enable_x64(True),
        jax.default_device(jax.devices()[-1]),
    ):
        for values, _, thread in machine.in_parallel(settings_and_thread, range(8)):
            assert values == jax.config.values
            assert thread is not threading.current_thread()
    for values, *_ in machine.in_parallel(settings_and_thread, range(8)):
        assert values == jax.config.values


def test_the_caller_does_the_work_if_its_settings_cannot_be_handed_over(monkeypatch):
    with OWN_CONTEXT(7):
        assert machine.in_parallel(settings_and_thread, [0]) == [settings_and_thread(0)]
    monkeypatch.setattr(jax_internals, "_private", lambda module, name, default=None: default)
    with jax.default_matmul_precision("highest"):
        assert machine.in_parallel(settings_and_thread, [0]) == [settings_and_thread(0)]


@pytest.mark.parametrize(
    ("plugins", "advice"),
    [
        ({}, "Install the cuda extra"),
        ({"jax-cuda13-plugin": "0.10.2.post1"}, "Check the card's driver"),
        ({"jax_cuda12_plugin": "0.7.2"}, "pip install 'jax[cuda12]==0.10.2'"),
        ({"jax-cuda13-plugin": "0.10.2", "jax-cuda13-pjrt": "0.10.1"}, "(jax-cuda13-pjrt 0.10.1)"),
    ],
)
def test_the_advice_about_a_card_fits_what_is_installed(plugins, advice, monkeypatch):
    monkeypatch.setattr(machine, "installed_versions", lambda: {"jaxlib": "0.10.2", **plugins})
    assert advice in machine.card_advice()

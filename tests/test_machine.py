import logging
from pathlib import Path

import pytest
from jax._src import xla_bridge

from npg_jax.cli import runner
from npg_jax.engine import machine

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

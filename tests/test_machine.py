import zlib
from pathlib import Path

import pytest
from jax._src.compilation_cache import compress_executable

from npg_jax.cli import runtime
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


def test_only_the_damaged_entry_of_the_cache_is_discarded(tmp_path):
    whole = compress_executable(zlib.compress(bytes(range(256))))
    entries = {"jit_f-1-cache": whole, "jit_f-2-cache": whole[:99], "jit_g-3-cache": whole}
    for name, content in entries.items():
        (tmp_path / name).write_bytes(content)
    runtime._discard_damaged(tmp_path, "jit_f")
    assert {path.name for path in tmp_path.iterdir()} == entries.keys() - {"jit_f-2-cache"}

"""Real processes: kills, limits, and two hosts on the loopback address."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import xarray as xr

import npg_jax
from npg_jax.store.earlier_releases import METRICS
from tests.helpers import ROOT, SMALL

# `npg`, saving its position at every segment, so that a short run has a middle to be killed in.
EAGER = """\
import os, resource, signal
from npg_jax import cli
from npg_jax.run import checkpoints
checkpoints._SHORTEST_INTERVAL = checkpoints._PLAY_PER_SAVE = 0
signal.signal(signal.SIGINT, signal.default_int_handler)
if "LARGEST_FILE" in os.environ:
    resource.setrlimit(resource.RLIMIT_FSIZE, [int(os.environ["LARGEST_FILE"])] * 2)
cli.main()
"""
STARTS_JAX = """\
import jax.numpy as jnp
import npg_jax

PRICES = jnp.array([3.0, 4.0])
leader = npg_jax.Leader(lambda params: (), lambda params, state, view: (state, PRICES[0]))
"""


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    config, started = tmp_path_factory.mktemp("config") / "long.yaml", []
    config.write_text(SMALL.replace("64", "25000").replace("60", "4000"))

    def launch(out, *flags, devices=2, **variables):
        command = [sys.executable, "-c", EAGER, "sweep", config, "--no-plots", "--out", out, *flags]
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), **variables}
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, env=environment, cwd=ROOT, **streams))
        return started[-1]

    yield launch
    for process in started:
        with process:
            process.kill()


def finish(process):
    _, messages = process.communicate(timeout=120)
    assert "Traceback" not in messages
    return process.returncode, messages


@pytest.fixture(scope="module")
def undisturbed(start, tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    assert finish(start(out))[0] == 0
    return npg_jax.load_results(out)


def wait_for_saves(process, out, count):
    seen, deadline = set(), time.monotonic() + 120
    while len(seen) < count:
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        seen |= {path.stat().st_mtime_ns for path in Path(out).glob(".npg/progress-*")}
        time.sleep(0.002)


@pytest.mark.slow
def test_kills_within_a_cell_change_no_digit(start, undisturbed, tmp_path):
    for sent, saves, status in ((signal.SIGKILL, 9, -9), (signal.SIGINT, 12, 130)):
        process = start(tmp_path)
        wait_for_saves(process, tmp_path, saves)
        process.send_signal(sent)
        assert finish(process)[0] == status
    status, messages = finish(start(tmp_path))
    assert status == 0
    assert "Resuming" in messages
    xr.testing.assert_equal(npg_jax.load_results(tmp_path), undisturbed)


@pytest.mark.slow
def test_a_write_that_really_fails_leaves_a_run_that_resumes(start, undisturbed, tmp_path):
    status, messages = finish(start(tmp_path, LARGEST_FILE="2000000"))
    assert status == 1
    assert "run the same command again" in messages
    assert finish(start(tmp_path))[0] == 0
    xr.testing.assert_equal(npg_jax.load_results(tmp_path), undisturbed)


@pytest.fixture
def hosts(start, tmp_path):
    def launch(*flags, cores=(1, 1), second=()):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            flags += (
                "--coordinator",
                f"127.0.0.1:{probe.getsockname()[1]}",
                "--num-processes",
                "2",
            )
        return [
            start(tmp_path / i, *flags, *more, "--process-id", i, devices=count)
            for i, count, more in zip("01", cores, ((), second), strict=True)
        ]

    return launch


def assert_agree(folder, undisturbed):
    names = [*METRICS, "grouped_leader_regret"]
    xr.testing.assert_allclose(npg_jax.load_results(folder)[names], undisturbed[names], rtol=1e-6)


@pytest.mark.slow
def test_two_hosts_survive_the_loss_of_one(hosts, undisturbed, tmp_path):
    writer, victim = hosts()
    wait_for_saves(writer, tmp_path / "0", 6)
    victim.kill()
    status, messages = finish(writer)
    assert status == 1
    assert "another process has stopped" in messages
    (first, messages), (second, _) = map(finish, hosts())
    assert (first, second) == (0, 0)
    assert "Resuming" in messages
    assert not (tmp_path / "1").exists()
    assert_agree(tmp_path / "0", undisturbed)


@pytest.mark.slow
def test_a_host_may_lag_for_over_half_a_minute(hosts, undisturbed, tmp_path):
    writer, laggard = hosts()
    wait_for_saves(writer, tmp_path / "0", 2)
    laggard.send_signal(signal.SIGSTOP)
    time.sleep(40)
    assert writer.poll() is None  # It is waiting for the other's share.
    laggard.send_signal(signal.SIGCONT)
    assert [finish(host)[0] for host in (writer, laggard)] == [0, 0]
    assert_agree(tmp_path / "0", undisturbed)


@pytest.mark.slow
def test_unlike_hosts_play_a_policy_whose_file_starts_jax(hosts, tmp_path):
    (tmp_path / "mine.py").write_text(STARTS_JAX)
    policies = f"policies=[{{name: mine, leader: '{tmp_path}/mine.py:leader'}}]"
    changes = [policies, "trials=300", "horizon=40", "grid.sigma=[1, 2, 3]", "save_trials=true"]
    flags = [word for change in changes for word in ("--set", change)]
    assert [finish(host)[0] for host in hosts(*flags, cores=(1, 3))] == [0, 0]
    results = npg_jax.load_results(tmp_path / "0")
    assert (results["wholesale_price"].sel(statistic="mean", round=40) == 3).all()
    assert results["final_leader_regret"].notnull().all()


@pytest.mark.slow
def test_hosts_with_other_configs_are_both_told(hosts):
    for status, messages in map(finish, hosts(second=["--set", "seed=1"])):
        assert status == 2
        assert "Process 1 has another config than process 0" in messages


def test_the_cpu_is_the_only_platform_started_and_no_variable_leaks(tmp_path):
    script = """\
import os, jax, npg_jax.cli, npg_jax.engine.machine
npg_jax.engine.machine.processor = lambda: {"flags": "avx512f"}
before = dict(os.environ)
try:
    npg_jax.cli.main(["sweep", "paper", "--dry-run", "--device", "cpu"])
except SystemExit:
    added = [key for key in os.environ.keys() - before if key.startswith(("XLA", "NPY"))]
    print(jax.config.jax_platforms, added)
"""
    environment = {key: value for key, value in os.environ.items() if key != "JAX_PLATFORMS"}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=environment
    )
    assert done.stdout.splitlines()[-1] == "cpu []"


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], "numpy"),
        (["sweep", "paper", "--set", "trials=1e15"], "numpy"),
        (["equilibrium", "--theta0", "9", "--theta1", "1", "--sigma", "1"], "jax"),
        (["plot", "."], "jax"),
    ],
)
def test_light_commands_import_nothing_heavy(arguments, unwanted, tmp_path):
    (tmp_path / "results.nc").write_bytes(
        (ROOT / "tests/fixtures/format-1/results.nc").read_bytes()
    )
    command = [sys.executable, "-X", "importtime", "-m", "npg_jax", *arguments]
    imports = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path).stderr
    modules = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "typer" in modules
    assert unwanted not in modules

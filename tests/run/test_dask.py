"""Sweeps on real Dask processes, all on the loopback address and with no dashboard."""

import gc
import itertools
import json
import math
import os
import pickletools
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import cloudpickle
import dask
import dask_jobqueue.local
import jax
import pandas as pd
import psutil
import pytest
import trustme
import xarray as xr
from dask.utils import parse_timedelta
from distributed import Client, Future, LocalCluster

import npg_jax
from experiments.common.dask_cluster import LoopbackCluster
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.engine import machine
from npg_jax.errors import RunError
from npg_jax.run import dask_roster, dask_runner, jobs
from npg_jax.run.queue import JobQueue
from npg_jax.store.results import failed
from tests.helpers import PAPER, ROOT, scenarios, write_small

pytestmark = pytest.mark.filterwarnings("ignore:Trials were lost", "ignore:The retailer beat")

BRIEF = {"scenarios": scenarios({"a": PAPER["fig8a"]}), "trials": 64, "horizon": 100}
# Five jobs of one cell. Their turns are cut to one segment, so there is time to disturb them.
LONG = BRIEF | {"policies": ["lnpg"], "trials": 100_000, "horizon": 2100, "save_trials": True}
EAGER = """\
import signal
from npg_jax import cli
from npg_jax.run import dask_runner
dask_runner.SHORTEST_TURN = dask_runner.LONGEST_TURN = 0
signal.signal(signal.SIGINT, signal.default_int_handler)
cli.main()
"""
NOTEBOOK = """\
import sys, jax.numpy as jnp, npg_jax, xarray
from typing import NamedTuple
from distributed import Client

class Memory(NamedTuple):
    price: float

def step(params, memory, view):
    price = 0.9 * memory.price + 0.1 * view.viable_price * params.share
    return Memory(price), price

leader = npg_jax.Leader(lambda params: Memory(1.0), step, options={"share": 0.5})
curve = npg_jax.Demand(lambda p, price: p.theta0 * jnp.maximum(1 - price / 11, 0) ** 1.5)
market = {"name": "a", "theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1}
shocks = npg_jax.Drift(lambda p: (), lambda p, s, view: (s, (1 + view.random.uniform() / 9, 1)))
moving = market | {"name": "b", "theta0": {"uniform": [60, 80]}, "drift": [shocks]}
keys = dict(
    scenarios=[market | {"demand": curve}, moving], policies=[{"name": "mine", "leader": leader}],
    extra_metrics={"left": npg_jax.Metric(lambda r: r.trade.order - r.trade.sales)},
    grid={"share": [0.4, 0.5]}, trials=64, horizon=40,
)
with Client(sys.argv[1]) as client:
    results = npg_jax.simulate(**keys, client=client)
xarray.testing.assert_allclose(results, npg_jax.simulate(**keys), rtol=1e-4, atol=1e-4)
print(results.attrs["device"])
"""
# This leader ends any worker that has the variable FRAGILE, as a crash in a library would.
CRASHING = """\
import os, jax, jax.numpy as jnp, npg_jax

def crash(price):
    if "FRAGILE" in os.environ:
        os._exit(1)
    return price

def step(params, state, view):
    shape = jax.ShapeDtypeStruct((), jnp.float32)
    return state, jax.pure_callback(crash, shape, view.viable_price / 2, vmap_method="expand_dims")

leader = npg_jax.Leader(lambda params: (), step)
"""
READS_A_FILE = """\
import npg_jax, pathlib
step = lambda params, state, view: (state, float(pathlib.Path("price.txt").read_text()))
leader = npg_jax.Leader(lambda params: (), step)
"""
# This writes down each request for devices, whether JAX had started, and what it may start.
LOGS_DEVICES = """\
from jax import config
from jax._src import xla_bridge
from npg_jax.engine.devices import Devices

def find(kind, uses_cache=False, find=Devices.find):
    with open("devices.log", "a") as log:
        print(kind, xla_bridge.backends_are_initialized(), config.jax_platforms, file=log)
    return find(kind, uses_cache)

Devices.find = find
"""
# Faults for `alter` to give to a process.
OTHER_PYTHON = """\
versions = {"packages": {"python": "3.9.18.final.0"}}
patch("distributed.node.get_versions", return_value=versions).start()
"""
RAISES = 'patch("npg_jax.run.dask_worker.{}", side_effect=MemoryError("No room.")).start()'
# Dask pauses the worker as it finishes its first turn, with a second one waiting behind it.
FILLS_MEMORY = """\
import time
from npg_jax.run.dask_worker import pack

def fill(progress):
    patch.object(process.memory_manager, "memory_limit", 1).start()
    while process.status.name != "paused":
        time.sleep(0.01)
    return pack(progress)

patch("npg_jax.run.dask_worker.pack", fill).start()
"""
SMALL = BRIEF | {"policies": ["lnpg"]}
OWN_PATH = {"PYTHONPATH": os.environ.get("PYTHONPATH", "")}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def start_cluster(stack, tmp_path_factory):
    def start(*flags, **variables):
        cluster = LoopbackCluster(tmp_path_factory.mktemp("cluster"), *flags, **variables)
        return stack.enter_context(closing(cluster))

    return start


@pytest.fixture
def connect(stack):
    def connect(cluster, workers=0):
        client = stack.enter_context(Client(cluster.address, set_as_default=False))
        client.wait_for_workers(workers, timeout=60) if workers else None
        return client

    return connect


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """A client of two workers, of one thread and of three, and of a scheduler without NumPy."""
    lacking = tmp_path_factory.mktemp("lacking")
    (lacking / "numpy.py").write_text("raise ModuleNotFoundError('numpy')")
    folder = tmp_path_factory.mktemp("shared")
    with closing(LoopbackCluster(folder, PYTHONPATH=str(lacking))) as cluster:
        cluster.add_worker("one", **OWN_PATH)
        cluster.add_worker("three", "--nthreads", "3", **OWN_PATH)
        with Client(cluster.address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield client


@pytest.fixture
def alter(shared):
    """Runs code in the shared scheduler, or in shared workers. Its patches end with the test."""

    def alter(code, *names):
        def run(dask_worker=None, dask_scheduler=None):
            from unittest.mock import patch

            exec(code, {"patch": patch, "process": dask_worker or dask_scheduler})

        workers = [address for address, x in workers_of(shared).items() if x["name"] in names]
        shared.run(run, workers=workers) if names else shared.run_on_scheduler(run)

    yield alter
    alter("patch.stopall()")
    alter("patch.stopall()", "one", "three")
    wait_until(lambda: all(x["status"] == "running" for x in workers_of(shared).values()))


@pytest.fixture
def many_turns(monkeypatch):
    """The keys of a small study of four jobs or more, each of which takes more than one turn."""
    monkeypatch.setattr(dask_runner, "LONGEST_TURN", 0)
    monkeypatch.setitem(jobs._WORK_PER_HOST, "cpu", 1)
    return SMALL | {"trials": 128, "block_size": 16, "quantile_trials": 0, "save_trials": True}


@pytest.fixture(scope="module")
def undisturbed():
    return npg_jax.simulate(LONG)


@pytest.fixture
def command(stack):
    def start(scheduler, keys, *flags, **variables):
        Path("study.yaml").write_text(json.dumps(keys))
        words = ["sweep", "study.yaml", "--no-plots", "--out", "o", "--scheduler", scheduler]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = subprocess.Popen(
            [sys.executable, "-c", EAGER, *words, *flags], env=os.environ | variables, **streams
        )
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    return start


def finish(process):
    _, messages = process.communicate(timeout=240)
    assert "Traceback" not in messages, messages
    return process.returncode, messages


def workers_of(client):
    return client.scheduler_info(n_workers=-1)["workers"]


def wait_until(is_so):
    deadline = time.monotonic() + 120
    while not is_so():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def wait_for_saves(is_running, count):
    seen, deadline = set(), time.monotonic() + 120
    while len(seen) < count:
        assert is_running()
        assert time.monotonic() < deadline
        for path in Path("o").glob(".npg/progress-*"):
            seen.add(path.stat().st_mtime_ns)
        time.sleep(0.005)


def assert_agree(found, expected):
    """With `save_trials`, a trial that was counted twice or left out cannot pass."""
    xr.testing.assert_allclose(found, expected, rtol=2e-5, atol=2e-4)


# The jobs, which need no cluster.


@pytest.mark.parametrize(
    ("keys", "kind", "count"),
    [
        ({"trials": 200}, "cpu", 1),
        ({"trials": 10**6}, "cpu", 17),
        ({"trials": 10**9}, "cpu", 256),
        ({"trials": 200, "horizon": 10**6, "grid": {"sigma": list(range(1, 101))}}, "cpu", 4),
        ({"trials": 200, "horizon": 10**6, "grid": {"sigma": list(range(1, 101))}}, "gpu", 1),
    ],
)
def test_a_clusters_jobs_follow_from_the_work(keys, kind, count):
    study = plan(load(BRIEF | {"policies": ["lnpg"], "horizon": 1000} | keys), checks_markets=False)
    made = list(jobs.jobs(study, study.keys, jobs.Hardware(1, kind, hosts=None)))
    assert len(made) == count
    assert sum(job.size for job in made) == len(study.cells) * keys["trials"]
    assert [jobs.Job.from_json(job.to_json(), study, devices=1) for job in made] == made


@pytest.mark.parametrize("devices", [2, 3, 64, 1000])
def test_a_larger_worker_uses_its_devices_on_the_same_batches(devices):
    planned = jobs.lay_out(10**6, 20_000, 1, jobs.Hardware(1, "cpu"), 5120)
    spread = planned.spread_over(devices)
    assert spread[:4] == planned[:4]
    assert spread.devices == min(devices, planned.batch_rows)
    assert spread.device_rows <= planned.device_rows


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "unwanted"),
    [
        ("cli.main(['sweep', 'small.yaml', '--no-plots'])", {"dask", "distributed"}),
        # In a user's process, xarray imports the core of Dask wherever that is installed.
        ("npg_jax.simulate('small.yaml', out='o', plots=False)", {"distributed"}),
    ],
)
def test_a_sweep_in_this_process_does_not_import_dask(call, unwanted):
    write_small()
    script = "import atexit, sys, npg_jax; from npg_jax import cli; "
    script += f"atexit.register(lambda: print(*sys.modules)); {call}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    modules = set(done.stdout.split())
    assert (done.returncode, "xarray" in modules, unwanted & modules) == (0, True, set())


# Bad input.


def test_only_a_connected_client_is_taken():
    with pytest.raises(npg_jax.InputError, match=r"must be a distributed\.Client"):
        npg_jax.simulate(BRIEF, policies=["lnpg"], client="tcp://127.0.0.1:8786")


@pytest.mark.parametrize(
    ("scheduler", "message"),
    [
        ("missing.json", "No scheduler has written the file missing.json"),
        ("small.yaml", "small.yaml is not a Dask scheduler file"),
        ("", "is not a Dask scheduler file"),
        ("127.0.0.1:{port}", "Cannot connect to the Dask scheduler at 127.0.0.1"),
        ("tls://127.0.0.1:{port}", "name no certificate for a client"),
        ("odd://127.0.0.1:{port}", "Cannot connect"),
    ],
)
def test_a_bad_scheduler_is_refused(npg, scheduler, message):
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        unused.bind(("127.0.0.1", 0))
        scheduler = scheduler.format(port=unused.getsockname()[1])
        status, _, errors = npg("sweep", write_small(), "--no-plots", "--scheduler", scheduler)
    assert (status, message in errors, Path("results").exists()) == (2, True, False), errors


def test_a_scheduler_and_a_coordinator_are_refused_together(npg):
    flags = ["--coordinator", "127.0.0.1:1", "--num-processes", 2, "--process-id", 0]
    status, _, errors = npg("sweep", write_small(), "--no-plots", "--scheduler", "s.json", *flags)
    assert (status, "and not both" in errors) == (2, True)


def test_a_missing_extra_is_named(npg, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, errors = npg("sweep", write_small(), "--no-plots", "--scheduler", "127.0.0.1:1")
    assert (status, "pip install '.[dask]'" in errors) == (2, True)


# Workers that stay.


def test_workers_that_are_threads_play_and_leave_the_callers_cores_alone():
    place = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    cores = machine.cores()
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **place) as cluster,
        Client(cluster) as client,
    ):
        results = npg_jax.simulate(BRIEF, policies=["lnpg"], out="o", plots=False, client=client)
    assert (results.attrs["device"], machine.cores()) == ("2 Dask workers", cores)
    assert_agree(results, npg_jax.simulate(BRIEF, policies=["lnpg"]))


@pytest.mark.slow
def test_tuning_plays_on_a_cluster():
    place = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    policies = [{"name": "lnpg", "tune": {"kappa": [0, 0.5]}}]
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **place) as cluster,
        Client(cluster) as client,
        warnings.catch_warnings(action="ignore", category=UserWarning),  # Of a winner at the edge.
    ):
        results = npg_jax.tune(BRIEF, policies=policies, client=client)
        assert_agree(results, npg_jax.tune(BRIEF, policies=policies))
    assert results.attrs["device"] == "1 Dask worker"


def test_unlike_workers_give_one_machines_numbers_on_their_own_cores(shared, undisturbed):
    assert_agree(npg_jax.simulate(LONG, client=shared), undisturbed)
    found = shared.run(eval, "__import__('jax').device_count()")
    assert sorted(found.values()) == [1, min(3, machine.cores())]
    time.sleep(1)
    assert not any(shared.has_what().values())


@pytest.mark.slow
def test_every_policy_plays_and_each_kernel_is_compiled_about_once(shared):
    compiled = "__import__('npg_jax.engine.kernel').engine.kernel.kernel.cache_info().misses"
    keys = {"trials": 64, "horizon": 40, "scenarios": scenarios(PAPER), "figures": {}}
    before = sum(shared.run(eval, compiled).values())
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(jobs._WORK_PER_HOST, "cpu", 1)  # Each kernel then has four jobs.
        results = npg_jax.simulate("tournament", **keys, block_size=16, client=shared)
    kernels = npg_jax.dry_run("tournament", **keys).kernels
    assert kernels <= sum(shared.run(eval, compiled).values()) - before <= kernels + 2
    expected = npg_jax.simulate("tournament", **keys, block_size=16)
    xr.testing.assert_allclose(results, expected, rtol=1e-3, atol=1e-2)


@pytest.mark.slow
def test_a_tolerance_and_more_trials_work_and_workers_write_nothing(shared):
    keys = BRIEF | {"policies": ["lnpg"], "precision": "float64", "quantile_trials": 500}
    keys["scenarios"] = scenarios({"noisy": PAPER["fig5"]})
    npg_jax.simulate(keys, trials=500, out="o", plots=False, client=shared)
    keys |= {"trials": 50_000, "tolerance": 0.04}
    results = npg_jax.simulate(keys, out="o", plots=False, client=shared)
    assert 1000 < results["trials_played"].item() < 50_000
    xr.testing.assert_allclose(results, npg_jax.simulate(keys), rtol=1e-9, atol=1e-9)
    assert not any(shared.run(os.path.exists, "o").values())


@pytest.mark.slow
def test_parts_defined_in_main_reach_the_workers(shared):
    done = subprocess.run(
        [sys.executable, "-c", NOTEBOOK, shared.scheduler.address], capture_output=True, text=True
    )
    assert done.stdout.strip() == "2 Dask workers", done.stderr


@pytest.mark.slow
def test_a_part_from_a_file_is_played_as_it_is_now(shared):
    shutil.copy(ROOT / "configs/pull_to_centre.py", ".")
    config, keys = shutil.copy(ROOT / "configs/pull_to_centre.yaml", "."), {"trials": 64}
    keys["horizon"] = 40
    assert_agree(npg_jax.simulate(config, **keys, client=shared), npg_jax.simulate(config, **keys))
    for price in (3, 4):
        text = READS_A_FILE.replace('pathlib.Path("price.txt").read_text()', str(price))
        Path("mine.py").write_text(text)
        policies = [{"name": "mine", "leader": "mine.py:leader"}]
        results = npg_jax.simulate(BRIEF, policies=policies, client=shared)
        assert results["wholesale_price"].sel(statistic="mean", round=100).item() == price


@pytest.mark.slow
def test_the_callers_settings_of_jax_hold_on_the_workers(shared):
    def step(params, state, view):
        return state, 3.0 + (jax.config.jax_default_matmul_precision == "highest")

    policy = {"name": "oracle", "leader": npg_jax.Leader(lambda params: (), step)}
    keys = BRIEF | {"policies": [policy], "metrics": ["wholesale_price"], "quantile_trials": 0}
    with jax.default_matmul_precision("highest"):
        results = npg_jax.simulate(keys, client=shared)
    assert (results["wholesale_price"].sel(statistic="mean") == 4).all()


@pytest.mark.slow
def test_a_file_that_is_missing_or_differs_on_the_workers_is_noticed(shared):
    Path("mine.py").write_text(READS_A_FILE)
    Path("price.txt").write_text("3")
    keys = BRIEF | {"policies": [{"name": "mine", "leader": "mine.py:leader"}]}
    theirs = Path(next(iter(shared.run(os.getcwd).values()))) / "price.txt"
    for message in ("cannot run your code.*FileNotFoundError", "would give other numbers"):
        with (
            pytest.warns(UserWarning, match="goes on without that worker"),
            pytest.raises(npg_jax.InputError, match=f"The Dask worker '(one|three)' .* {message}"),
        ):
            npg_jax.simulate(keys, client=shared)
        theirs.write_text("4")
    theirs.write_text("3")
    assert_agree(npg_jax.simulate(keys, client=shared), npg_jax.simulate(keys))


@pytest.mark.slow
def test_workers_without_a_card_are_refused_for_a_gpu(shared):
    with pytest.raises(npg_jax.InputError, match=r"worker 'one' .* finds no GPU.* 2 workers are"):
        npg_jax.simulate(BRIEF, policies=["lnpg"], client=shared, device="gpu")


@pytest.mark.slow
def test_checkpoints_pass_through_a_scheduler_without_numpy(shared, many_turns):
    with pytest.raises(ModuleNotFoundError):
        shared.run_on_scheduler(exec, "import numpy")
    assert_agree(npg_jax.simulate(many_turns, client=shared), npg_jax.simulate(many_turns))


@pytest.mark.slow
def test_the_caller_and_cpu_workers_ask_for_the_cpu_before_jax_starts(start_cluster):
    cluster = start_cluster()
    cluster.add_worker("only", "--no-nanny", "--preload", LOGS_DEVICES, JAX_PLATFORMS="")
    text = READS_A_FILE.replace('pathlib.Path("price.txt").read_text()', "3")
    Path("mine.py").write_text(f"import jax\njax.devices()\n{text}")
    keys = BRIEF | {"policies": [{"name": "mine", "leader": "mine.py:leader"}]}
    Path("study.yaml").write_text(json.dumps(keys))
    words = ["sweep", "study.yaml", "--no-plots", "--device", "cpu", "--scheduler", cluster.address]
    for call in (
        f"from npg_jax import cli; cli.main({words})",
        "import npg_jax, distributed\n"
        f"npg_jax.simulate('study.yaml', client=distributed.Client({cluster.address!r}))",
    ):
        subprocess.run([sys.executable, "-c", LOGS_DEVICES + call], check=True)
        assert Path("devices.log").read_text().split()[:-1] == ["cpu", "False"]
        Path("devices.log").unlink()
    assert cluster.log.with_name("devices.log").read_text().startswith("cpu False cpu\n")


# Processes that have a fault.


@pytest.mark.slow
@pytest.mark.parametrize(("names", "who"), [((), "scheduler"), (("one",), r"worker 'one' at \S+")])
def test_another_python_is_refused_by_name(shared, alter, names, who):
    alter(OTHER_PYTHON, *names)
    ours = "{}.{}".format(*sys.version_info)
    message = f"The Dask {who} has Python 3.9, and this process has Python {ours}. "
    with pytest.raises(npg_jax.InputError, match=message):
        npg_jax.simulate(SMALL, client=shared)


@pytest.mark.slow
def test_no_bytecode_reaches_a_worker_before_its_python_is_checked(shared, monkeypatch):
    submitted, submit = [], shared.submit

    def spy(function, *arguments, **keywords):
        submitted.append(pickletools.genops(cloudpickle.dumps((function, arguments))))
        return submit(function, *arguments, **keywords)

    monkeypatch.setattr(shared, "submit", spy)
    npg_jax.simulate(SMALL, client=shared)
    words = {word for operations in submitted for _, word, _ in operations if isinstance(word, str)}
    assert "builtins" in words
    assert not [word for word in words if re.match(r"cloudpickle|npg_jax|numpy", word)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (RAISES.format("describe"), "raised MemoryError: No room. Its log"),
        (RAISES.format("Worker"), "raised MemoryError: No room. Its log"),
        (FILLS_MEMORY, "has been paused by Dask.* higher --memory-limit"),
    ],
    ids=["raises at the start", "raises in play", "is paused"],
)
def test_a_failing_worker_is_named_and_ends_the_sweep_only_if_no_other_is_well(
    shared, alter, many_turns, monkeypatch, fault, message
):
    monkeypatch.setattr(dask_roster, "LONGEST_PAUSE", 0)
    # Dask moves a waiting task only if that seems worth while, so the sweep must not rely on it.
    alter('patch.object(process.extensions["stealing"], "move_task_request").start()')
    alter(fault, "one")
    with pytest.warns(UserWarning, match=f"The Dask worker 'one' .* {message}") as seen:
        results = npg_jax.simulate(many_turns, client=shared)
    assert sum("Dask worker" in str(warning.message) for warning in seen) == 1
    assert_agree(results, npg_jax.simulate(many_turns))
    alter(fault, "three")
    with (
        pytest.warns(UserWarning, match=message),
        pytest.raises(RuntimeError, match=f"worker '(one|three)' .* {message}.* No other worker"),
    ):
        npg_jax.simulate(many_turns, client=shared)


@pytest.mark.slow
def test_workers_that_raise_now_and_then_go_on_playing(shared, alter, many_turns):
    fault = """if True:
        from itertools import cycle
        from unittest.mock import DEFAULT
        from npg_jax.run.dask_worker import Worker
        effects = cycle([OSError, OSError, DEFAULT])
        patch("npg_jax.run.dask_worker.Worker", wraps=Worker, side_effect=effects).start()
    """
    alter(fault, "one", "three")
    with pytest.warns(UserWarning, match="raised OSError. Its log"):
        results = npg_jax.simulate(many_turns, client=shared)
    assert_agree(results, npg_jax.simulate(many_turns))


@pytest.mark.slow
@pytest.mark.parametrize("drops", [2, math.inf])
def test_a_turn_that_dask_cancels_is_tried_again_but_not_for_ever(
    shared, many_turns, monkeypatch, drops
):
    submit, turns = dask_runner.DaskRunner._submit, itertools.count()

    def submit_without_the_study(runner, function, *arguments, **placement):
        """The scheduler cancels a task that needs a result which it does not know."""
        if function != "play_turn" or next(turns) >= drops:
            return submit(runner, function, *arguments, **placement)
        study, runner._study = runner._study, Future("forgotten", shared)
        try:
            return submit(runner, function, *arguments, **placement)
        finally:
            runner._study = study

    monkeypatch.setattr(dask_runner.DaskRunner, "_submit", submit_without_the_study)
    if drops == math.inf:
        with pytest.raises(RunError, match="has dropped the sweep's tasks"):
            npg_jax.simulate(many_turns, client=shared)
    else:
        assert_agree(npg_jax.simulate(many_turns, client=shared), npg_jax.simulate(many_turns))


@pytest.mark.slow
def test_an_anticipated_retailer_and_a_menu_play_on_the_workers(shared):
    market = SMALL["scenarios"][0] | {"buyback": {"menu": [0, 0.5]}}
    keys = SMALL | {
        "scenarios": [market],
        "policies": [{"name": "oracle", "risk": 0.5, "anticipate": True}],
    }
    assert_agree(npg_jax.simulate(keys, client=shared), npg_jax.simulate(keys))


# Processes that come and go.


@pytest.mark.slow
def test_workers_may_be_killed_and_join_late(start_cluster, command, undisturbed):
    cluster = start_cluster()
    caller = command(cluster.file, LONG)
    assert "Connecting" in caller.stderr.readline()
    assert "Waiting for a worker" in caller.stderr.readline()
    first = cluster.add_worker("first", "--no-nanny")
    wait_for_saves(lambda: caller.poll() is None, 3)
    second = cluster.add_worker("second", "--no-nanny")
    first.kill()
    wait_for_saves(lambda: caller.poll() is None, 12)
    second.send_signal(signal.SIGTERM)
    for name in ("third", "fourth"):
        cluster.add_worker(name, "--no-nanny")
    assert finish(caller)[0] == 0
    assert_agree(npg_jax.load_results("o"), undisturbed)


@pytest.mark.slow
def test_the_same_command_resumes_after_the_caller_or_the_scheduler_dies(
    start_cluster, command, undisturbed
):
    cluster = start_cluster()
    cluster.add_worker("only")
    for sent, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130), (None, 1)):
        caller = command(cluster.address, LONG)
        wait_for_saves(lambda caller=caller: caller.poll() is None, 8)
        (caller.send_signal(sent) if sent else cluster.scheduler.kill())
        found, messages = finish(caller)
        assert found == status
    assert "the Dask scheduler has stopped" in messages
    cluster.close()
    cluster = start_cluster()
    for name in ("one", "two"):  # Another number of workers goes on from the same checkpoints.
        cluster.add_worker(name)
    status, messages = finish(command(cluster.address, LONG))
    assert (status, messages.count("Resuming a, lnpg")) == (0, 1)
    assert_agree(npg_jax.load_results("o"), undisturbed)


@pytest.mark.slow
def test_a_job_that_kills_every_worker_fails_alone_and_is_tried_again(
    start_cluster, connect, shared
):
    cluster = start_cluster(DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="1")
    cluster.add_worker("fragile", FRAGILE="1")  # With one worker, another job waits beside it.
    Path("crashing.py").write_text(CRASHING)
    policies = [{"name": "bad", "leader": "crashing.py:leader"}, "lnpg"]
    keys = BRIEF | {"policies": policies, "quantile_trials": 0}
    stored = {"out": "o", "plots": False}
    with pytest.warns(UserWarning, match="a/bad. Policy 'bad' in 'a' killed every Dask worker"):
        results = npg_jax.simulate(keys, **stored, client=connect(cluster))
    expected = npg_jax.simulate(keys)
    assert failed(results).values.ravel().tolist() == [True, False]
    assert_agree(
        results.drop_vars("failure").drop_sel(policy="bad"), expected.drop_sel(policy="bad")
    )
    assert_agree(npg_jax.simulate(keys, **stored, client=shared), expected)
    # The trials that the cell holds by now are not given up for new ones that cannot be played.
    with pytest.raises(RuntimeError, match="stored results are left as they were"):
        npg_jax.simulate(keys, trials=128, **stored, client=connect(cluster))
    assert_agree(npg_jax.load_results("o"), expected)


def other_package(folder, edit):
    shutil.copytree(ROOT / "npg_jax", folder / "npg_jax")
    path = folder / "npg_jax/__init__.py"
    path.write_text(edit(path.read_text()))
    return str(folder)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edit", "found"),
    [
        (lambda text: '__version__ = "0.1.0"', "npg-jax 0.1.0"),
        (lambda text: text + "# An edit.\n", "another build of npg-jax"),
        (lambda text: "raise ModuleNotFoundError", "no npg-jax"),
    ],
)
def test_a_worker_with_another_version_is_refused_by_name(
    start_cluster, connect, npg, tmp_path, edit, found
):
    path = other_package(tmp_path / "other", edit)
    cluster = start_cluster(PYTHONPATH=path)  # The scheduler does not need the package either.
    cluster.add_worker("good", **OWN_PATH)
    cluster.add_worker("odd")
    connect(cluster, workers=2)
    status, _, errors = npg("sweep", write_small(), "--no-plots", "--scheduler", cluster.file)
    assert status == 2
    assert re.search(f"The Dask worker 'odd' at tcp://127.0.0.1:\\d+ has {found}", errors)


@pytest.mark.slow
def test_a_late_worker_with_another_version_is_left_out(
    start_cluster, connect, undisturbed, tmp_path, monkeypatch
):
    monkeypatch.setattr(dask_runner, "LONGEST_TURN", 0)
    cluster = start_cluster()
    cluster.add_worker("good")
    path = other_package(tmp_path / "other", lambda text: '__version__ = "9.9"')

    def join_late():
        wait_for_saves(lambda: True, 1)
        cluster.add_worker("odd", "--no-nanny", PYTHONPATH=path)

    with ThreadPoolExecutor() as pool:
        joining = pool.submit(join_late)
        with pytest.warns(UserWarning, match="'odd' .* has npg-jax 9.9.* goes on without") as seen:
            results = npg_jax.simulate(LONG, out="o", plots=False, client=connect(cluster))
        joining.result()
    assert sum("odd" in str(warning.message) for warning in seen) == 1
    assert_agree(results, undisturbed)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Using a temporary security object", "ignore::ResourceWarning")
def test_the_slurm_recipe_outlives_its_jobs_and_shows_no_dashboard(monkeypatch, many_turns):
    workers, listening, record = [], set(), JobQueue.record

    class InPlaceOfSlurm(dask_jobqueue.local.LocalCluster):
        def __init__(self, *, worker_extra_args, scheduler_options, **job):
            flags = dict(zip(worker_extra_args[::2], worker_extra_args[1::2], strict=True))
            longest = sum(map(parse_timedelta, (flags["--lifetime"], flags["--lifetime-stagger"])))
            assert longest < pd.Timedelta(job["walltime"]).total_seconds()
            dashboards = {flags["--dashboard-address"], scheduler_options["dashboard_address"]}
            assert dashboards == {"127.0.0.1:0"}
            super().__init__(
                worker_extra_args=[*worker_extra_args, "--host", "127.0.0.1"],
                scheduler_options=scheduler_options | {"host": "127.0.0.1"},
                **job,
            )

        def adapt(self, minimum_jobs, maximum_jobs):
            return super().adapt(minimum_jobs=minimum_jobs // maximum_jobs, maximum_jobs=1)

        def __exit__(self, *error):
            super().__exit__(*error)
            for name in ("ca_file", "cert", "key"):  # dask-jobqueue leaves these files open.
                getattr(self, f"_job_{name}").close()

    def retire(dask_worker):
        """Make the call that Dask makes at the end of a worker's lifetime."""
        dask_worker.loop.add_callback(dask_worker.close_gracefully)

    def record_and_retire_the_first_worker(*arguments):
        record(*arguments)
        client = Client.current()
        if not workers:
            for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    sockets = process.net_connections()
                    listening.update(x.laddr.ip for x in sockets if x.status == "LISTEN")
            workers.extend(workers_of(client))
            client.run(retire)
            wait_until(lambda: workers[0] not in workers_of(client))
        workers.extend(workers_of(client))

    page = (ROOT / "docs/clusters.md").read_text()
    recipe = re.search(r"(?s)# on_slurm.py\n(.*?)```", page)[1]
    Path("study.yaml").write_text(json.dumps(many_turns))
    expected = npg_jax.simulate(many_turns)
    monkeypatch.setattr(dask_jobqueue, "SLURMCluster", InPlaceOfSlurm)
    monkeypatch.setattr(JobQueue, "record", record_and_retire_the_first_worker)
    monkeypatch.setattr(npg_jax, "simulate", partial(npg_jax.simulate, plots=False))
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"}):
        exec(recipe, {"__name__": "__main__"})
    gc.collect()  # The local back end leaves its pipes open, which must not warn in a later test.
    assert (len(set(workers)), listening) == (2, {"127.0.0.1"})
    assert_agree(npg_jax.load_results("results/study"), expected)


@pytest.mark.slow
def test_tls_is_honoured_and_a_caller_without_the_certificate_is_refused(start_cluster, command):
    def settings(name):
        authority, prefix = trustme.CA(), "DASK_DISTRIBUTED__COMM__"
        authority.cert_pem.write_to_path(ca := Path(f"{name}-ca.pem").resolve())
        pair = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
        pair.write_to_path(own := Path(f"{name}.pem").resolve())
        roles = {
            f"{prefix}TLS__{role}__CERT": str(own) for role in ("SCHEDULER", "WORKER", "CLIENT")
        }
        return roles | {f"{prefix}TLS__CA_FILE": str(ca), f"{prefix}REQUIRE_ENCRYPTION": "True"}

    ours, keys = settings("ours"), BRIEF | {"policies": ["lnpg"]}
    cluster = start_cluster("--protocol", "tls", **ours)
    cluster.add_worker("safe", "--protocol", "tls")
    assert cluster.address.startswith("tls://127.0.0.1")
    quick = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "3s"}
    status, messages = finish(command(cluster.file, keys, **settings("theirs"), **quick))
    assert (status, "Cannot connect" in messages) == (2, True)
    assert finish(command(cluster.file, keys, **ours))[0] == 0
    assert_agree(npg_jax.load_results("o"), npg_jax.simulate(keys))

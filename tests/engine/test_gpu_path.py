"""The GPU's code, run on CPU cores."""

import importlib.util
import json
import re
import subprocess
import sys
from contextlib import nullcontext
from functools import partial

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import npg_jax
from experiments.gpu import a100
from experiments.gpu.launches import as_on_a_gpu
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.engine import compiling, statistics
from npg_jax.engine.compiling import Effort
from npg_jax.engine.devices import Devices
from npg_jax.run import jobs
from tests.experiments.commands import output_of
from tests.helpers import OTHERS, PAPER, ROOT, scenarios, unoptimised_sweeps

HAS_PLUGIN = importlib.util.find_spec("jax_cuda12_plugin") is not None
MARKETS = scenarios({"fig5": PAPER["fig5"], "noisy": OTHERS["noisy"], "large": OTHERS["thousands"]})
THUNKS = """\
001: kCopy
002: kWhile
condition:
    003: kCustomKernel
  body:
    004: kCustomKernel
    005: kWhile
condition:
        006: kCustomKernel
      body:
        007: kCustomKernel
        008: kCopy
009: kCustomKernel
"""
TEXT = """\
%inner (x: f32[]) -> f32[] {
}
%outer (x: f32[]) -> f32[] {
  %b = f32[] while(%x), condition=%c, body=%inner, backend_config={"known_trip_count":{"n":"8"}}
}
ENTRY %main (x: f32[]) -> f32[] {
  %a = f32[] while(%x), condition=%d, body=%outer
}
"""


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["ucb", "lnpg", "cvp", "unequal", "oful"])
def test_it_agrees_with_the_cpus_own_at_either_effort(policy, monkeypatch):
    keys = {"trials": 700, "quantile_trials": 333, "horizon": 310, "block_size": 512}
    keys |= {
        "policies": [policy],
        "scenarios": MARKETS,
        "precision": "float64",
        "save_trials": True,
    }
    # Each effort has its own program. No user runs either on a CPU, so they are compiled soon,
    # and optimised only for OFUL, whose search would otherwise outlast compiling.
    with (
        nullcontext() if policy == "oful" else unoptimised_sweeps(),
        monkeypatch.context() as patch,
    ):
        patch.setattr(compiling, "CPU_OPTIONS", compiling.QUICK_CPU_OPTIONS)
        quick, _ = as_on_a_gpu(keys, cores=2)
        patch.setitem(jobs.WORTH_FULL_EFFORT, "gpu", 0)
        full, _ = as_on_a_gpu(keys, cores=2)
    xr.testing.assert_allclose(full, npg_jax.simulate(keys), rtol=1e-6, atol=1e-6)
    xr.testing.assert_allclose(quick, full, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_going_from_200_trials_to_300_compiles_nothing(caplog):
    def compiled(trials):
        caplog.clear()
        with jax.log_compiles():
            as_on_a_gpu(
                {"trials": trials, "horizon": 40, "policies": ["etc"], "scenarios": MARKETS}
            )
        return [message for message in caplog.messages if message.startswith("Compiling")]

    assert compiled(200)
    assert not compiled(300)


def test_the_papers_job_is_compiled_quickly_and_a_large_sweep_is_not():
    def efforts(**keys):
        study = plan(load("paper", keys=keys))
        return {job.effort for job in jobs.jobs(study, study.keys, jobs.Hardware(1, "gpu"))}

    assert efforts() == {Effort.QUICK}
    assert efforts(trials=10**6, horizon=10**4) == {Effort.FULL}
    assert efforts(trials=100, horizon=10**6) == {Effort.FULL}


select = jax.jit(statistics.order_statistics)


@pytest.mark.parametrize("bits", [32, 64])
@given(data=st.data())
def test_order_statistics_are_those_of_a_sort(bits, data):
    numbers = st.floats(allow_nan=False, width=bits) | st.sampled_from([-1.0, 0.0, 1.0])
    values = np.array(data.draw(st.lists(numbers, min_size=1, max_size=128)), f"float{bits}")
    count = len(values)
    ranks = np.array([0, data.draw(st.integers(0, count - 1)), count - 1], np.int32)
    with jax.enable_x64(bits == 64):
        found = np.asarray(select(np.resize(values, 128), np.int32(count), ranks))
    assert (found == np.sort(values)[np.minimum([ranks, ranks + 1], count - 1)]).all()


def test_one_program_summarises_any_trials_that_fit_the_blocks():
    mesh, width = Devices.find("cpu").at_most(1).mesh, 16
    values = np.random.default_rng(0).normal(5, 2, (1, 2, 12, width)).astype(np.float32)
    summarise = jax.jit(partial(statistics.summarise, mesh=mesh))
    for cells, trials, ranked in [(3, 20, 20), (3, 64, 37), (2, 33, 1)]:
        counts = np.diff([*range(0, trials, width), trials]).astype(np.int32)
        held = values.copy()
        held[:, :, cells * len(counts) :] = np.nan  # Rows of no cell must reach no result.
        moments = statistics.row_moments(held, np.resize(counts, 12))
        shape = statistics.BatchShape(cells, len(counts), width, ranked)
        (mean, squares), neighbours = summarise(
            [statistics.Records(("metric",), held, moments)],
            statistics.CellRows.of(shape, counts, room=(3, 4)),
        )
        series = values[:, :, : cells * len(counts)].reshape(1, 2, cells, -1)[..., :trials]
        np.testing.assert_allclose(mean[..., :cells], series.mean(-1), rtol=1e-5)
        np.testing.assert_allclose(squares[..., :cells], series.var(-1) * trials, rtol=1e-5)
        below = np.quantile(series[..., :ranked], [0.25, 0.5, 0.75], axis=-1, method="lower")
        np.testing.assert_array_equal(neighbours[0, ..., :cells], below)
    assert summarise._cache_size() == 1


@pytest.mark.slow
def test_only_results_reach_the_host(monkeypatch):
    monkeypatch.setattr(jobs, "WORTH_OWN_SHAPE", 0)  # A standard block's padding is fetched too.
    keys = {"trials": 20_000, "horizon": 1000, "policies": ["lnpg"], "scenarios": MARKETS[:1]}
    found, fetches = as_on_a_gpu(keys)
    assert 3 * 20_000 * 4 < sum(fetches) < 1e6
    on_gpu, on_cpu = (x["leader_regret"].isel(round=-1) for x in (found, npg_jax.simulate(keys)))
    xr.testing.assert_allclose(on_gpu, on_cpu, rtol=2e-2)


def test_launches_are_counted_through_nested_loops():
    assert a100.CompiledProgram(THUNKS, TEXT).work(turns=3) == (2 + 3 * (1 + 8 * 2) + 4, 4)


@pytest.mark.slow
@pytest.mark.skipif(HAS_PLUGIN, reason="the extra cuda-compile is installed")
def test_the_report_names_the_extra_that_it_needs():
    command = [sys.executable, "-m", "experiments.gpu", "--policy", "lnpg"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert (done.returncode, "cuda-compile" in done.stderr) == (2, True)


@pytest.mark.slow
@pytest.mark.skipif(not HAS_PLUGIN, reason="needs the extra cuda-compile: run `make test-a100`")
@pytest.mark.parametrize(("policy", "most_launches"), [("lnpg", 5), ("ucb", 8), ("oful", 20)])
def test_the_report_for_an_a100(policy, most_launches):
    command = [sys.executable, "-m", "experiments.gpu", "--json", "--policy", policy]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)[policy]
    assert 1 < found["launches_per_round"] <= most_launches
    assert 0 < found["syncs_per_round"] <= 1 / 16
    assert found["host_bytes_per_cell"] < 1e6
    assert 0 < found["paper_compile_seconds"] < found["compile_seconds"]


@pytest.mark.slow
@pytest.mark.skipif(not HAS_PLUGIN, reason="needs the extra cuda-compile: run `make test-a100`")
def test_the_papers_job_compiles_each_program_once_for_an_a100():
    command = [sys.executable, "-m", "experiments.gpu.paper"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    names, seconds = zip(*re.findall(r"(?m)^(\w+) +([\d.]+) s$", done.stderr), strict=True)
    assert sorted(names) == ["advance", "advance", "entry", "init", "init", "summarise"]
    assert float(done.stdout) == pytest.approx(sum(map(float, seconds)), abs=0.05)


@pytest.mark.slow
@pytest.mark.skipif(not HAS_PLUGIN, reason="needs the extra cuda-compile: run `make test-a100`")
def test_no_q_table_is_copied_in_the_program_for_an_a100():
    found = json.loads(output_of("gpu.tables"))
    assert (found["writes"], found["other_operations"], found["syncs_per_round"] <= 1 / 16) == (
        2,
        [],
        True,
    )

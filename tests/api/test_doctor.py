"""`npg doctor`. Its processes take the tests' `sys.path`, where a broken package can be put."""

import json
import shutil
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npg_jax
from npg_jax.api import device_check as case
from npg_jax.api import doctor
from npg_jax.engine import machine
from npg_jax.engine.devices import Devices
from npg_jax.run import jobs
from tests import doctor_values
from tests.helpers import quick_jit


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.fixture
def first_on_path(tmp_path, monkeypatch):
    (tmp_path / "path").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "path")
    return tmp_path / "path"


@pytest.mark.slow
def test_a_healthy_cpu_passes_with_no_cache_and_an_unusable_card_is_named(npg, monkeypatch):
    monkeypatch.setattr(machine, "has_nvidia_card", lambda: True)
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    for name in ("JAX_COMPILATION_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(Path.cwd()))
    status, output, messages = npg("doctor", "--json")
    found = strict_json(output)
    (cpu,) = found["devices"]
    assert (status, found["ok"], cpu["kind"], cpu["error"]) == (0, True, "cpu", None), cpu
    assert found["versions"]["jax"] == jax.__version__
    assert len(cpu["checks"]) == len(case.VARIANTS)
    for check in cpu["checks"]:
        assert 0 < check["difference"] < check["tolerance"] / 4
        assert min(check["compile_seconds"], check["ns_per_round"]) > 0
    assert "NVIDIA card that JAX cannot use" in messages
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_it_fails_if_the_engines_orders_are_a_ten_thousandth_too_large(npg, first_on_path):
    def edit(file, old, new):
        text = (package / file).read_text()
        assert old in text
        (package / file).write_text(text.replace(old, new))

    package = shutil.copytree(Path(npg_jax.__file__).parent, first_on_path / "npg_jax")
    edit("agents/lnpg.py", "price, newsvendor.order(", "price, 1.0001 * newsvendor.order(")
    edit("api/device_check.py", "in VARIANTS:", "in VARIANTS[:1]:")  # To save time.
    status, output, _ = npg("doctor", "--device", "cpu")
    assert status == 1
    assert "Mismatch: lnpg in float32 at quick effort" in output
    assert "final leader_regret_realized" in output


@pytest.mark.slow
def test_the_gpus_code_passes_and_a_wrong_or_missing_statistic_does_not(npg, monkeypatch):
    as_gpu = Devices(Devices.find("cpu").mesh, "gpu")
    monkeypatch.setattr(Devices, "find", lambda *_: as_gpu)
    monkeypatch.setitem(jobs.WORTH_FULL_EFFORT, "gpu", np.inf)
    variant = case.VARIANTS[0]
    cell = case.play(variant, "gpu")
    assert max(case.differences(cell, variant.policy).values()) < case.TOLERANCES["float32"] / 4

    cell["follower_regret"].loc["mean"] *= 1.001
    cell["order"].loc["median", case.HORIZON] = np.nan
    monkeypatch.setattr(case, "play", lambda *_: cell)
    check = case.check(variant, "gpu")
    assert check["mismatches"] == ["quartiles of order", "mean of follower_regret"]
    report = {"kind": "gpu", "name": "1 card", "checks": [check], "error": None}
    monkeypatch.setattr(doctor, "_check_device", lambda kind: report)
    status, output, _ = npg("doctor", "--json")
    assert (status, strict_json(output)["devices"][0]["checks"][0]["difference"]) == (1, None)
    assert "not finite" in npg("doctor")[1]


@pytest.mark.slow
@pytest.mark.parametrize("policy", case.POLICIES)
def test_the_stored_values_are_the_references(policy):
    stored, right = json.loads(case.STORED.read_text())[policy], doctor_values.values(policy)
    assert stored.keys() == right.keys()
    for name, values in right.items():
        np.testing.assert_allclose(stored[name], values, rtol=1e-7, err_msg=name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # Of the coarse grid.
@pytest.mark.parametrize("policy", case.POLICIES.values(), ids=case.POLICIES)
def test_errors_far_beyond_rounding_tip_no_choice_in_the_compared_trials(policy):
    @quick_jit
    @partial(jax.vmap, in_axes=(None, 0))
    def choices(game, trial):
        state, rounds = npg_jax.init_state(game, trial), jnp.arange(1, case.HORIZON + 1)
        played = jax.lax.scan(partial(npg_jax.play_round, game), state, rounds)[1]
        return jnp.append(played["wholesale_price"], played["coverage"][np.array(case.ROUNDS) - 1])

    def with_error(key, error):
        market = case.MARKET | {key: case.MARKET[key] * (1 + error)}
        trials = jnp.array([*range(case.RANKED_TRIALS), *case.SAMPLED_TRIALS])
        return choices(npg_jax.make_game(policy, seed=case.SEED, **market), trials)

    with jax.enable_x64(True):
        for key in ("theta0", "theta1", "sigma"):
            np.testing.assert_array_equal(with_error(key, -2e-4), with_error(key, 2e-4))


@pytest.mark.parametrize(
    ("jax_source", "said"),
    [
        ("import os; os.kill(os.getpid(), 9)", "crashed (Killed"),
        ("raise ImportError('jaxlib is too old')", "ImportError: jaxlib is too old"),
        ("import time; time.sleep(60)", "was stopped after 1 s"),
    ],
)
def test_a_crash_or_a_hang_is_reported(npg, first_on_path, monkeypatch, jax_source, said):
    for module in ("numpy", "jax"):  # Whichever is imported first ends the process.
        (first_on_path / f"{module}.py").write_text(jax_source)
    if "sleep" in jax_source:
        monkeypatch.setattr(doctor, "_PATIENCE", 1)
    status, output, messages = npg("doctor")
    assert (status, output.count(said)) == (1, 2)  # The CPU is tried after the default device.
    assert "Traceback" not in output + messages


@pytest.mark.slow
def test_a_gpu_that_is_asked_for_and_missing_fails(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    found = npg_jax.doctor("gpu")
    assert not found["ok"]
    assert found["devices"][0]["error"].startswith("JAX finds no GPU.")


@pytest.mark.parametrize("has_card", [False, True])
def test_a_plugin_of_another_release_is_named_once(npg, first_on_path, monkeypatch, has_card):
    (plugin := first_on_path / "jax_cuda12_plugin-0.7.2.dist-info").mkdir()
    (plugin / "METADATA").write_text("Name: jax-cuda12-plugin\nVersion: 0.7.2\n")
    report = {"kind": "cpu", "name": "1 CPU core", "faults": "JAX said: no. ", "checks": []}
    monkeypatch.setattr(doctor, "_check_device", lambda kind: report | {"error": None})
    monkeypatch.setattr(machine, "has_nvidia_card", lambda: has_card)
    _, _, messages = npg("doctor")
    assert messages.count("(jax-cuda12-plugin 0.7.2) does not match jaxlib") == 1
    assert ("JAX said: no." in messages) == has_card


def test_an_unknown_device_is_bad_input(npg):
    status, _, messages = npg("doctor", "--device", "tpu")
    assert (status, "Choose from auto, cpu, gpu" in messages) == (2, True)

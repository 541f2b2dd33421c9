"""The cache of compiled programs: what it saves, and that it never plays stale code."""

import gc
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import npg_jax
from npg_jax.engine import cache, kernel, machine
from npg_jax.engine.devices import Devices
from tests.helpers import PAPER, ROOT, scenarios, write_small

KEYS = {"scenarios": scenarios({"a": PAPER["fig8a"]}), "trials": 16, "horizon": 30}
X = np.arange(4, dtype=np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, without_jaxs_cache):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_is_package_edited", lambda: False)
    return tmp_path / "cache"


def in_a_new_process(function, *arguments, name="f", **keys):
    """What a function returns with nothing in memory, and whether it was compiled for that."""
    jitted, compiled = jax.jit(lambda *x: function(*x)), []
    program = cache.Program(jitted, Devices.find("cpu", True).at_most(1), name, **keys)
    code = program.compiled(arguments, lambda: compiled.append(True))
    return np.asarray(code(*arguments)).tolist(), bool(compiled)


def simulate(**keys):
    kernel.kernel.cache_clear()
    gc.collect()
    return npg_jax.simulate(**KEYS | keys)


def test_a_second_sweep_neither_traces_nor_compiles(monkeypatch):
    first = simulate(policies=["lnpg"], cache=True)
    monkeypatch.setattr(kernel, "_advance_on_cpu", None)
    xr.testing.assert_equal(simulate(policies=["lnpg"], cache=True), first)
    kernel.kernel.cache_clear()


@pytest.mark.slow
def test_a_loaded_program_can_feed_one_that_is_compiled_afresh(folder):
    first = simulate(policies=["lnpg"], cache=True)
    for entry in sorted(folder.iterdir()):
        entry.unlink()
        xr.testing.assert_equal(simulate(policies=["lnpg"], cache=True), first)


def test_the_key_covers_the_name_the_shapes_the_settings_and_the_software(monkeypatch):
    assert in_a_new_process(jnp.sum, X) == (6, True)
    assert in_a_new_process(jnp.sum, X) == (6, False)
    assert in_a_new_process(jnp.max, X, name="g") == (3, True)
    assert in_a_new_process(jnp.sum, X[:3]) == (3, True)
    with jax.enable_x64(True):
        assert in_a_new_process(jnp.sum, X) == (6, True)
    for change in (
        lambda patch: patch.setattr(jax, "__version__", "99"),
        lambda patch: patch.setattr(machine, "processor", lambda: {"flags": "other"}),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ):
        with monkeypatch.context() as patch:
            change(patch)
            patch.setattr(cache, "_software", cache._software.__wrapped__)
            assert in_a_new_process(jnp.sum, X) == (6, True)


def test_code_in_memory_and_on_disk_is_not_used_under_other_settings():
    def is_highest(x):
        return x[0] + float(jax.config.jax_default_matmul_precision == "highest")

    program = cache.Program(jax.jit(is_highest), Devices.find("cpu", True).at_most(1), "f")
    assert program(X) == 0
    with jax.default_matmul_precision("highest"):
        assert program(X) == 1
    assert program(X) == 0


@pytest.mark.slow
def test_a_policy_has_the_callers_settings_whichever_others_are_in_the_sweep():
    def step(params, state, view):
        return state, 3.0 + float(jax.config.jax_default_matmul_precision == "highest")

    mine = {"name": "mine", "leader": npg_jax.Leader(lambda params: (), step)}
    for policies in ([mine], [mine, "oracle"]):
        with jax.default_matmul_precision("highest"):
            prices = simulate(policies=policies)["wholesale_price"]
        assert prices.sel(policy="mine", statistic="mean", round=30) == 4


@pytest.mark.filterwarnings("ignore:kappa is too large")
def test_every_built_in_structure_has_its_own_name():
    markets = [
        {},
        {"demand": "exponential", "theta0": 4, "theta1": 0.5, "sigma": 0.2},
        {"cost": 1},
        {"observe": "sales"},
    ]
    policies = ["lnpg", "greedy", "ucb", "ucb_viable", {"name": "ucb", "arms": 9}]
    games = [npg_jax.make_game(p, **PAPER["fig8a"] | m) for p in policies for m in markets]
    assert len({game.structure.name for game in games} - {None}) == len(games)
    own = {"extra_metrics": {"m": npg_jax.Metric(lambda round: round.trade.order)}}
    curve = {"demand": npg_jax.Demand(lambda params, price: params.theta0 - 7 * price)}
    for keys in (own, curve):
        assert npg_jax.make_game(**PAPER["fig8a"], **keys).structure.name is None


def test_own_code_is_found_by_all_that_it_computes():
    own, table = {"has_own_code": True}, np.zeros(5000, np.float32)

    def looks_up(table):
        return lambda x: jnp.asarray(table)[x.astype(int) + 2500]

    edited = np.where(np.arange(5000) == 2501, 7, table)
    assert in_a_new_process(looks_up(table), X, **own) == ([0, 0, 0, 0], True)
    assert in_a_new_process(looks_up(edited), X, **own) == ([0, 7, 0, 0], True)
    assert in_a_new_process(lambda x: x + 1, X, **own) == ([1, 2, 3, 4], True)
    assert in_a_new_process(lambda x: x + 1, X, **own) == ([1, 2, 3, 4], False)
    assert in_a_new_process(lambda x: x + 2, X, **own) == ([2, 3, 4, 5], True)
    # Once JAX has dropped the unused argument, these two are the same program.
    assert in_a_new_process(lambda x, y: x.sum(), X, -X, **own)[0] == 6
    assert in_a_new_process(lambda x, y: y.sum(), X, -X, **own)[0] == -6


def test_code_with_a_callback_is_not_saved(folder):
    def calls_back(x):
        return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    assert in_a_new_process(calls_back, X, has_own_code=True) == ([0, -1, -2, -3], True)
    assert not folder.exists()


@pytest.mark.slow
def test_an_own_leader_is_cached_until_a_value_that_it_reads_changes(folder):
    def mean_price(price):
        leader = npg_jax.Leader(lambda params: (), lambda params, state, view: (state, price))
        results = simulate(policies=[{"name": "mine", "leader": leader}], cache=True)
        return results["wholesale_price"].sel(statistic="mean", round=30).item()

    assert mean_price(3.0) == 3
    entries = set(folder.iterdir())
    assert (mean_price(3.0), set(folder.iterdir()), len(entries)) == (3, entries, 2)
    assert mean_price(4.0) == 4


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[:98:-1]])
def test_a_damaged_entry_is_replaced_and_the_others_are_kept(folder, damage):
    in_a_new_process(jnp.sum, X)
    (entry,) = folder.iterdir()
    in_a_new_process(jnp.max, X, name="g")
    entry.write_bytes(damage(entry.read_bytes()))
    assert in_a_new_process(jnp.sum, X) == (6, True)
    assert in_a_new_process(jnp.sum, X) == (6, False)
    assert in_a_new_process(jnp.max, X, name="g") == (3, False)


def test_a_folder_that_cannot_be_written_only_costs_time(folder):
    folder.write_text("a file")
    assert in_a_new_process(jnp.sum, X) == (6, True)


def test_a_failed_write_leaves_no_file(folder, monkeypatch):
    def full_disk(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(cache.Path, "replace", full_disk)
    assert in_a_new_process(jnp.sum, X) == (6, True)
    assert not list(folder.iterdir())


@pytest.mark.parametrize("mode", [0o777, 0o1777, 0o770])
def test_a_folder_that_others_can_write_is_neither_read_nor_written(folder, mode):
    in_a_new_process(jnp.sum, X)
    folder.chmod(mode)
    with pytest.warns(UserWarning, match="other users can write"):
        assert in_a_new_process(jnp.sum, X) == (6, True)
    assert in_a_new_process(jnp.max, X, name="g") == (3, True)  # It warns only once.
    assert len(list(folder.iterdir())) == 1
    folder.chmod(0o755)
    assert in_a_new_process(jnp.sum, X) == (6, False)


def test_another_users_folder_is_not_used(folder, monkeypatch):
    in_a_new_process(jnp.sum, X)
    if os.geteuid() == 0:
        os.chown(folder, 12345, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: 12345)
    with pytest.warns(UserWarning, match="other users can write"):
        assert in_a_new_process(jnp.sum, X) == (6, True)


def test_an_entry_that_others_can_write_is_replaced(folder):
    in_a_new_process(jnp.sum, X)
    (entry,) = folder.iterdir()
    entry.chmod(0o666)
    assert [in_a_new_process(jnp.sum, X)[1] for _ in range(2)] == [True, False]


def test_an_address_does_not_become_a_local_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/compiled")
    with pytest.warns(UserWarning, match="gs://bucket/compiled is not a local folder"):
        assert in_a_new_process(jnp.sum, X) == (6, True)
    assert not list(tmp_path.iterdir())


def test_several_writers_leave_one_whole_entry(folder):
    with ThreadPoolExecutor(6) as pool:
        assert {x for x, _ in pool.map(lambda _: in_a_new_process(jnp.sum, X), range(12))} == {6}
    assert len(list(folder.iterdir())) == 1
    assert in_a_new_process(jnp.sum, X) == (6, False)


def test_the_entries_used_longest_ago_go_and_other_files_stay(folder, monkeypatch):
    for age, name in enumerate("abc"):
        known = set(folder.glob("*"))
        in_a_new_process(jnp.sum, X, name=name)
        (entry,) = set(folder.iterdir()) - known
        os.utime(entry, (age, age))
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * entry.stat().st_size)
    (folder / "notes.txt").write_bytes(bytes(10**6))
    in_a_new_process(jnp.sum, X, name="a")
    in_a_new_process(jnp.sum, X, name="d")
    assert (len(list(folder.iterdir())), (folder / "notes.txt").exists()) == (3, True)
    assert [in_a_new_process(jnp.sum, X, name=name)[1] for name in "adc"] == [False, False, True]


@pytest.mark.slow
def test_who_uses_the_cache(npg, folder, tmp_path):
    simulate(policies=["lnpg"])
    simulate(policies=["lnpg"], out=tmp_path / "a", plots=False, cache=False)
    kernel.kernel.cache_clear()
    assert npg("sweep", write_small(), "--no-plots", "--no-cache")[0] == 0
    assert not folder.exists()
    simulate(policies=["lnpg"], out=tmp_path / "b", plots=False)
    assert len(list(folder.iterdir())) == 2


@pytest.mark.slow
def test_an_edit_to_the_package_is_played_even_if_a_process_had_the_old_code(tmp_path, folder):
    shutil.copytree(ROOT / "npg_jax", tmp_path / "npg_jax")
    script = f"""\
import sys, pathlib, npg_jax.api.sweeps
file = pathlib.Path("npg_jax/engine/metrics.py")
if len(sys.argv) > 1:
    old = "round.belief.choke_price - round.market.choke_price"
    file.write_text(file.read_text().replace(old, "0 * round.trade.order + 77"))
results = npg_jax.simulate(**{KEYS}, policies=["lnpg"], cache=True)
print(results["choke_error"].values.flat[0] == 77)
"""

    def is_edit_played(*edits_after_import):
        command = [sys.executable, "-c", script, *edits_after_import]
        return subprocess.check_output(command, cwd=tmp_path, text=True).strip() == "True"

    assert [is_edit_played(), is_edit_played("edit"), is_edit_played()] == [False, False, True]
    assert len(list(folder.glob("*.npg-program"))) == 4


@pytest.mark.slow
def test_a_state_with_an_empty_array_is_played_on_several_cores():
    leader = npg_jax.Leader(lambda params: jnp.zeros(0), lambda params, state, view: (state, 3.0))
    results = simulate(
        policies=[{"name": "mine", "leader": leader}], trials=300, horizon=200, cache=True
    )
    assert results["wholesale_price"].sel(statistic="mean", round=30) == 3


@pytest.mark.slow
def test_it_works_beside_jaxs_own_cache(folder, monkeypatch):
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    script = f"import npg_jax; npg_jax.simulate(**{KEYS}, policies=['lnpg'], cache=True)"
    for run in range(3):
        subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
        entries = list(folder.glob("*.npg-program"))
        assert len(entries) == (0 if run else 2)
        for entry in entries:
            entry.unlink()

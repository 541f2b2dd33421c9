"""After an edit to a user's code, or to what it reads, the old numbers are never given silently."""

import importlib
import sys
from pathlib import Path

import pytest

import npg_jax
from npg_jax import InputError
from npg_jax.config import game_study
from npg_jax.run import checkpoints
from npg_jax.run.worker import Worker
from tests.helpers import PAPER, scenarios

pytestmark = pytest.mark.usefixtures("quick_compiler", "unoptimised")
KEYS = {"scenarios": scenarios({"a": PAPER["fig8a"]}), "trials": 32, "horizon": 100}
LEADER = "import npg_jax\nleader = npg_jax.Leader(lambda p: (), lambda p, s, v: (s, {}))\n"
MODEL = """\
import jax, jax.numpy as jnp, numpy as np

def saved(x):
    return jax.pure_callback(
        lambda x: np.full_like(x, np.loadtxt("model.txt")), x, x, vmap_method="expand_dims"
    )
"""


@pytest.fixture(autouse=True)
def _own_modules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    for name in ("mine", "bits", "deep", "kit", "kit.bits"):
        sys.modules.pop(name, None)


def write(**files):
    for name, text in files.items():
        path = Path(*name.split("__")).with_suffix(".py")
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)


def sweep(leader="mine.py:leader", **keys):
    policies = [{"name": "mine", "leader": leader}]
    return npg_jax.simulate(KEYS, policies=policies, **{"out": "o", "plots": False} | keys)


def last_price(results):
    return results["wholesale_price"].sel(statistic="mean").values.flat[-1]


def posted(leader="mine.py:leader"):
    """The leader's price, without compiling a sweep."""
    game = npg_jax.make_game({"name": "mine", "leader": leader}, **PAPER["fig8a"])
    return game.players.leader.step((), None)[1]


def test_a_sweep_plays_an_edited_import():
    write(mine="import bits\n" + LEADER.format("bits.price()"), bits="def price(): return 3.0")
    assert last_price(sweep()) == 3
    write(bits="def price(): return 4.0")
    with pytest.raises(InputError, match="the code of mine has changed"):
        sweep()
    assert last_price(sweep(overwrite=True)) == 4


@pytest.mark.parametrize(
    ("header", "price", "edited"),
    [
        ("from bits import PRICE", "PRICE", "bits"),
        ("import deep", "deep.PRICE", "bits"),
        ("from kit import bits", "bits.PRICE", "kit__bits"),
        ("def late():\n    import bits\n    return bits.PRICE", "late()", "bits"),
    ],
)
@pytest.mark.parametrize("reference", ["mine.py:leader", "mine:leader"])
def test_any_edited_import_is_loaded_again(header, price, edited, reference, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    write(mine=f"{header}\n{LEADER.format(price)}", deep="from bits import PRICE")
    for value in (3, 4):
        write(**{edited: f"PRICE = {value}.0"})
        assert posted(reference) == value


def test_two_folders_may_each_have_a_module_of_one_name():
    for value, folder in enumerate(("one", "two"), 3):
        mine = "import bits\n" + LEADER.format("bits.PRICE")
        write(**{f"{folder}__mine": mine, f"{folder}__bits": f"PRICE = {value}.0"})
        assert posted(f"{folder}/mine.py:leader") == value


def test_a_value_that_the_program_set_is_kept_and_a_jitted_helper_sees_it():
    bits = "import jax\nPRICE = 3.0\nprice = jax.jit(lambda: PRICE)"
    write(mine="import bits\n" + LEADER.format("bits.price()"), bits=bits)
    assert posted() == 3
    sys.modules["bits"].PRICE = 5.0
    assert posted() == 5


def imported(monkeypatch, bits):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write(mine="import bits\n" + LEADER.format("bits.price()"), bits=bits)
    return importlib.import_module("mine")


def test_an_edited_function_or_constant_of_an_imported_module_is_noticed(monkeypatch):
    imported(monkeypatch, "P = 3.0\ndef price(): return P")
    write(bits="P = 3.0\ndef price(): return P + 1")
    assert posted() == 4  # The edit came before the package first saw the module.
    leader = sys.modules["_npg_user_mine"].leader
    write(bits="P = 5.0\ndef price(): return P + 1")
    with pytest.warns(UserWarning, match="bits.py has changed.*Restart Python"):
        assert posted(leader) == 4


@pytest.mark.slow
@pytest.mark.parametrize("is_seen_before", [False, True])
def test_an_object_from_an_edited_module_asks_for_a_restart(monkeypatch, is_seen_before):
    mine = imported(monkeypatch, "def price(): return 3.0")
    if is_seen_before:
        assert posted(mine.leader) == 3
    write(bits="def price(): return 3 + 2**-16")  # A replay cannot tell this from rounding.
    with pytest.warns(UserWarning, match="bits.py has changed.*Restart Python"):
        assert last_price(sweep(mine.leader)) == 3
    importlib.reload(sys.modules["bits"])
    monkeypatch.setattr(game_study, "package_digest", lambda: "another release")
    assert last_price(sweep(mine.leader, overwrite=True)) == 3 + 2**-16


@pytest.mark.slow
@pytest.mark.parametrize(
    ("price", "new", "is_upgraded"),
    [
        ("saved(v.viable_price)", 3.125, False),
        ("jnp.where(v.turn > 80, saved(v.viable_price), 2.0)", 3.125, False),
        ("saved(v.viable_price)", 3.125, True),
        ("float(np.loadtxt('model.txt'))", 3.125, True),
        ("float(np.loadtxt('model.txt'))", 3 + 2**-16, False),
    ],
)
def test_a_replaced_model_is_noticed_and_an_unchanged_one_reused(
    price, new, is_upgraded, monkeypatch
):
    write(mine=MODEL + LEADER.format(price))
    Path("model.txt").write_text("3")
    assert last_price(sweep()) == 3
    if is_upgraded:
        monkeypatch.setattr(game_study, "package_digest", lambda: "another release")
    with monkeypatch.context() as patch:
        patch.delattr(Worker, "play")
        assert last_price(sweep()) == 3
    Path("model.txt").write_text(str(new))
    with pytest.raises(InputError, match="mine has changed, or something that it reads"):
        sweep()
    assert last_price(sweep(overwrite=True)) == new


@pytest.mark.slow
def test_a_metrics_replaced_model_is_noticed():
    write(mine=MODEL + "import npg_jax\nm = npg_jax.Metric(lambda r: saved(r.trade.order))")
    keys = {"policies": ["lnpg"], "extra_metrics": {"m": "mine.py:m"}, "out": "o", "plots": False}
    for value in (3, 4):
        Path("model.txt").write_text(str(value))
        assert npg_jax.simulate(KEYS, **keys, overwrite=True)["m"].values.flat[0] == value


@pytest.mark.slow
def test_a_stopped_run_does_not_go_on_with_another_model(monkeypatch):
    write(mine=MODEL + LEADER.format("saved(v.viable_price)"))
    Path("model.txt").write_text("3")
    save = checkpoints.SavedCheckpoints.save_progress

    def save_and_stop(self, job, position):
        if position.played > 50:
            save(self, job, position)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.CheckpointTimer, "is_due", lambda self: True)
        patch.setattr(checkpoints.SavedCheckpoints, "save_progress", save_and_stop)
        with pytest.raises(KeyboardInterrupt):
            sweep()
    Path("model.txt").write_text("4")
    prices = sweep(overwrite=True)["wholesale_price"].sel(statistic="mean", round=slice(30, None))
    assert (prices == 4).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The retailer beat")
def test_an_oracle_with_a_users_leader_sees_a_viable_price():
    leader = npg_jax.Leader(lambda p: (), lambda p, s, view: (s, view.viable_price))
    entries = [{"name": "oracle", "label": str(n), "leader": leader, "history": n} for n in (0, 40)]
    prices = npg_jax.simulate(KEYS, policies=entries)["wholesale_price"].sel(statistic="median")
    assert (prices.sel(policy="0") == 50).all()
    assert prices.sel(policy="40").values == pytest.approx(73 / 7, rel=0.03)

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npg_jax
from npg_jax import Belief, InputError, Leader
from tests import reference
from tests.helpers import PAPER, SMALL, play, scenarios

pytestmark = pytest.mark.usefixtures("quick_compiler", "unoptimised")
KEYS = {"scenarios": scenarios({"a": PAPER["fig8a"]}), "trials": 64, "horizon": 60}
FIXED = """\
import npg_jax
from constants import SCALE

leader = npg_jax.Leader(lambda params: (), lambda params, state, view: (state, SCALE * 2))
"""


def test_a_leaders_options_are_swept():
    fixed = Leader(lambda params: 0, lambda params, n, view: (n + 1, params.price), {"price": 1.0})
    policies = [{"name": "fixed", "leader": fixed}]
    results = npg_jax.simulate(**KEYS, policies=policies, grid={"price": [2, 4.5, 99]})
    true = reference.truth(**PAPER["fig8a"])
    gaps = 89.646757 - true.leader_profit(np.array([2, 4.5, 50]))
    regret = results["leader_regret"].sel(statistic="mean", round=[59, 60]).diff("round")
    assert regret.values.ravel() == pytest.approx(gaps, abs=1e-3)


def test_a_belief_that_returns_the_estimate_is_greedy():
    plain = (lambda params: (), lambda params, state, seen: (state, seen.estimate[:2]))
    own = play({"name": "plain", "belief": plain}, PAPER["fig5"])
    assert own["order"] == pytest.approx(play("greedy", PAPER["fig5"])["order"])


@pytest.mark.slow
def test_a_leader_can_hold_arrays_and_draw_from_jax_random():
    def step(params, recent, view):
        recent = jnp.roll(recent, 1).at[0].set(jax.random.uniform(view.random.key()))
        return recent, recent.sum()

    policy = {
        "name": "random",
        "leader": Leader(lambda p: jnp.zeros(p.length), step, {"length": 4}),
    }
    prices = npg_jax.simulate(**KEYS, policies=[policy])["wholesale_price"].sel(round=60).squeeze()
    mean, error = prices.values[:2].tolist()
    assert error == pytest.approx(np.sqrt(4 / 12 / 64), rel=0.3)
    assert mean == pytest.approx(2, abs=4 * error)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda p, s, v: (s, jnp.ones(3)), r"one number as price, not shape \(3,\)"),
        (lambda p, s, v: (s, None), "one number as price, not NoneType"),
        (lambda p, s, v: 1.0, r"must return \(state, price\)"),
        (lambda p, s, v: (0.5, 1.0), "changed the state from int32 to float32"),
        (lambda p, s, v: ((s, s), 1.0), "changed the state"),
        (lambda p, s, v: ("text", 1.0), "holds a str"),
        (lambda p, s, v: (s, p.missing), "test_own_policies.py, line .*AttributeError"),
        (lambda p, s, v: (s, 1.0 if v.turn > 1 else 2.0), "jnp.where in place of `if`"),
        (lambda p, s, v: (s, jnp.where(v.turn == 9, jnp.nan, 1.0)), "NaN or infinity by round 20"),
        (lambda p, s, v: (s, jnp.where(v.turn == 9, jnp.inf, 1.0)), "NaN or infinity by round 20"),
    ],
)
def test_a_faulty_leader_is_named(step, message):
    with pytest.raises(InputError, match=f"Policy 'mine'.*{message}"):
        npg_jax.simulate(**KEYS, policies=[{"name": "mine", "leader": Leader(lambda p: 0, step)}])


@pytest.mark.parametrize(
    ("theta", "message"), [(1.0, r"\(theta0, theta1\)"), ((70.0, np.nan), "NaN or infinity")]
)
def test_a_faulty_belief_is_named(theta, message):
    belief = Belief(lambda params: (), lambda params, state, seen: (state, theta))
    with pytest.raises(InputError, match=f"Policy 'mine'.*{message}"):
        npg_jax.simulate(**KEYS, policies=[{"name": "mine", "belief": belief}])


@pytest.mark.parametrize(
    ("reference", "source", "message"),
    [
        ("gone.py:leader", "", "there is no file"),
        ("mine.py", "", "write file.py:name"),
        ("mine.py:leadr", "leader = 1", "defines no 'leadr'. Did you mean 'leader'"),
        ("mine:leader", "leader = 1", "must name a npg_jax.Leader"),
        ("mine.py:leader", "\n1 / 0", "mine.py, line 2 failed to load: ZeroDivisionError"),
    ],
)
def test_a_bad_reference(npg, reference, source, message):
    Path("mine.py").write_text(source)
    Path("c.yaml").write_text(SMALL.replace("[lnpg]", f"[{{name: mine, leader: '{reference}'}}]"))
    status, _, errors = npg("sweep", "c.yaml")
    assert status == 2
    assert "line 4: policies[0].leader" in errors
    assert message in errors


@pytest.mark.slow
def test_editing_the_file_or_what_it_imports_makes_results_stale(npg):
    def sweep(*flags):
        sys.modules.pop("constants", None)  # As in a new process.
        return npg("sweep", "c.yaml", "--out", "o", "--no-plots", *flags)

    Path("mine.py").write_text(FIXED)
    Path("constants.py").write_text("SCALE = 1.0")
    Path("c.yaml").write_text(SMALL.replace("[lnpg]", "[{name: mine, leader: mine.py:leader}]"))
    assert sweep()[0] == 0
    assert "Playing" not in sweep()[2]
    for name, text, price in (
        ("mine.py", FIXED.replace("* 2", "* 3"), 3),
        ("constants.py", "SCALE = 1.5", 4.5),
    ):
        Path(name).write_text(text)
        status, _, errors = sweep()
        assert status == 2
        assert "the code of mine has changed" in errors
        assert sweep("--overwrite")[0] == 0
        assert npg_jax.load_results("o")["wholesale_price"].values[0, 0, 0, -1] == price

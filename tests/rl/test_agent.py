"""`npg_jax.Agent`: a trained function as a policy's leader or follower."""

from pathlib import Path
from types import SimpleNamespace

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npg_jax
from npg_jax import Agent, InputError
from npg_jax.agents.policies import POLICIES
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.plugins import pickling
from tests.helpers import PAPER, SMALL, normals, play, quick_jit, scenarios

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow
FIG_8A = PAPER["fig8a"]
WIDER = FIG_8A | {"cost": 2, "buyback": 0.4, "sigma_known": False, "observe": "sales"}
WIDER |= {"features": normals(3), "drift": {"kind": "walk", "theta0": 0.01}}
SIZES = {"leader": 1, "follower": 2}
WEIGHTS = np.random.default_rng(0).normal(0, 0.1, (12, 2)).astype(np.float32)


def in_jax(seat):
    return lambda seen: jnp.tanh(seen @ WEIGHTS[: len(seen), : SIZES[seat]]) - 0.1


def in_numpy(seat):
    def predict(table, deterministic=False):
        assert deterministic
        return np.tanh(np.asarray(table) @ WEIGHTS[: table.shape[1], : SIZES[seat]]) - 0.1, None

    return predict


def config(function, seat="leader", **keys):
    policies = [{"name": "lnpg", "label": "agent", seat: Agent(function)}]
    usual = {"scenarios": scenarios({"a": FIG_8A}), "trials": 8, "horizon": 30}
    return usual | {"policies": policies} | keys


@pytest.mark.parametrize(
    ("seat", "kind"),
    [
        ("follower", in_numpy),
        pytest.param("leader", in_numpy, marks=slow),
        pytest.param("leader", in_jax, marks=slow),
        pytest.param("follower", in_jax, marks=slow),
    ],
)
def test_it_earns_in_a_sweep_what_it_earned_in_gymnasium(seat, kind):
    market = FIG_8A | {"grid_points": "continuous"}
    envs = gymnasium.make_vec(f"npg_jax.gym:Newsvendor{seat.title()}-v1", 8, seed=3, **market)
    seen, _ = envs.reset(options={"trial": range(8)})
    earned = np.zeros((60, 8))
    for _ in range(40):
        seen, *_, info = envs.step(in_numpy(seat)(seen, deterministic=True)[0])
        earned[info["round"], range(8)] = info[f"{seat}_reward"]

    def after_opening(round):
        return jnp.where(round.is_opening, 0.0, getattr(round.trade, f"{seat}_reward"))

    keys = {"seed": 3, "scenarios": scenarios({"a": market}), "save_trials": True}
    keys["extra_metrics"] = {"earned": npg_jax.Metric(after_opening, cumulative=True)}
    results = npg_jax.simulate(**config(kind(seat), seat, **keys))
    assert results["final_earned"].values.ravel() == pytest.approx(earned[:31].sum(0), rel=1e-4)


# Each policy keeps the part that faces the agent, and differs from LNPG's in that part or a belief.
FACED = [("leader", name, FIG_8A) for name in ("oful", "unequal", "oracle")]
FACED += [("leader", "track", WIDER), ("follower", "cvp", WIDER), ("follower", "ucb", FIG_8A)]


@slow
@pytest.mark.parametrize(("seat", "policy", "market"), FACED)
def test_it_earns_the_same_in_every_round_beside_other_policies(seat, policy, market):
    rounds = play({"name": policy, seat: Agent(in_jax(seat))}, market, trial=2)
    with jax.enable_x64(True):
        env = npg_jax.make_env(f"{seat}-v1", policy, **market)
        assert env.default_params.structure.policy.belief is POLICIES[policy].belief

        def step(carried, _):
            seen, state, _, _, info = env.step_env(None, carried[1], in_jax(seat)(carried[0]))
            return (seen, state), info

        info = quick_jit(lambda: jax.lax.scan(step, env.reset(None, trial=2), length=60)[1])()
    expected = rounds[f"{seat}_reward"][np.array(info["round"]) - 1]
    assert np.array(info[f"{seat}_reward"]) == pytest.approx(expected, rel=1e-5, abs=1e-4)
    assert expected.std() > 1


@slow
def test_two_agents_earn_in_a_sweep_what_they_earned_in_turns():
    agents = {"leader": Agent(in_jax("leader")), "follower": Agent(in_numpy("follower"))}
    rounds = npg_jax.trace(**config(print, policies=[{"name": "lnpg", **agents}]), trial=5)
    env = npg_jax.make_env("both", **FIG_8A)
    seen, state = env.reset(None, trial=5)
    for _ in range(5):
        actions = {"leader": in_jax("leader")(seen)}
        actions["follower"] = in_jax("follower")(env.observe_follower(state, actions["leader"]))
        seen, state, _, _, info = jax.jit(env.step)(jax.random.key(0), state, actions)
        row = rounds.reset_index().set_index("round").loc[int(info["round"])]
        for name in ("leader_reward", "follower_reward"):
            assert row[name] == pytest.approx(float(info[name]), rel=1e-4)


@slow
def test_python_is_called_once_a_round_for_a_large_block_and_jax_never():
    """A block this large once made every core wait for another."""
    rows = []

    def predict(table):
        rows.append(len(np.asarray(table)))
        return np.zeros(len(table))

    npg_jax.simulate(**config(predict, trials=4 * 5120, metrics=["leader_regret"]))
    assert [count for count in rows if count > 64] == [5120] * (4 * 30)
    study = plan(load(config(in_jax("leader"))))
    assert not study.inspections[study.cells[0].rules].has_callbacks


@slow
def test_a_second_argument_is_a_key_and_a_wild_action_is_clipped():
    noisy = Agent(lambda seen, key: 100 * jax.random.normal(key))
    prices = play({"name": "lnpg", "leader": noisy}, FIG_8A)["wholesale_price"][20:]
    assert 0.4 < (prices == 0).mean() < 0.6
    assert 9 < prices.max() < 12


# Stored results.


def closure_of_a_library(weight):
    """Neither its source nor any value that a fingerprint can reach shows the weight."""
    model = SimpleNamespace(weight=weight)
    return lambda seen: model.weight * seen[0]


def hidden_in_python(weight):
    model = SimpleNamespace(weight=weight)
    return lambda table: model.weight * np.asarray(table)[:, 0]


def only_in_late_rounds(weight):
    """The weight changes no action in the rounds that are tried, but the model reports it."""
    model = type("Model", (), {"__module__": "json", "state_dict": lambda _: {"w": weight}})()
    return lambda table: model.state_dict()["w"] * (np.asarray(table)[:, 0] < 0.001)


@slow
@pytest.mark.parametrize("make", [closure_of_a_library, hidden_in_python, only_in_late_rounds])
def test_results_are_reused_until_a_weight_changes_however_little(make, tmp_path):
    def sweep(weight, **keys):
        npg_jax.simulate(**config(make(weight)), out=tmp_path / "out", plots=False, **keys)
        return (tmp_path / "out/results.nc").stat().st_mtime_ns

    assert sweep(0.25) == sweep(0.25)
    with pytest.raises(InputError, match="overwrite"):
        sweep(0.25001)
    sweep(0.3, overwrite=True)
    fresh = npg_jax.simulate(**config(make(0.3)))
    stored = npg_jax.load_results(tmp_path / "out")
    assert stored["leader_regret"].values == pytest.approx(fresh["leader_regret"].values)


@slow
def test_a_config_names_an_agent_whose_weights_are_in_a_file(npg):
    Path("trained.py").write_text(
        "import numpy as np, npg_jax\n"
        "w = np.load('w.npy')\n"
        "agent = npg_jax.Agent(lambda table: np.asarray(table) @ w)"
    )
    Path("c.yaml").write_text(
        SMALL.replace("[lnpg]", "[{name: track, leader: 'trained.py:agent'}]")
    )
    command = ["sweep", "c.yaml", "--out", "o", "--no-plots"]
    np.save("w.npy", np.zeros(8))
    assert npg(*command)[0] == 0
    assert "Reusing 1 finished cell" in npg(*command)[2]
    np.save("w.npy", np.full(8, 1e-7))
    status, _, errors = npg(*command)
    assert (status, "--overwrite" in errors) == (2, True)


@slow
def test_an_agent_can_be_sent_to_a_worker():
    study = plan(load(config(in_numpy("leader"))))
    received, traces = pickling.loads(pickling.dumps(study))
    assert received.contents.traces == traces


def test_an_agent_keeps_the_policy_that_its_entry_names():
    game = npg_jax.make_game({"name": "track", "leader": Agent(lambda seen: 0.0)}, **FIG_8A)
    policy = game.structure.policy
    assert (policy.estimator, policy.opening) == (POLICIES["track"].estimator, "thorough")


AGENT_FILE = """\
import pathlib, npg_jax
with pathlib.Path(__file__).with_suffix(".log").open("a") as log:
    log.write("run ")
agent = npg_jax.Agent(lambda seen: 0.5 * seen[6])
"""


@pytest.mark.parametrize("name", ["track", "elimination", "bisection", "ucb_cover", "mine"])
def test_its_file_is_run_once_and_has_the_digest_that_release_0_2_0_gave(name, tmp_path):
    (tmp_path / "trained.py").write_bytes(AGENT_FILE.encode())
    entry = {"name": name, "leader": f"{tmp_path / 'trained.py'}:agent"}
    (policy,) = plan(load(config(print, policies=[entry]))).policies.values()
    assert (tmp_path / "trained.log").read_text() == "run "
    assert policy.base == (name if name in POLICIES else "lnpg")
    assert policy.code == "c4234814ada42f8402a3370fe65d2bf36a63cbdaaac1ab299b651651a0688ae7"


def test_without_an_opening_it_needs_a_history_of_its_own_firm():
    entry = {"name": "unequal", "opening": "none", "leader_history": 50}
    plan(load(config(print, policies=[entry | {"leader": Agent(in_jax("leader"))}])))
    with pytest.raises(InputError, match="takes its scales from the opening"):
        plan(load(config(print, policies=[entry | {"follower": Agent(in_jax("follower"))}])))


# Mistakes.


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda seen: seen[:3], r"In JAX: it returned the shape \(3,\), in place of \(1,\)"),
        (lambda seen: np.tanh(seen[0]), r"shape \(8,\), in place of \(3, 1\)"),
        (lambda seen: None, "must take one observation of 8 numbers"),
        (lambda seen: np.asarray(seen) @ np.ones(9), "must take one observation of 8 numbers"),
        (lambda seen: np.random.default_rng().random(len(np.asarray(seen))), "gave other actions"),
        (lambda seen: np.random.default_rng().random(), "is not pure"),
    ],
)
def test_a_faulty_function_is_refused_before_play(function, message):
    with pytest.raises(InputError, match=f"Policy 'agent': the leader's agent .*{message}"):
        npg_jax.simulate(**config(function))


def test_what_is_not_an_agent_in_a_seat_is_refused():
    for call, message in [
        (lambda: Agent(3), "Agent takes a function"),
        (lambda: npg_jax.make_game({"name": "a", "leader": abs}, **FIG_8A), r"Agent\(function\)"),
        (lambda: npg_jax.make_game({"name": "a", "belief": Agent(abs)}, **FIG_8A), "Belief"),
        (lambda: npg_jax.check(Agent(abs)), "Give an agent its seat"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@slow
@pytest.mark.parametrize("market", [FIG_8A, FIG_8A | {"fixed_price": 7}])
@pytest.mark.parametrize("action", [[np.nan, 0], [0, np.nan]])
def test_an_action_that_is_nan_fails_the_cell(action, market):
    keys = config(lambda seen: jnp.array(action), "follower", scenarios=scenarios({"a": market}))
    with pytest.raises(InputError, match="its action was NaN"):
        npg_jax.simulate(**keys)


@slow
def test_an_error_during_play_is_told_and_fails_the_cell():
    def fails_late(table):
        if len(np.asarray(table)) > 64:
            raise MemoryError("the table is too long")
        return np.zeros(len(table))

    with (
        pytest.warns(UserWarning, match="agent failed during play: the table is too long"),
        pytest.raises(InputError, match="Its agent failed"),
    ):
        npg_jax.simulate(**config(fails_late, trials=200))

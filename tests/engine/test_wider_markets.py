"""Costs, an unknown σ, only sales and features, against the reference and outside values."""

import numpy as np
import pytest

import npg_jax
from experiments import precision
from npg_jax.agents.policies import POLICIES
from npg_jax.store.earlier_releases import REGRETS
from tests import reference_markets
from tests.expected import WIDER_MARKETS
from tests.helpers import OTHERS, PAPER, normals, play, quick_jit, scenarios

COSTS, BLIND, SALES = {"cost": 3, "salvage": 1}, {"sigma_known": False}, {"observe": "sales"}
EVERYTHING = COSTS | BLIND | SALES | {"features": normals(3, -2, 1, mean=2, sd=1.5)}
LOGS = {"demand": "exponential", "theta0": 5, "theta1": 0.25, "sigma": 0.3, "kappa": 0.05}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "market",
    [
        PAPER["fig8a"] | EVERYTHING,
        pytest.param(PAPER["fig8a"] | COSTS, marks=slow),
        pytest.param(OTHERS["thousands"] | {"cost": 16, "salvage": 2}, marks=slow),
        pytest.param(PAPER["fig8c"] | BLIND, marks=slow),
        pytest.param(PAPER["fig5"] | SALES, marks=slow),
        pytest.param(OTHERS["noisy"] | SALES | BLIND, marks=slow),
        pytest.param(PAPER["fig8a"] | {"features": normals(8, -5)}, marks=slow),
    ],
)
def test_rounds_replay(market):
    found = play("lnpg", market)
    for name, expected in reference_markets.play(200, **market).items():
        np.testing.assert_allclose(found[name], expected, rtol=3e-4, atol=1e-5, err_msg=name)


@slow
@pytest.mark.parametrize("name", WIDER_MARKETS)
def test_means_agree_with_an_independent_implementation(name):
    market, effects, expected = WIDER_MARKETS[name]
    keys = {"trials": 6000, "horizon": 1000, "policies": ["lnpg"], "quantile_trials": 0}
    results = npg_jax.simulate(
        scenarios=scenarios({name: market | {"features": normals(*effects)}}), **keys
    )
    for regret, (value, error) in zip(REGRETS, expected, strict=False):
        mean, own_error = results[regret].sel(round=1000).values.ravel()
        assert abs(mean - value) <= 4 * np.hypot(error, own_error) + 0.005 * abs(value)


@slow
@pytest.mark.parametrize("policy", ["lnpg", "cvp", "ucb", "etc", "gradient"])
def test_a_cost_that_salvage_repays_only_shifts_every_price(policy):
    free = {"theta0": 52, "theta1": 7, "sigma": 3.2, "kappa": 0, "price_max": 47}
    entry = {"name": policy, "ridge": 1e-12}
    shifted = play(entry, free | {"theta0": 73, "price_max": 50, "cost": 3, "salvage": 3})
    for name, values in play(entry, free).items():
        if name.endswith(("price", "order", "regret")):
            assert shifted[name] - 3 * name.endswith("price") == pytest.approx(
                values, rel=2e-3, abs=2e-3
            )


# The most of the supplier's equilibrium profit that a policy may still lose in rounds 901 to 1,000.
# Suppliers that use the estimate may lose 1%. The others, and OFUL, are still exploring.
LATE_SHARE = {
    "oracle": 1e-6,
    **dict.fromkeys(("ucb", "ucb_viable", "etc", "gradient", "bisection", "ucb_cover"), 0.1),
    **dict.fromkeys(("piyavskii", "oful", "elimination"), 0.2),
}


@slow
@pytest.mark.parametrize(
    "market", [PAPER["fig8a"] | EVERYTHING, LOGS | EVERYTHING | {"features": normals(0.2)}]
)
@pytest.mark.parametrize("policy", [*POLICIES, {"name": "lnpg", "follower": "exact"}], ids=str)
def test_every_policy_plays_everything_at_once(policy, market):
    rounds = play(policy, market, horizon=1000, double=False)
    assert np.isfinite(list(rounds.values())).all()
    assert rounds["wholesale_price"].min() >= 3
    stake = (rounds["leader_regret_realized"][-1] + rounds["leader_reward"].sum()) / 1000
    late = (rounds["leader_regret"][-1] - rounds["leader_regret"][-101]) / 100
    assert 0 <= late < LATE_SHARE.get(str(policy), 0.01) * stake


def spy(role):
    """A part whose action depends on all that it is shown."""

    def step(params, state, seen):
        shown = [params.sigma, *seen.last[:4], seen.last.leader_reward, *seen.belief[:4]]
        action = 2 + 0.01 * sum(shown)
        return state, action if role == "leader" else (6.0, action)

    return {role: getattr(npg_jax, role.title())(lambda params: params.sigma, step)}


SPIES = {"name": "spies", **spy("leader"), **spy("follower")}


def test_unmet_demand_is_hidden():
    # Both markets sell out on every rung and in every round, so no player can tell them apart.
    policy = SPIES | {"opening": "none"}
    markets = [PAPER["fig8a"] | SALES | BLIND | {"theta0": level} for level in (200, 300)]
    one, other = (play(policy, market) for market in markets)
    assert (one["demand"] != other["demand"]).all()
    for action in ("wholesale_price", "retail_price", "order"):
        assert (one[action] == other[action]).all()


@slow
@pytest.mark.parametrize("name", ["lnpg", "cvp", "thompson", "oful", "spies"])
def test_an_unknown_sigma_is_hidden(name):
    """The same state gives the same action, whatever the true σ."""
    policy = SPIES if name == "spies" else name
    games = [npg_jax.make_game(policy, **PAPER["fig8a"] | BLIND | {"sigma": s}) for s in (3, 9)]
    state, step = npg_jax.init_state(games[0], 0), quick_jit(npg_jax.play_round)
    for t in range(1, 16):
        (_, other), (state, one) = (step(game, state, t) for game in games[::-1])
        assert one["demand"] != other["demand"]
        assert all(one[key] == other[key] for key in ("wholesale_price", "retail_price", "order"))


@slow
@pytest.mark.parametrize("keys", [COSTS | BLIND | SALES, {"features": normals(*[2] * 8)}])
def test_float32_holds_at_a_million_rounds(keys):
    markets = scenarios({"a": PAPER["fig8a"] | keys})
    single, double = precision.compare(["lnpg"], trials=16, horizon=10**6, scenarios=markets)
    assert (abs(single[0] - double[0]) <= precision.allowance(double)).all()


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
def test_a_search_that_every_trial_shares_compiles():
    market = PAPER["fig8c"] | {
        "cost": 1,
        "drift": [{"kind": "cycle", "period": 30, "theta0": 0.02}],
    }
    results = npg_jax.simulate(
        policies=[{"name": "oracle", "follower": "exact"}],
        scenarios=scenarios({"a": market}),
        **{"trials": 16, "horizon": 50, "metrics": ["leader_regret"], "quantile_trials": 0},
    )
    assert abs(results["leader_regret"].sel(statistic="mean", round=50).item()) < 0.01

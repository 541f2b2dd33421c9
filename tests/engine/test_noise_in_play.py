"""Shapes and counts while both firms learn, and what they assume about the noise."""

import itertools
import warnings
from pathlib import Path

import gymnasium
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import npg_jax
import npg_jax.gym
from npg_jax.agents.policies import POLICIES
from npg_jax.config.single_game import planned_game
from npg_jax.market.counts import Counts
from npg_jax.market.families import LINEAR
from npg_jax.market.noise import NORMAL
from npg_jax.report.illustrations import TracedTrial
from npg_jax.store.earlier_releases import REGRETS
from tests.expected import NOISES
from tests.helpers import PAPER, SMALL, normals, play, scenarios

SKEWED, POISSON = (NOISES[name][0] for name in ("skewed", "poisson"))
GROWING = NOISES["proportional"][0]
LUMPY = POISSON | {"noise": {"kind": "negative_binomial", "dispersion": 2.5}}
TERMS = {"cost": 1, "salvage": 0.5, "buyback": 0.3, "revenue_share": 0.2, "shortage": 0.5}
slow = pytest.mark.slow


def assuming(*assumptions, name="lnpg"):
    return [{"name": name, "label": x, "assumed_noise": x} for x in assumptions]


def test_every_noise_meets_the_same_luck():
    def mean(rounds, market):
        return np.maximum(market["theta0"] - market["theta1"] * rounds["retail_price"], 0)

    usual, skewed, counts = (play("lnpg", x) for x in (PAPER["fig8c"], SKEWED, POISSON))
    ranks = stats.norm.cdf((usual["demand"] - mean(usual, SKEWED)) / 5.8)
    errors = (stats.gamma(2).ppf(ranks) - 2) / 2**0.5
    assert skewed["demand"] == pytest.approx(mean(skewed, SKEWED) + 5.8 * errors, abs=1e-4)
    assert (counts["demand"] == stats.poisson(mean(counts, POISSON)).ppf(ranks)).all()
    assert not (counts["order"] % 1).any()


@slow
def test_the_normal_through_tables_plays_as_the_default():
    usual, tabulated = (play("lnpg", PAPER["fig8a"] | {"noise": x}) for x in ("normal", "norm"))
    for name in ("wholesale_price", "order", *REGRETS):
        assert tabulated[name] == pytest.approx(usual[name], rel=1e-3, abs=0.02)


@slow
def test_scarfs_order_is_played_around_the_believed_mean():
    rounds = npg_jax.trace(
        trials=2,
        horizon=60,
        policies=assuming("scarf"),
        scenarios=scenarios({"a": SKEWED}),
        metrics=["leader_regret"],
    ).query("opening == 0")
    a, p = rounds["wholesale_price"], rounds["retail_price"]
    root = np.sqrt((p - a) / a)
    expected = rounds["theta0_bar"] - rounds["theta1_bar"] * p + 5.8 * (root - 1 / root) / 2
    assert rounds["order"].values == pytest.approx(expected.values, rel=1e-4)


@slow
@pytest.mark.parametrize(
    "names", [("uniform", "skewed"), ("heavy",), ("proportional",), ("poisson",)]
)
def test_means_agree_with_an_independent_implementation(names):
    results = npg_jax.simulate(
        scenarios=scenarios({name: NOISES[name][0] for name in names}),
        policies=assuming(*NOISES[names[0]][2]),
        **{"trials": 2500, "horizon": 1000, "quantile_trials": 0},
    )
    for name, policy in itertools.product(names, results["policy"].values):
        for regret, (value, error) in zip(REGRETS, NOISES[name][2][policy], strict=False):
            mean, own_error = results[regret].sel(scenario=name, policy=policy, round=1000).values
            assert abs(mean - value) <= 4 * np.hypot(error, own_error) + 0.005 * abs(value)


@slow
def test_learning_the_errors_closes_three_quarters_of_the_gap():
    results = npg_jax.simulate(
        scenarios=scenarios({"skewed": SKEWED}),
        policies=assuming("known", "normal", "empirical"),
        **{"trials": 256, "horizon": 10_000, "warmup": 5000, "quantile_trials": 0},
        metrics=["follower_regret"],
    )
    known, normal, empirical = results["follower_regret"].sel(statistic="mean", round=10_000)[0]
    assert normal > 1.2 * known
    assert (normal - empirical) / (normal - known) >= 0.75


WIDER = {
    "terms": SKEWED | TERMS,
    "fixed price": SKEWED | {"cost": 1, "fixed_price": 5},
    "features and a prior": GROWING | {"features": normals(3), "theta0": {"uniform": [60, 80]}},
    "drift": SKEWED | {"drift": [{"kind": "cycle", "period": 300, "theta0": 0.02}]},
    "lost sales": GROWING | {"observe": "sales", "sigma_known": False},
    "logit": SKEWED | {"demand": "logit", "theta1": 0.8, "midpoint": 5, "sigma": 2},
    "counts, terms": LUMPY | TERMS,
    "counts, fixed price": LUMPY | {"fixed_price": 6},
    "counts, lost sales": POISSON | {"observe": "sales"},
    "many counts": POISSON | {"theta0": 1.2e5, "theta1": 1.2e4, "kappa": 50},
}


def late_loss(policy, market):
    """The supplier's mean regret in rounds 501 to 1,000, as a share of her equilibrium profit."""
    keys = {"trials": 16, "horizon": 1000, "warmup": 500, "quantile_trials": 0}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        results = npg_jax.simulate(
            policies=[policy], scenarios=scenarios({"a": market}), metrics=REGRETS, **keys
        )
    assert all(np.isfinite(results[name]).all() for name in REGRETS)
    regret = results["leader_regret"].sel(statistic="mean", round=1000)
    return (regret / 500 / results["equilibrium_profit"]).item()


@slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
@pytest.mark.parametrize(
    ("market", "assumed"), [*zip(WIDER, itertools.cycle(["known", "empirical", "known", "scarf"]))]
)
def test_in_wider_markets_the_oracle_loses_nothing_and_a_learner_little(market, assumed):
    assert abs(late_loss("oracle", WIDER[market])) < 2e-3
    if market != "logit":  # A line is the wrong model there.
        assert -1e-4 < late_loss({"name": "cvp", "assumed_noise": assumed}, WIDER[market]) < 0.05


@slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
@pytest.mark.parametrize(("name", "market"), [*zip(POLICIES, itertools.cycle([GROWING, LUMPY]))])
def test_every_policy_learns_under_other_noise(name, market):
    """Bandits over all prices up to 50 learn slowly, as they do under the paper's noise."""
    limit = 0.1 if POLICIES[name].leader is POLICIES["lnpg"].leader else 0.8
    assert -1e-4 < late_loss(name, market | {"price_max": 20}) < limit


@slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
def test_a_swept_noise_is_reported_resumed_and_verified_and_its_table_is_watched(npg):
    residuals = pd.DataFrame({"e": np.random.default_rng(0).exponential(size=99)})
    residuals.to_csv("e.csv", index=False)
    grid = "grid: {noise: [normal, poisson, {kind: table, file: e.csv, column: e}]}"
    Path("c.yaml").write_text(SMALL + grid)
    assert npg("sweep", "c.yaml", "--out", "o")[0] == 0
    page = Path("o/report.html").read_text()
    assert "73, 7, poisson noise" in page
    assert "73, 7, 3.2, residual noise" in page
    assert "Reusing 3" in npg("sweep", "c.yaml", "--out", "o")[2]
    assert npg("verify", "o")[0] == 0
    (residuals**2).to_csv("e.csv", index=False)
    status, _, errors = npg("sweep", "c.yaml", "--out", "o")
    assert status == 2
    assert "e.csv has changed" in errors


@slow
def test_an_environment_of_counts_trades_whole_units():
    env = gymnasium.make("NewsvendorLeader-v1", noise="poisson")
    env.reset(seed=0)
    for _ in range(20):
        observation, reward, *_, info = env.step(np.zeros(env.action_space.shape, np.float32))
        assert np.isfinite([*observation, reward]).all()
        assert info["order"] % 1 == info["demand"] % 1 == 0


@slow
def test_a_shapes_market_can_be_differentiated():
    def profit(sigma):
        game = npg_jax.make_game("oracle", **SKEWED | {"sigma": sigma, "grid_points": "continuous"})
        return npg_jax.play_round(game, npg_jax.init_state(game, 0), 1)[1]["leader_reward"]

    with jax.numpy_dtype_promotion("standard"):
        found = jax.jit(jax.grad(profit))(5.8)
    low, high = (npg_jax.equilibrium(**SKEWED | {"sigma": x})["riskless"] for x in (5.7, 5.9))
    assert found == pytest.approx((high["leader_profit"] - low["leader_profit"]) / 0.2, rel=0.01)


@pytest.mark.parametrize(
    ("assumed", "market", "expected"),
    [
        ("known", POISSON, Counts(1)),
        ("normal", SKEWED, NORMAL),
        ("normal", POISSON, None),
        ("scarf", SKEWED, None),
    ],
)
def test_a_trace_draws_a_believed_distribution_only_if_it_knows_it(assumed, market, expected):
    (cell,) = planned_game("lnpg", market).cells
    model, curve = cell.structure.market.on_host([scenario := cell.values.scenario])
    believed = TracedTrial(
        None, LINEAR, model, curve, [], scenario, "riskless", assumed
    ).believed_demand
    assert (believed and believed.noise) == expected

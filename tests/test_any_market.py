"""Any market that a config can describe is refused clearly, or warned of, or played soundly."""

import warnings

import numpy as np
import pytest

import npg_jax
from npg_jax.agents.policies import POLICIES
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.store.earlier_releases import REGRETS
from tests.helpers import normals

pytestmark = pytest.mark.slow
KEYS = {"trials": 64, "horizon": 600, "quantile_trials": 0}
KINDS = [*POLICIES]
KINDS[13:13] = ["oracle", "oracle", "lnpg", "cvp"]  # A policy's place is its seed.
UNDER_TERMS = {100: "oracle", 101: "oracle", 103: "lnpg", 104: "lnpg", 114: "cvp", 123: "thompson"}
"""The policies that also meet random contracts, by their seeds."""


def draw_structure(random, name):
    """What decides the compiled code."""
    policy = {"name": name, "censoring": "tobit"}
    if name != "oful" and random.random() < 0.3:
        policy["follower"] = "exact"
    information = {
        "sigma_known": random.random() < 0.6,
        "observe": random.choice(["demand", "sales"]),
    }
    if information["observe"] == "sales" and random.random() < 0.25:
        policy["censoring"] = "ignore"
    demand = random.choice(["linear", "linear", "exponential", "logit"])
    features = 2 * (demand != "logit" and random.random() < 0.4)
    return policy, information | {"demand": demand}, random.random() < 0.5, features


def draw_numbers(random, demand, has_costs, features):
    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    price_max, level = between(1e-5, 1e8), between(1e-5, 1e11)
    choke = price_max * between(0.009, 1.05)
    keys = {"theta0": level, "theta1": level / choke, "sigma": level * between(1e-4, 3)}
    scale = level
    if demand == "exponential":
        keys = {"theta0": random.uniform(-10, 25), "theta1": 4 / choke, "sigma": between(1e-3, 1.6)}
        scale = 1
    elif demand == "logit":
        keys |= {"theta1": between(2, 30) / choke, "midpoint": choke * random.uniform(0, 0.6)}
    keys["sigma"] *= random.random() > 0.1
    if has_costs:
        cost = choke * random.uniform(0, 0.95)
        keys |= {"cost": cost, "salvage": cost * random.choice([0, random.random(), 1])}
    effects = (scale * between(1e-3, 0.3) * random.choice([-1, 1]) for _ in range(features))
    kappa = min(keys["theta1"], scale) * between(1e-3, 3)
    return keys | {"price_max": price_max, "kappa": kappa, "features": normals(*effects)}


def draw_terms(random, market, has_fixed_price):
    """All three payments are above 0, so that the markets share a kernel."""
    cost, top = market.get("cost", 0), market["theta0"] / market["theta1"]
    if market["demand"] != "linear":
        top = cost + 3 / market["theta1"]
    buyback, share, penalty = random.uniform(0, [0.95, 0.95, 0.1])
    terms = {"buyback": buyback, "revenue_share": share, "shortage": penalty * (1 - share) * top}
    return terms | ({"fixed_price": random.uniform(cost, top)} if has_fixed_price else {})


def is_playable(policy, market):
    """Refusals name a key. Markets that are warned of beforehand are left out."""
    try:
        return not plan(load(KEYS | {"policies": [policy], "scenarios": [market]})).warnings
    except npg_jax.InputError as error:
        assert "scenarios[0]." in str(error)  # noqa: PT017
        return False


@pytest.mark.parametrize(("seed", "name"), [*enumerate(KINDS), *UNDER_TERMS.items()])
def test_it_is_refused_or_warned_of_or_sound(seed, name, request):
    random = np.random.default_rng(seed)
    policy, structure, *more = draw_structure(random, name)
    if name != "oful" and "follower" not in policy:  # Those search, so play outlasts compiling.
        request.getfixturevalue("quick_compiler")
    drawn = (
        {"name": f"m{index}", **structure, **draw_numbers(random, structure["demand"], *more)}
        for index in range(40 if seed not in UNDER_TERMS else 80)
    )
    if seed in UNDER_TERMS:
        drawn = (market | draw_terms(random, market, seed % 3 == 1) for market in drawn)
    markets = [market for market in drawn if is_playable(policy, market)]
    assert len(markets) >= 5
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        single, double = (
            npg_jax.simulate(KEYS, policies=[policy], scenarios=markets, precision=precision)
            for precision in ("float32", "float64")
        )
    faults, judged = [], 0
    for market in markets:
        one, other = (
            results.sel(scenario=market["name"]).squeeze() for results in (single, double)
        )
        if cause := "failure" in one and one["failure"].item():
            faults += [] if "too large to square" in cause else [(cause, market)]
        elif one["lost_share"] <= 0.05 and one["above_choke_share"] <= 0.005:
            judged += 1
            faults += [(fault, market) for fault in unsound(one, other, name == "oracle")]
    assert not faults, (policy, faults)
    assert judged >= 5, f"only {judged} of {len(markets)} markets were judged"


def unsound(single, double, is_oracle):
    stake = KEYS["horizon"] * double["equilibrium_profit"].item()
    regret = single["leader_regret"].sel(statistic="mean").values
    if not stake > 0:
        yield "there is no profit"
    if np.diff(regret).min() < -1e-6 * stake:
        yield "the leader's regret falls"
    if is_oracle and regret[-1] > 1e-3 * stake:
        yield f"the oracle loses {regret[-1] / stake:.2g}"
    for name in REGRETS:
        (mean, _), (exact, error) = (results[name].values[:, -1] for results in (single, double))
        if not abs(mean - exact) <= 4 * error + 0.01 * abs(exact) + 1e-3 * stake:
            yield f"{name} is {mean:.4g} in float32, and {exact:.4g} in float64, of {stake:.4g}"

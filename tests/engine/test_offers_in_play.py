"""A supplier who anticipates any retailer, or chooses from a menu, while both firms learn."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npg_jax
from npg_jax import InputError
from npg_jax.agents.offers import Forecast
from npg_jax.agents.parts import Response
from npg_jax.agents.policies import POLICIES
from npg_jax.config.single_game import planned_game
from npg_jax.market import newsvendor
from npg_jax.store.earlier_releases import REGRETS
from tests.expected import OFFERS
from tests.helpers import PAPER, ROOT, SMALL, normals, play, quick_jit, scenarios

MENU = OFFERS["menu"][0]
NOISY = PAPER["fig8c"] | {"cost": 1}
BOTH = NOISY | {"buyback": {"menu": [0, 0.8]}, "revenue_share": {"menu": [0, 0.5]}}
PULLED = f"{ROOT}/configs/pull_to_centre.py:follower"
CHOOSERS = ["lnpg", "oful", "unequal", "cvp", "greedy", "thompson", "oracle", "track"]
CHOOSERS += ["ucb", "elimination"]
slow = pytest.mark.slow


def follower_of(answer, state=()):
    return npg_jax.Follower(lambda params: state, lambda params, x, offer: (x, answer(offer)))


def in_half_units(offer):
    """Her profit then has dozens of peaks."""
    price, order = offer.best_response
    return price, jnp.round(2 * order) / 2


def bargain_hunter(offer):
    """He doubles his order below a quarter of the choke price, which gives her a second peak."""
    price, order = offer.best_response
    return price, order * jnp.where(offer.wholesale_price < 0.27 * offer.belief.choke_price, 2, 1)


@slow
@pytest.mark.parametrize("name", OFFERS)
def test_means_agree_with_an_independent_implementation(name):
    market, risk, equilibrium, expected = OFFERS[name]
    results = npg_jax.simulate(
        scenarios=scenarios({name: market}),
        policies=[{"name": "lnpg", "anticipate": True, "risk": risk}],
        **{"trials": 2500, "horizon": 1000, "quantile_trials": 0},
    ).sel(round=1000)
    assert results["equilibrium_profit"].item() == pytest.approx(equilibrium[3], rel=1e-5)
    for metric, (value, error) in zip(REGRETS, expected, strict=False):
        mean, own_error = results[metric].values.ravel()
        assert abs(mean - value) <= 4 * np.hypot(error, own_error) + 0.005 * abs(value)
    if name == "menu":
        assert results["offered_buyback"].values.ravel()[0] == pytest.approx(0.8, abs=0.01)


@slow
def test_the_search_finds_the_best_price_of_the_whole_grid():
    """Each retailer multiplies his order below some price, and buys a least amount at any price."""
    game, random = npg_jax.make_game(**NOISY | {"grid_points": 2001}), np.random.default_rng(0)
    params, grid = game.players.params, np.linspace(1, 50, 2001, dtype=np.float32)

    def both_ways(choke_price, noise, threshold, factor, least):
        curve = params.family.curve(5 * choke_price, 5.0, noise * choke_price)
        curve = curve._replace(terms=params.terms)

        def answer(a):
            price = params.demand.riskless_price(curve, a)
            order = newsvendor.order(params.demand, curve, a, price)
            order *= jnp.where(a < 1 + threshold * (choke_price - 1), factor, 1)
            return Response(price, jnp.maximum(order, least), curve)

        forecast = Forecast(params, curve, answer)
        return forecast.best_price(on_grid=True)[0], jax.vmap(forecast.profit)(grid)

    lows, highs = [3, 0.05, 0.05, 1, -2], [45, 1, 0.9, 3, 1]
    draws = random.uniform(lows, highs, (400, 5)).astype(np.float32).T
    found, profits = map(np.asarray, quick_jit(jax.vmap(both_ways))(*draws))
    places = np.round((found - 1) / 0.0245).astype(int)
    assert found == pytest.approx(grid[places], abs=1e-4)
    assert profits[np.arange(400), places] == pytest.approx(profits.max(1), rel=1e-5)
    peaks = (profits[:, 1:-1] > 1.0001 * profits[:, 2:]) & (profits[:, 1:-1] > profits[:, :-2])
    assert (peaks.sum(1) > 0).mean() > 0.3  # Many have a jump down, beside the usual peak.
    assert (places == 2000).any()


@slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
@pytest.mark.parametrize(
    "follower", [PULLED, follower_of(bargain_hunter, state=0.0), follower_of(in_half_units)]
)
def test_no_constant_price_earns_more_than_the_anticipating_oracle(follower):
    constant = npg_jax.Leader(
        lambda params: (), lambda p, state, view: (state, p.posted), {"posted": 1.0}
    )
    keys = {"trials": 2, "horizon": 4, "scenarios": scenarios({"a": PAPER["fig8a"]})}
    keys["metrics"] = ["leader_profit", "leader_regret"]
    entry = {"name": "oracle", "follower": follower, "anticipate": True}
    best = npg_jax.simulate(policies=[entry], **keys).sel(statistic="mean", round=4).squeeze()
    grid = {"posted": {"from": 0.1, "to": 10, "points": 496}}
    rivals = npg_jax.simulate(policies=[entry | {"leader": constant}], grid=grid, **keys)
    rivals = rivals.sel(statistic="mean", round=4)
    assert abs(best["leader_regret"]) < 1e-5 * best["leader_profit"]
    assert best["leader_profit"] == pytest.approx(4 * best["equilibrium_profit"].item(), rel=1e-5)
    assert (
        0.99 * best["leader_profit"]
        < rivals["leader_profit"].max()
        < 1.00001 * best["leader_profit"]
    )
    total = (rivals["leader_profit"] + rivals["leader_regret"]).values
    assert total == pytest.approx(best["leader_profit"].item(), rel=1e-5)


@slow
def test_anticipating_the_papers_retailer_is_lnpg():
    usual, plain = play("lnpg", NOISY), play({"name": "lnpg", "anticipate": True}, NOISY)
    own = play(
        {"name": "x", "anticipate": True, "follower": follower_of(lambda x: x.best_response)}, NOISY
    )
    for name in ("wholesale_price", *REGRETS):
        assert (plain[name] == usual[name]).all()
        assert own[name] == pytest.approx(usual[name], rel=1e-4, abs=1e-4)


@slow
def test_without_anticipate_she_plans_against_a_neutral_retailer():
    rounds = play({"name": "oracle", "risk": 0.5}, NOISY)
    neutral = npg_jax.equilibrium(**NOISY)["riskless"]
    assert rounds["wholesale_price"] == pytest.approx(neutral["wholesale_price"], rel=1e-4)
    assert abs(rounds["leader_regret"]).max() < 1e-3
    assert (rounds["order"] < 0.8 * neutral["order"]).all()


@slow
def test_a_menu_of_one_contract_gives_that_contracts_numbers():
    fixed, menu = (play("lnpg", NOISY | {"buyback": x}) for x in (0.4, {"menu": [0.4]}))
    assert all((menu[name] == fixed[name]).all() for name in fixed)
    assert (menu["offered_buyback"] == 0.4).all()


@slow
def test_a_retailers_probes_do_not_move_her_between_contracts():
    rounds = play("cvp", MENU | {"price_max": 12})
    assert np.ptp(rounds["retail_price"][-2:]) > 0.1
    assert np.count_nonzero(np.diff(rounds["offered_buyback"])) < 10


def in_turn(params, state, view):
    """She offers each contract in turn, at a price that revenue sharing puts out of range."""
    index = view.turn % params.menu.size
    return state, (jnp.where(view.turn % 8 < 4, 2.0, 40.0), index)


def best_at_2(params, state, view):
    profits = [view.expected_profit(2.0, index) for index in range(params.menu.size)]
    return state, (view.anticipate(2.0, 1).retail_price - 4, jnp.argmax(jnp.array(profits)))


@slow
def test_a_users_leader_can_compare_the_contracts():
    rounds = play({"name": "oracle", "leader": npg_jax.Leader(lambda params: (), best_at_2)}, BOTH)
    assert rounds["wholesale_price"] == pytest.approx(2)  # He would charge (8 + 2/0.5)/2.
    (cell,) = planned_game("lnpg", BOTH).cells
    model, curves = cell.structure.market.on_host(cell.values.scenario.contracts)
    best = newsvendor.leader_profit(model, "riskless", curves, 2.0).argmax()
    offered = [rounds[f"offered_{key}"][0] for key in ("buyback", "revenue_share")]
    assert offered == [curves.terms.buyback[best, 0], curves.terms.revenue_share[best, 0]] != [0, 0]


@slow
def test_a_share_in_place_of_an_index_gives_no_price():
    leader = npg_jax.Leader(lambda params: (), lambda params, state, view: (state, (3.0, 0.4)))
    assert np.isnan(
        play({"name": "oracle", "leader": leader}, PAPER["fig8a"])["wholesale_price"]
    ).all()


@slow
def test_a_users_leader_posts_a_contract_and_the_round_is_played_on_its_terms():
    leader = npg_jax.Leader(lambda params: (), in_turn)
    policy = {"name": "oracle", "leader": leader, "opening": "ladder"}
    rounds = play(
        policy, BOTH | {"extra_metrics": {"first": npg_jax.Metric(lambda x: x.is_opening)}}
    )
    k, r, a = (rounds[x] for x in ("offered_buyback", "offered_revenue_share", "wholesale_price"))
    is_opening = rounds["first"] > 0
    assert not (k + r)[is_opening].any()
    turn = np.arange(1, 1 + (~is_opening).sum())
    assert [*zip(k, r, strict=True)][-len(turn) :] == [
        [*itertools.product([0, 0.8], [0, 0.5])][t % 4] for t in turn
    ]
    assert a[~is_opening] == pytest.approx(np.where(turn % 8 < 4, 2, np.where(turn % 2, 25, 40)))
    p, b = rounds["retail_price"], rounds["order"]
    assert p[~is_opening] == pytest.approx(((8 + a / (1 - r)) / 2)[~is_opening])
    sales = np.clip(rounds["demand"], 0, b)
    assert rounds["leader_reward"] == pytest.approx(
        (a - 1) * b + r * p * sales - k * a * (b - sales)
    )
    best = npg_jax.equilibrium(**BOTH)["riskless"]["leader_profit"]
    assert np.diff(rounds["leader_regret"])[a[1:] > 20] == pytest.approx(best, rel=1e-4)


@slow
def test_a_leader_who_returns_only_a_price_offers_the_first_contract():
    policy = {"name": "x", "leader": npg_jax.Leader(lambda params: (), lambda p, x, view: (x, 3.0))}
    assert (play(policy, NOISY | {"buyback": {"menu": [0.4, 0.8]}})["offered_buyback"] == 0.4).all()


SHARES = {"buyback": {"menu": [0, 0.8]}}
WIDER = {
    "both menus": BOTH,
    "stock": NOISY | SHARES | {"carryover": 0.5, "shortage": 0.3},
    "features and a prior": NOISY
    | SHARES
    | {"features": normals(2), "theta0": {"uniform": [35, 45]}},
    "a shape and lost sales": NOISY
    | SHARES
    | {"noise": {"kind": "gamma", "a": 2}, "observe": "sales"},
    "exponential": BOTH | {"demand": "exponential", "theta0": 4, "theta1": 0.4, "sigma": 0.3},
}


def late_loss(policy, market):
    """The supplier's mean regret in the last 400 of 1,200 rounds, over her equilibrium profit."""
    keys = {"trials": 8, "horizon": 1200, "warmup": 800, "quantile_trials": 0}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of slow learners.
        results = npg_jax.simulate(
            policies=[policy],
            scenarios=scenarios({"a": market | {"price_max": 12}}),
            metrics=["leader_loss", "follower_regret"],
            **keys,
        )
    assert np.isfinite(results["follower_regret"]).all()
    return results["leader_loss"].sel(statistic="mean", round=1200).item()


@slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
@pytest.mark.parametrize(("name", "market"), [*zip(CHOOSERS, itertools.cycle(WIDER))])
def test_every_supplier_who_can_choose_learns_a_good_offer(name, market):
    limit = 0.5 if name in ("ucb", "elimination") else 1e-4 if name == "oracle" else 0.1
    assert 0 <= late_loss(name, WIDER[market]) < limit


@slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
@pytest.mark.parametrize(
    ("policy", "market", "limit"),
    [
        ({"name": "cvp", "risk": 0.3}, WIDER["stock"], 0.02),
        ({"name": "oful", "risk": 0.5}, NOISY, 0.1),
        ({"name": "oracle", "follower": PULLED}, WIDER["features and a prior"], 1e-4),
        (
            {"name": "oracle", "risk": 0.5, "follower": "exact"},
            NOISY | {"demand": "logit", "theta1": 1.5, "midpoint": 4},
            1e-4,
        ),
        (
            {"name": "oracle", "risk": 0.5},
            {"theta0": 40, "theta1": 5, "kappa": 1, "noise": "poisson", "shortage": 1},
            1e-4,
        ),
    ],
)
def test_an_anticipating_supplier_loses_little_in_wider_markets(policy, market, limit):
    assert 0 <= late_loss(policy | {"anticipate": True}, market) < limit


@pytest.mark.parametrize("name", sorted(POLICIES.keys() - CHOOSERS))
def test_the_other_bandits_refuse_a_menu(name):
    with pytest.raises(InputError, match="buyback is a menu, and this supplier cannot use one"):
        npg_jax.make_game(name, **MENU)


@pytest.mark.parametrize("seat", ["leader-v1", "follower"])
def test_the_environments_refuse_a_menu(seat):
    with pytest.raises(InputError, match="menu"):
        npg_jax.make_env(seat, **MENU)


@pytest.mark.parametrize(
    ("follower", "reason"),
    [
        (
            follower_of(lambda x: (5 + x.random.uniform(), 9)),
            r"draws random numbers \(offer.random",
        ),
        (follower_of(lambda x: (5, x.last.demand)), "reads the last round"),
        (
            npg_jax.Follower(lambda params: 0.0, lambda params, n, x: (n + 1, (5, n))),
            "keeps a state",
        ),
        ("feigning", "anticipate: this retailer's answer depends on the round"),
    ],
)
def test_a_retailer_who_cannot_be_foreseen_is_refused_with_the_reason(follower, reason):
    with pytest.raises(InputError, match=reason):
        npg_jax.make_game({"name": "lnpg", "follower": follower, "anticipate": True}, **NOISY)


def test_a_users_options_named_risk_anticipate_and_menu_keep_their_meanings():
    options = {"risk": 3.0, "anticipate": 2.0, "menu": 0.5}
    leader = npg_jax.Leader(
        lambda params: (), lambda p, x, view: (x, p.risk + p.anticipate * p.menu), options
    )
    rounds = play({"name": "oracle", "leader": leader}, PAPER["fig8a"])
    usual = newsvendor.normal.quantile(1 - 4 / rounds["retail_price"])
    assert (rounds["wholesale_price"] == 4).all()
    assert rounds["order"] == pytest.approx(73 - 7 * rounds["retail_price"] + 3.2 * usual)


@slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
def test_tables_and_tuning_say_when_regrets_are_not_comparable(npg, tmp_path):
    text = SMALL.replace("policies: [lnpg]\n", "")
    policies = "[oracle, {name: oracle, label: timid, risk: 0.5%s}]"
    for folder, more in {"plain": "", "foreseen": ", anticipate: true"}.items():
        (tmp_path / "c.yaml").write_text(f"{text}policies: {policies % more}")
        status, table, errors = npg("sweep", "c.yaml", "--out", folder, "--no-plots")
        assert status == 0
        assert ("The retailer of timid is not the one" in " ".join(table.split())) == (not more)
        assert ("against its own retailer" in errors) == bool(more)
        _, table, errors = npg("table", folder, "--format=markdown")
        assert ("\n\nThe retailer of timid" in table, "its own retailer" in errors) == (
            not more,
            bool(more),
        )
    entry = "{name: oracle, anticipate: true, tune: {risk: [0.3, 0.5]}}"
    (tmp_path / "c.yaml").write_text(f"{text}policies: [{entry}]")
    assert "cannot be compared fairly" in npg("tune", "c.yaml", "--out=t", "--no-plots")[2]


@slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
def test_a_menu_is_reported_resumed_verified_and_traced(npg, tmp_path):
    small = ["menu", "--set=trials=8", "--set=horizon=30", "--set=policies=[lnpg]"]
    assert npg("sweep", *small, "--out=o")[0] == 0
    assert "riskless, at buyback = 0.8" in (tmp_path / "o/report.html").read_text()
    assert "Reusing" in npg("sweep", *small, "--out=o", "--no-plots")[2]
    assert npg("verify", "o")[0] == 0
    status, _, errors = npg(
        "sweep", *small, "--out=o", "--set=scenarios.menu.buyback.menu=[0, 0.4]"
    )
    assert (status, "--overwrite" in errors) == (2, True)
    status, text, _ = npg("trace", *small, "--scenario=menu", "--plot", "--out=t")
    assert (status, "offered_buyback" in text) == (0, True)


@slow
def test_the_benchmark_follows_a_traced_risk():
    def first_round(risk):
        game = npg_jax.make_game({"name": "oracle", "anticipate": True, "risk": risk}, **NOISY)
        played = npg_jax.play_round(game, npg_jax.init_state(game, 0), 1)[1]
        return played["leader_reward"], played["leader_regret"]

    with jax.numpy_dtype_promotion("standard"):
        (profit, lost), slope = quick_jit(jax.value_and_grad(first_round, has_aux=True))(0.5)
    low, high = (npg_jax.equilibrium(**NOISY, risk=x)["riskless"] for x in (0.49, 0.51))
    assert (profit, lost) == pytest.approx((16.350, 0), abs=1e-3)
    assert slope == pytest.approx((high["leader_profit"] - low["leader_profit"]) / 0.02, rel=0.01)

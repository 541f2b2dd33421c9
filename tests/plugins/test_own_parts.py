"""Users' followers, curves and metrics."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import npg_jax
from npg_jax import Demand, Follower, InputError, Metric
from tests import reference
from tests.helpers import OTHERS, PAPER, SMALL, play, scenarios

pytestmark = pytest.mark.usefixtures("quick_compiler")
KEYS = {"scenarios": scenarios({"a": PAPER["fig8a"]}), "trials": 64, "horizon": 60}
LINE = Demand(lambda params, price: params.theta0 - params.theta1 * price)
PARTS = """\
import jax.numpy as jnp
import npg_jax

curve = npg_jax.Demand(
    lambda p, price: p.theta0 * jnp.exp(-((price / p.theta1) ** p.power)), {"power": 2.0}
)
waste = npg_jax.Metric(lambda round: round.trade.order - round.trade.sales, cumulative=True)
"""


def follower(step, init=lambda params: (), **options):
    return {"name": "mine", "follower": Follower(init, step, options)}


@pytest.mark.parametrize("rule", ["riskless", pytest.param("exact", marks=pytest.mark.slow)])
def test_a_follower_who_takes_the_best_response_is_the_built_in_one(rule):
    own = follower(lambda params, state, offer: (state, offer.best_response))
    found = play(own | {"leader_assumes": rule}, OTHERS["noisy"])
    for name, values in play({"name": "lnpg", "follower": rule}, OTHERS["noisy"]).items():
        assert found[name] == pytest.approx(values, rel=1e-9), name


@pytest.mark.slow
def test_the_leader_does_not_see_a_followers_bias_and_his_state_waits_for_the_opening():
    def step(params, calls, offer):
        return calls + 1, (offer.best_response.retail_price, params.size * calls.astype(float))

    own, plain = (
        play(follower(step, lambda p: 0, size=0.5), PAPER["fig5"]),
        play("lnpg", PAPER["fig5"]),
    )
    assert own["leader_regret"] == pytest.approx(plain["leader_regret"])
    opening = np.argmax(own["order"] != plain["order"])
    assert own["order"][opening:] == pytest.approx(0.5 * np.arange(200 - opening))


def test_a_followers_action_is_kept_legal():
    rounds = play(follower(lambda params, state, offer: (state, (99.0, -3.0))), PAPER["fig5"])
    assert (rounds["retail_price"][-1], rounds["order"][-1]) == (50, 0)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (1.0, r"follower's step must return \(state, \(retail_price, order\)\)"),
        ((1.0, np.ones(2)), "one number as order"),
        ((5.0, np.nan), "NaN or infinity"),
    ],
)
@pytest.mark.usefixtures("unoptimised")
def test_a_faulty_follower_is_named(action, message):
    with pytest.raises(InputError, match=f"Policy 'mine'.*{message}"):
        npg_jax.simulate(**KEYS, policies=[follower(lambda params, state, offer: (state, action))])


@pytest.mark.slow
@pytest.mark.parametrize("market", [PAPER["fig5"], OTHERS["noisy"], OTHERS["thousands"]])
def test_a_line_written_as_a_demand_has_the_lines_regrets(market):
    own, built_in = play("lnpg", market | {"demand": LINE}), play("lnpg", market)
    assert built_in.keys() - own.keys() == {"choke_error", "coverage"}
    for name in ("leader_regret", "leader_regret_realized", "follower_regret"):
        assert own[name][-1] == pytest.approx(built_in[name][-1], rel=0.01)


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda p, price: p.theta0 + jnp.sin(price), "demand: the curve rises near the price"),
        (lambda p, price: p.theta0 / price, "not finite: it is inf at the price 0"),
        (lambda p, price: jnp.sqrt(p.theta1 - price), "not finite: it is nan"),
        (lambda p, price: 0.0, "demand at price zero must be"),
        (lambda p, price: jnp.exp(-99 * price), "Set price_max near"),
        (lambda p, price: max(1 - price, 0), "jnp.where in place of `if`"),
        (lambda p, price: jnp.ones(2), "one number as the mean"),
    ],
)
def test_a_curve_that_is_none_is_refused(mean, message):
    with pytest.raises(InputError, match=message):
        npg_jax.make_game(**PAPER["fig5"], demand=Demand(mean))


def test_metrics_get_every_statistic_and_see_the_truth():
    def shortfall(round):
        return round.equilibrium_profit - round.trade.wholesale_price * round.trade.order

    def noise(round):
        return round.trade.demand - round.market.mean_demand(round.trade.retail_price)

    extra = {
        "shortfall": Metric(shortfall, cumulative=True),
        "noise": Metric(noise),
        "opening rounds": Metric(lambda round: round.is_opening, cumulative=True),
    }
    results = npg_jax.simulate(**KEYS, policies=["lnpg"], extra_metrics=extra).squeeze()
    np.testing.assert_array_equal(results["shortfall"], results["leader_regret_realized"])
    drawn = 3.2 * reference.ndtri([reference.uniforms(0, k, np.array([60]))[0] for k in range(64)])
    expected = [drawn.mean(), drawn.std(ddof=1) / 8, *np.quantile(drawn, [0.25, 0.5, 0.75])]
    assert results["noise"].sel(round=60).values == pytest.approx(expected, abs=1e-4)
    assert results["opening rounds"].sel(statistic="median", round=60) == 12


@pytest.mark.parametrize(
    ("name", "function", "message"),
    [
        ("order", abs, "extra_metrics.order: the results already use this name"),
        ("a/b", abs, "has no `/`"),
        ("m", 3, "must name a npg_jax.Metric"),
        ("m", lambda round: round.nothing, "Metric 'm': its function failed at"),
        ("m", lambda round: round.trade.sales / round.trade.order, "Metric 'm' gave NaN.* round 1"),
    ],
)
@pytest.mark.usefixtures("unoptimised")
def test_a_faulty_metric_is_named(name, function, message):
    with pytest.raises(InputError, match=message):
        npg_jax.simulate(**KEYS, policies=["lnpg"], extra_metrics={name: function})


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_curve_and_a_metric_go_from_file_to_report(npg):
    def sweep(*flags):
        return npg("sweep", "c.yaml", "--out", "o", *flags)

    Path("parts.py").write_text(PARTS)
    config = SMALL.replace("kappa: 1", "kappa: 1, demand: 'parts.py:curve'")
    Path("c.yaml").write_text(config + "grid: {power: [1.5, 2]}\n")
    assert sweep("--no-plots")[0] == 0
    with_metric = ["--set", "extra_metrics.waste=parts.py:waste"]
    status, tables, messages = sweep(*with_metric)
    assert (status, "Playing 2 cells" in messages, "waste" in tables) == (0, True, True)
    metrics = set(pd.read_csv("o/summary.csv")["metric"])
    assert ("waste" in metrics, "coverage" in metrics) == (True, False)
    assert "Playing" not in sweep("--no-plots", *with_metric)[2]
    assert "'waste' is no longer among the extra_metrics" in sweep()[2]

    one_cell = ["--set", "grid.power=2", *with_metric]
    assert npg("trace", "c.yaml", *one_cell, "--plot")[1].partition("\n")[0].endswith(",waste")
    Path("parts.py").write_text(PARTS.replace("p.theta0 *", "2 * p.theta0 *"))
    assert "the code of a or waste has changed" in sweep(*with_metric)[2]
    Path("parts.py").unlink()
    assert npg("plot", "o")[0] == 0
    assert "curve, power = 1.5" in Path("o/report.html").read_text()

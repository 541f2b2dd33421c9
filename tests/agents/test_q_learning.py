"""The Q-learning retailer, against a plain replay and the figures of a program in C."""

import itertools

import jax
import numpy as np
import pytest

import npg_jax
from npg_jax.run.jobs import Hardware, jobs
from npg_jax.run.resources import requirements
from tests.helpers import CALVANO, DUOPOLY, _scan, scenarios, study

Q = {"name": "lnpg", "follower": "q_learning"}
OF_CALVANO = Q | {"leader": "constant", "posted_price": 1, "opening": "none"}


@pytest.mark.parametrize("memory", [1, pytest.param(0, marks=pytest.mark.slow)])
def test_he_plays_and_learns_as_a_plain_replay_does(memory):
    """The supplier learns too, after an opening. With this β he never explores."""
    options = {"prices": 6, "beta": 1000, "alpha": 0.5, "discount": 0.6, "margin": 0.2}
    options |= {"memory": memory, "deviate_at": 150}
    each = {str(i): npg_jax.Metric(lambda x, i=i: x.retailers[i].retail_price) for i in (0, 1)}
    each["scripted"] = npg_jax.Metric(lambda round: round.is_opening)
    with jax.enable_x64(True):
        game = npg_jax.make_game(Q | options, extra_metrics=each, **DUOPOLY | {"sigma": 0})
        last, rounds = jax.device_get(_scan()(game, npg_jax.init_state(game, 0), 0))

    def grid(a):
        nash, cartel = (73 / 7 + 3 * a) / 4, (73 / 7 + a) / 2
        return np.linspace(1.2 * nash - 0.2 * cartel, 1.2 * cartel - 0.2 * nash, 6)

    def profit(a, price, rival):
        return (price - a) * np.clip((73 - 7 * price + 14 * (rival - price)) / 2, 0, 73 - 7 * price)

    first, posted = int(rounds["scripted"].sum()), rounds["wholesale_price"]
    prices = np.array([rounds["0"], rounds["1"]])
    choices = abs(prices[..., None] - np.array([*map(grid, posted)])).argmin(-1)
    start = profit(posted[first], grid(posted[first])[:, None], grid(posted[first])).mean(1) / 0.4

    def replays(i, state):
        """Tell whether retailer i's prices and last table follow from this first state."""
        table = np.tile(start, (36**memory, 1))
        for t in range(first, 199):  # The last round is not yet in his table.
            best = table[state].argmax()
            if (i, t) == (0, 149):
                best = profit(posted[t], grid(posted[t]), prices[1, t - 1]).argmax()
            if prices[i, t] != pytest.approx(grid(posted[t])[best]):
                return False
            following = memory * (6 * choices[i, t] + choices[1 - i, t])
            earned = profit(posted[t], prices[i, t], prices[1 - i, t])
            table[state, best] += 0.5 * (earned + 0.6 * table[following].max() - table[state, best])
            state = following
        return np.allclose(last.retailers[i].follower.table, table.ravel())

    for i in (0, 1):
        assert any(replays(i, state) for state in range(36**memory))
    assert first > 4
    assert len({*choices[:, first:].ravel()}) > 1
    np.testing.assert_allclose(
        rounds["order"], np.where(rounds["scripted"], rounds["order"], rounds["demand"])
    )


@pytest.mark.slow
def test_the_short_case_colludes_and_punishes_a_cut():
    """A program in C gets a gain of 0.686 ± 0.002 from 100,000 rounds with these options."""
    policy = OF_CALVANO | {"beta": 1e-4, "alpha": 0.1, "deviate_at": 99_980}
    results = npg_jax.simulate(
        "calvano", policies=[policy], horizon=100_000, metrics=["profit_gain"]
    )
    around = results.squeeze().sel(round=range(99_979, 99_996))
    gain, error = around["profit_gain"].isel(round=0).sel(statistic=["mean", "stderr"])
    assert abs(gain - 0.686) < 4 * np.hypot(error, 0.002) < 0.03
    own, rival = (around[x].sel(statistic="mean").values for x in ("deviator_price", "rival_price"))
    assert own[1] < own[0] - 0.1
    assert rival[1] == pytest.approx(rival[0], abs=0.015)
    assert rival[2] < rival[0] - 0.05
    assert [own[-1], rival[-1]] == pytest.approx([own[0], rival[0]], abs=0.015)


@pytest.mark.slow
def test_without_memory_the_gain_is_the_published_one():
    policy = OF_CALVANO | {"memory": 0, "discount": 0, "alpha": 0.25, "beta": 0.001}
    results = npg_jax.simulate(
        "calvano", policies=[policy], horizon=20_000, metrics=["profit_gain"]
    )
    gain, error = results["profit_gain"].isel(round=-1).values.ravel()[:2]
    assert abs(gain - 0.185) < 4 * error < 0.03


@pytest.mark.parametrize(
    ("n", "devices", "kind"), [*itertools.product([2, 3], [1, 8], ["cpu"]), (3, 1, "gpu")]
)
def test_the_tables_decide_how_many_trials_are_in_memory(n, devices, kind):
    planned = study(CALVANO | {"retailers": n}, policies=[OF_CALVANO], trials=100_000)
    layouts = {job.layout for job in jobs(planned, planned.keys, Hardware(devices, kind))}
    (layout,) = layouts
    block = layout.width * layout.device_rows * layout.devices
    for trials in (block, layout.batch_trials, planned.config.ranked_trials):
        assert 1e8 < trials * n * 15 ** (n + 1) * 4 < 3e8
    assert planned.resolved["quantile_trials"] == planned.config.ranked_trials


@pytest.mark.slow
def test_quartiles_from_more_tables_than_fit_are_refused_before_play():
    keys = {"policies": [OF_CALVANO], "trials": 10**6, "quantile_trials": 10**6}
    planned = study(CALVANO | {"retailers": 3}, **keys)
    assert requirements(planned, Hardware(1, "cpu")).memory > 10**6 * 3 * 15**4 * 4
    with pytest.raises(npg_jax.InputError, match=r"needs about [\d.]+ TB.*quantile_trials"):
        npg_jax.simulate(
            horizon=10**6, scenarios=scenarios({"a": CALVANO | {"retailers": 3}}), **keys
        )

"""Who is ranked, and what the report's headline says of the winner's lead."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import npg_jax
from npg_jax.report import ranking, tables
from tests.helpers import PAPER, SMALL_BLOCKS, scenarios

BASE = np.array([100.0, 300, 200, 400])
CLEAR, CLOSE = BASE + np.array([9, 11, 9, 11]), BASE + np.array([-9, 11, -9, 11])
NOISY, FAILED = BASE + np.array([-80, 120, -80, 120]), BASE * np.nan
LOWEST = "the lowest leader's regret"


def results_of(*markets, grid=False):
    """Results in which policies a, b, ... have these final regrets in markets m0, m1, ..."""
    finals = np.array(markets, float)
    policies, trials = list("abc"[: finals.shape[1]]), finals.shape[2]
    cell = ("scenario", "policy")
    curves = np.stack([finals.mean(-1), finals.std(-1)], -1)[..., None]
    entries = [{"name": "lnpg", "label": label} for label in policies]
    results = xr.Dataset(
        {
            "leader_regret": ((*cell, "statistic", "round"), curves),
            "final_leader_regret": ((*cell, "trial"), finals),
            "cell_key": (cell, np.full(finals.shape[:2], "key")),
            "equilibrium_profit": (cell, np.ones(finals.shape[:2])),
        },
        {"scenario": [f"m{n}" for n in range(len(finals))], "policy": policies, "round": [9]}
        | {"statistic": ["mean", "stderr"]},
        {"config": json.dumps({"horizon": 9, "trials": trials, "policies": entries})},
    )
    if grid:
        results = results.rename(scenario="sigma").assign_coords(sigma=1.0 + np.arange(len(finals)))
        results = results.expand_dims(scenario=["m"]).transpose(*cell, ...)
    return results


def interval(rival):
    low, high = stats.ttest_rel(rival, BASE).confidence_interval()
    digits = 1 if min(high - low, high + low) < 20 else 0
    size, low, high = (f"{x:.{digits}f}".replace("-", "−") for x in ((low + high) / 2, low, high))
    return f"by {size} (paired 95% interval {low} to {high})"


@pytest.mark.parametrize(
    ("markets", "text"),
    [
        (
            [[BASE, CLEAR]],
            f"a has {LOWEST} in m0. It leads b {interval(CLEAR)}, so its lead is beyond the noise.",
        ),
        (
            [[CLOSE, BASE]],
            f"b has {LOWEST} in m0. It leads a {interval(CLOSE)}, so its lead is within the noise.",
        ),
        (
            [[BASE, CLEAR, NOISY]],
            f"a has {LOWEST} in m0. It leads b {interval(CLEAR)}, and c {interval(NOISY)}, "
            "so its lead is within the noise.",
        ),
        (
            [[BASE, BASE + 5]],
            f"a has {LOWEST} in m0. It leads b by 5.00 (the same in every trial), "
            "so its lead is beyond the noise.",
        ),
        (
            [[BASE, BASE + 5], [BASE, CLEAR]],
            f"a has {LOWEST} everywhere. The lead is beyond the noise in all 2 markets. "
            f"It is least certain in m1, where a leads b {interval(CLEAR)}.",
        ),
        (
            [[BASE, CLEAR], [CLOSE, BASE], [BASE, BASE]],
            f"a has {LOWEST} in m0; b has it in m1; a and b tie for it in m2. "
            "The lead is beyond the noise in 1 of 2 markets that have a lead. "
            f"It is least certain in m1, where b leads a {interval(CLOSE)}.",
        ),
        ([[BASE, BASE + 1e-9, CLEAR]], f"a and b tie for {LOWEST} in m0."),
        (
            [[[1], [3]]],
            f"a has {LOWEST} in m0. It leads b by 2.00. "
            "One trial cannot show whether a lead is beyond the noise.",
        ),
        (
            [[[1], [3]], [[1], [3]]],
            f"a has {LOWEST} everywhere. One trial cannot show whether a lead is beyond the noise.",
        ),
        (
            [[FAILED, BASE]],
            f"b has {LOWEST} in m0. No rival finished in the same market, so there is no lead to "
            "judge. This leaves out 1 failed cell.",
        ),
        (
            [[FAILED, FAILED], [BASE, CLEAR], [BASE, FAILED]],
            f"a has {LOWEST} in m1, m2. The lead is beyond the noise in m1, where a leads b "
            f"{interval(CLEAR)}. This leaves out 3 failed cells.",
        ),
        ([[FAILED, FAILED]], "No learner finished."),
        ([[BASE]], "With a, the mean leader's regret is 250."),
    ],
)
def test_the_headline_judges_the_lead(markets, text):
    assert ranking.verdict(results_of(*markets)) == text


def test_the_headline_of_a_grid_names_the_least_certain_setting():
    results = results_of([BASE, CLEAR], [BASE, CLOSE], [CLEAR, BASE], grid=True)
    assert ranking.verdict(results) == (
        f"a has {LOWEST} in 2 of 3 settings; b has it in 1 of 3 settings. "
        "The lead is beyond the noise in 2 of 3 settings. "
        f"It is least certain in m at σ = 2, where a leads b {interval(CLOSE)}."
    )


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
def test_an_oracle_with_a_part_of_the_users_is_ranked():
    leader = npg_jax.Leader(lambda params: (), lambda params, state, view: (state, 3.0))
    follower = npg_jax.Follower(
        lambda params: (), lambda params, state, offer: (state, offer.best_response)
    )
    entries = {"plain": {}, "exact": {"follower": "exact"}}
    entries |= {"leader": {"leader": leader}, "follower": {"follower": follower}}
    results = npg_jax.simulate(
        {"trials": 16, "horizon": 20, "scenarios": scenarios({"a": PAPER["fig8a"]})} | SMALL_BLOCKS,
        policies=[{"name": "oracle", "label": label, **keys} for label, keys in entries.items()],
    )
    ranks = {row[1]: (row[2], row[4] == "reference") for row in tables.ranking(results).rows}
    assert ranks == {
        **dict.fromkeys(["plain", "exact"], ("", True)),
        "follower": ("1", False),
        "leader": ("2", False),
    }
    assert ranking.verdict(results).startswith(f"follower has {LOWEST} in a. It leads leader")


@pytest.mark.parametrize("role", ["leader", "belief", "follower"])
def test_an_oracle_with_a_part_from_a_file_is_ranked(role):
    results = results_of([BASE, CLEAR])
    config = json.loads(results.attrs["config"])
    config["policies"][0] |= {"name": "oracle", role: "mine.py:exact"}
    results.attrs["config"] = json.dumps(config)
    assert [row[2] for row in tables.ranking(results).rows] == ["1", "2"]

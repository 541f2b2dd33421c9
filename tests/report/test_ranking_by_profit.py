"""Rankings by profits and by users' cumulative metrics."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import npg_jax
from tests.helpers import PAPER, SMALL_BLOCKS, scenarios

pytestmark = pytest.mark.usefixtures("quick_compiler", "unoptimised")
OWN = {
    "sold": npg_jax.Metric(lambda round: round.trade.sales, cumulative=True),
    "last_sold": npg_jax.Metric(lambda round: round.trade.sales),
}
KEYS = {
    "scenarios": scenarios({"a": PAPER["fig8c"]}),
    "policies": [{"name": "etc", "label": f"etc{arms}", "arms": arms} for arms in (2, 5, 9)],
    "metrics": ["leader_profit", "follower_profit", "leader_reward", "follower_reward"],
    "extra_metrics": OWN,
    "horizon": 30,
    "trials": 48,
    "save_trials": True,
    **SMALL_BLOCKS,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("profits")
    npg_jax.simulate(KEYS, trials=16, out=out, plots=False)
    npg_jax.simulate(KEYS, out=out, plots=False)  # The groups must survive adding trials.
    return out


@pytest.mark.slow
@pytest.mark.parametrize("firm", ["leader", "follower"])
def test_a_profit_is_the_sum_of_the_rewards(folder, firm):
    means = npg_jax.load_results(folder).sel(statistic="mean")
    total = means[f"{firm}_reward"].cumsum("round").values
    assert means[f"{firm}_profit"].values == pytest.approx(total, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize(
    ("metric", "stated", "sign"),
    [
        ("leader_profit", None, 1),
        ("leader_profit", False, -1),
        ("sold", None, -1),
        ("sold", True, 1),
    ],
)
def test_the_order_and_the_intervals_are_scipys(folder, metric, stated, sign):
    results = npg_jax.load_results(folder)
    ranked = npg_jax.rank(results, metric, higher_is_better=stated)
    assert (sign * np.diff(ranked["mean"]) < 0).all()
    finals = results[f"final_{metric}"].sel(scenario="a", policy=list(ranked["policy"])).values
    paired = stats.ttest_rel(sign * finals[0].astype(float), sign * finals[2].astype(float))
    for chosen in (results, results.drop_vars(f"final_{metric}")):
        last = npg_jax.rank(chosen, metric, higher_is_better=stated).iloc[2]
        assert [last["ci_low"], last["ci_high"]] == pytest.approx(
            paired.confidence_interval(), 1e-3
        )


def test_the_command_and_the_files_put_the_highest_profit_first(folder, npg):
    stored = pd.read_csv(folder / "ranking.csv").query("metric == 'follower_profit'")
    assert stored["mean"].is_monotonic_decreasing
    lowest, highest = (
        npg("table", folder, "--metric=sold", "--format=markdown", *flags)[1].splitlines()[2:]
        for flags in ([], ["--higher-is-better"])
    )
    assert [row.split("|")[2] for row in lowest] == [row.split("|")[2] for row in highest[::-1]]
    assert (
        "Highest leader profit after 30 rounds" in npg("table", folder, "--metric=leader_profit")[1]
    )


def test_a_metric_without_groups_is_refused(folder):
    results = npg_jax.load_results(folder)
    with pytest.raises(npg_jax.InputError, match="kept only for a cumulative metric"):
        npg_jax.rank(results, "last_sold")
    older = results.drop_vars("final_sold").assign(grouped_sold=np.nan * results["grouped_sold"])
    with pytest.raises(npg_jax.InputError, match="an earlier release stored these cells"):
        npg_jax.rank(older, "sold")


@pytest.mark.slow
def test_a_users_metrics_keep_names_that_are_now_taken():
    own = {"leader_profit": OWN["sold"], "sold": OWN["sold"], "final_sold": OWN["last_sold"]}
    results = npg_jax.simulate(KEYS, metrics=["leader_regret"], extra_metrics=own)
    assert (results["leader_profit"] == results["sold"]).all()
    assert "round" in results["final_sold"].dims
    assert npg_jax.rank(results, "leader_profit")["mean"].is_monotonic_increasing


def test_a_users_label_direction_and_ratio_are_stored_and_used(npg):
    def declared(**fields):
        ratio = npg_jax.Metric(OWN["sold"].function, denominator=lambda round: round.trade.order)
        ordered = npg_jax.Metric(ratio.denominator, cumulative=True)
        return {"sold": OWN["sold"], "ordered": ordered, "rate": replace(ratio, **fields)}

    stored = {"out": "o", "plots": False, "metrics": ["leader_regret"]}
    results = npg_jax.simulate(KEYS, extra_metrics=declared(), **stored)
    expected = results["final_sold"] / results["final_ordered"]
    assert results["final_rate"].values == pytest.approx(expected.values, rel=1e-6)
    assert (results["rate"].sel(round=1) == 0).all()  # Nothing is ordered in the first round.
    assert npg_jax.rank(results, "rate")["mean"].is_monotonic_increasing

    fields = {"label": "Share_sold", "higher_is_better": True}
    relabelled = npg_jax.simulate(KEYS, extra_metrics=declared(**fields), **stored)
    assert relabelled.equals(results)  # With no overwrite, since no number depends on those.
    assert npg_jax.rank(npg_jax.load_results("o"), "rate")["mean"].is_monotonic_decreasing
    assert npg_jax.plot(relabelled, "rate").axes[0].get_ylabel() == "Share_sold"
    latex = npg("table", "o", "--metric=rate")[1]
    assert "Higher is better for rate, and lower for the rest." in latex
    assert r"Ranked with the highest Share\_sold first." in latex
    assert "Higher rate is better." in npg("table", "o", "--metric=rate", "--format=csv")[2]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"label": ""}, "label must be one line"),
        ({"higher_is_better": "yes"}, "higher_is_better must be True or False"),
        ({"denominator": 2}, "denominator must be a function"),
        ({"denominator": lambda round: round.features}, "its denominator must return one number"),
    ],
)
def test_a_bad_field_of_a_metric_is_refused(fields, message):
    with pytest.raises(npg_jax.InputError, match=message):
        npg_jax.dry_run(KEYS, extra_metrics={"sold": replace(OWN["sold"], **fields)})

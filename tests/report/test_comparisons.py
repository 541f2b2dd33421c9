"""Rankings across a grid's values and by the worst trials, and the figures of several totals."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import npg_jax
from npg_jax.report import figures, ranking, style, tables
from tests.helpers import PAPER, scenarios, unoptimised_sweeps

SHARES = [0.0, 0.3, 0.6]
TOTALS = ["leader_regret", "leader_profit", "efficiency", "fill_rate"]


@pytest.fixture(scope="module")
def results():
    with unoptimised_sweeps():
        return npg_jax.simulate(
            scenarios=scenarios({"a": PAPER["fig8c"] | {"cost": 1}}),
            policies=["lnpg", "oracle"],
            grid={"revenue_share": SHARES},
            **{"trials": 500, "horizon": 40, "warmup": 25, "save_trials": True, "metrics": TOTALS},
        )


def test_the_intervals_across_a_grid_key_are_scipys_paired_ones(results):
    ranked = npg_jax.rank(results, "leader_profit", across="revenue_share")
    assert ranked["policy"].tolist() == ["lnpg"] * 3 + ["oracle"] * 3
    for policy, rows in ranked.groupby("policy"):
        profits = results["final_leader_profit"].sel(scenario="a", policy=policy).astype(float)
        best, *others = rows.itertuples()
        assert best.revenue_share == profits.mean("trial").idxmax()
        for row in others:
            pair = profits.sel(revenue_share=[best.revenue_share, row.revenue_share]).values
            expected = stats.ttest_rel(*pair).confidence_interval()
            assert (row.ci_low, row.ci_high) == pytest.approx(expected, rel=1e-4)
    lines = npg_jax.table(results.sel(round=40), "efficiency", across="revenue_share").splitlines()
    assert lines[0].startswith("| scenario | policy | revenue\\_share | rank")
    assert sum("| best |" in line for line in lines) == 2


@pytest.mark.parametrize(
    ("metric", "worst"), [("leader_regret", np.s_[-50:]), ("efficiency", np.s_[:50])]
)
def test_a_tail_is_the_mean_of_the_worst_trials_and_its_error_is_the_bootstraps(
    results, metric, worst
):
    cell = results.sel(policy="lnpg", revenue_share=0.3)
    (row,) = npg_jax.rank(cell, metric, tail=0.1).itertuples()
    finals = cell[f"final_{metric}"].values.ravel().astype(float)
    assert row.mean == pytest.approx(np.sort(finals)[worst].mean(), rel=1e-5)
    resampled = stats.bootstrap(
        [finals], lambda x: np.sort(x)[worst].mean(), n_resamples=500, rng=0
    )
    assert row.stderr == pytest.approx(resampled.standard_error, rel=0.15)
    assert "worst 10% ± 95% interval" in npg_jax.table(cell, metric, tail=0.1)


def test_the_interval_of_a_tail_covers_the_normals_closed_form():
    draws = np.random.default_rng(0).normal(size=(2000, 1000))
    made = xr.Dataset(
        {
            "x": (("cell", "statistic", "round"), np.zeros((2000, 2, 1))),
            "final_x": (("cell", "trial"), draws),
        },
        {"statistic": ["mean", "stderr"], "round": [1]},
    )
    mean, error = ranking.worst_trials(made, "x", 0.05, is_high=False)["x"].values[..., 0].T
    exact = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    assert 0.92 < (abs(mean - exact) < 1.96 * error).mean() < 0.97


def test_what_cannot_be_compared_is_refused(results):
    for keys, message in [
        ({"across": "revenue"}, "Did you mean 'revenue_share'"),
        ({"tail": 5}, "between 0 and 1, such as 0.05"),
        ({"tail": 0.001}, "too few for an interval"),
    ]:
        with pytest.raises(npg_jax.InputError, match=message):
            npg_jax.table(results, **keys)
    with pytest.raises(npg_jax.InputError, match="save_trials"):
        npg_jax.rank(results.drop_vars("final_leader_regret"), tail=0.1)
    with pytest.warns(UserWarning, match="Play at least 1,000 trials"):
        npg_jax.rank(results, tail=0.05)


def test_a_grids_figure_has_every_total_and_says_which_rounds_count(results):
    with style.figure_style():
        figure = figures.draw_grid(results, list(figures.titles(results).values()))
    labels = ["Leader's final regret", "Leader's total profit", "Efficiency", "Fill rate"]
    assert [(x.get_xlabel(), x.get_ylabel()) for x in figure.axes] == [
        ("Revenue share", y) for y in labels
    ]
    assert "totals count rounds 26 to 40" in figure.subfigs[0].get_suptitle()


def test_several_metrics_share_one_legend_that_covers_no_panel(results):
    figure = npg_jax.plot(results, TOTALS[1:])
    figure.draw_without_rendering()
    (legend,) = figure.legends
    for axes, metric in zip(figure.axes, TOTALS[1:], strict=True):
        assert (axes.get_legend(), axes.get_xlabel()) == (None, "Revenue share")
        assert not legend.get_window_extent().overlaps(axes.get_tightbbox())
        expected = results[metric].sel(scenario="a", policy="lnpg", statistic="mean", round=40)
        np.testing.assert_array_equal(axes.lines[0].get_xydata().T, [SHARES, expected])
    assert npg_jax.plot(results.sel(revenue_share=0.3), TOTALS).axes[0].get_xlabel() == "Round"


def test_policies_keep_their_names_on_a_logarithmic_figure(results):
    (axes,) = npg_jax.plot(results.sel(round=40, revenue_share=0), "leader_profit", log=True).axes
    axes.figure.draw_without_rendering()
    assert [label.get_text() for label in axes.get_xticklabels()] == ["lnpg", "oracle"]


def test_a_sweep_without_regrets_shows_its_openings_too(results):
    table = tables.headline(results.drop_vars("leader_regret"))
    assert table.header[-1] == "opening rounds"
    assert [float(row[-1]) for row in table.rows[:2]] == pytest.approx([10.2, 0], abs=0.5)

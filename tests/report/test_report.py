import io
import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import npg_jax
from npg_jax.report import figures, filenames, illustrations, style, wording
from tests.helpers import PAPER, SMALL_BLOCKS, scenarios, write_small

pytestmark = pytest.mark.usefixtures("quick_compiler", "unoptimised")
NAMES = ["../x", "$a_b$ \\frac", "=1+1", "<script>alert(1)</script>", "X", "x", "日本"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def simulate(policies=2, **keys):
    entries = [
        {"name": "lnpg", "label": f"policy number {n}", "ridge": 10.0**-n} for n in range(policies)
    ]
    config = {"scenarios": scenarios({"a": PAPER["fig5"]}), "trials": 32, "horizon": 60}
    return npg_jax.simulate(config | SMALL_BLOCKS, policies=entries, **keys)


@pytest.mark.slow
def test_names_stay_text_everywhere(npg):
    config = {"trials": 64, "horizon": 20, "policies": [{"name": "lnpg", "label": "@_[red]x"}]}
    config |= {"scenarios": scenarios(dict.fromkeys(NAMES, PAPER["fig5"]))}
    config |= {"figures": {"../../up": NAMES[1:4]}} | SMALL_BLOCKS
    Path("c.yaml").write_text(json.dumps(config))
    status, table, _ = npg("sweep", "c.yaml", "--out", "deep/o")
    assert status == 0
    assert "@_[red]x" in table
    assert {path.parent for path in Path().rglob("*.png")} == {Path("deep/o")}
    assert len({path.name.lower() for path in Path().rglob("*.png")}) == 5
    summary = pd.read_csv("deep/o/summary.csv")
    assert summary["scenario"].unique().tolist() == [name.replace("=", "'=") for name in NAMES]
    assert npg_jax.load_results("deep/o")["scenario"].values.tolist() == NAMES

    page = Page("deep/o/report.html")
    assert set(NAMES) <= set(page.texts)
    assert "script" not in dict(page.tags)
    links = [attributes.get(key, "#") for _, attributes in page.tags for key in ("src", "href")]
    assert all(link.startswith(("#", "data:image/png")) for link in links)
    Path("again.yaml").write_text(next(text for text in page.texts if text.startswith("seed:")))
    assert "Playing" not in npg("sweep", "again.yaml", "--out", "deep/o", "--no-plots")[2]


@pytest.mark.slow
def test_a_thousand_cells_make_one_figure_and_a_small_page(npg):
    axes = "{kappa: {from: 0.1, to: 9, points: 40}, sigma: {from: 1, to: 9, points: 25}}"
    changes = [f"grid={axes}", "policies=lnpg", "trials=16", "horizon=30", "block_size=16"]
    _, table, _ = npg("sweep", "kappa_sigma", "--out", "o", *(f"--set={c}" for c in changes))
    assert len(table.splitlines()) < 10
    assert [path.name for path in Path("o").glob("*.png")] == ["market.png"]
    assert Path("o/report.html").stat().st_size < 1e6
    summary = pd.read_csv("o/summary.csv")
    assert (len(summary), *summary.columns[-2:]) == (10_000, "kappa", "sigma")
    row = summary.query("metric == 'order' and kappa == 9 and sigma == 1")["mean"].item()
    stored = npg_jax.load_results("o")["order"].sel(kappa=9, sigma=1, statistic="mean", round=30)
    assert np.float32(row) == stored.item()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "policies", "keys"),
    [
        (figures.draw_curves, 2, {}),
        (figures.draw_curves, 10, {}),
        (figures.draw_curves, 1, {"horizon": 1}),
        (figures.draw_grid, 10, {"grid": {"kappa": [0.01, 0.1, 1]}}),
        (figures.draw_grid, 1, {"grid": {"kappa": [1, 2], "sigma": [0, 1, 2], "theta0": [18, 20]}}),
        (figures.draw_grid, 5, {"grid": {"kappa": [1, 2], "sigma": [0, 1, 2]}}),
        (figures.draw_distributions, 10, {"save_trials": True}),
    ],
)
def test_figures_have_no_empty_clipped_or_overlapping_panel(kind, policies, keys):
    with style.figure_style():
        figure = kind(simulate(policies, **keys), ["title"])
        figure.savefig(io.BytesIO(), dpi=figure.dpi)
        boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends)]
    assert all(axes.has_data() for axes in figure.axes)
    for index, box in enumerate(boxes):
        assert all(figure.bbox.padded(1).contains(*corner) for corner in box.corners())
        assert not any(box.padded(-1).overlaps(other) for other in boxes[:index])


def test_curves_show_the_means_and_the_equilibrium():
    results = simulate()
    with style.figure_style():
        reward, regret = figures.draw_curves(results, ["title"]).axes
    means = results["leader_regret"].sel(statistic="mean").values[0]
    assert np.array_equal([line.get_ydata() for line in regret.lines], means)
    assert reward.lines[-1].get_ydata()[0] == pytest.approx(5.1428597)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "horizon"), [("unequal", 60), ("thompson", 60), ("thompson", 1), ("greedy", 60)]
)
def test_a_trace_draws_the_trial_and_the_four_illustrations(npg, policy, horizon, monkeypatch):
    legends, legend = [], style.legend

    def noting_labels(figure, handles, labels):
        legends.extend(labels)
        legend(figure, handles, labels)

    monkeypatch.setattr(style, "legend", noting_labels)
    changes = [f"--set=policies={policy}", f"--set=horizon={horizon}"]
    assert npg("trace", write_small(), *changes, "--plot", "--out", "o")[0] == 0
    drawn = sorted(path.stem for path in Path("o").glob("*.png"))
    assert drawn == ["fig2", "fig3", "fig4", "fig7", "trial"]
    assert "equilibrium, or true" in legends
    assert any(label.endswith("set") for label in legends) == (policy != "greedy")


def test_a_drawn_ellipse_is_the_edge_of_the_set():
    row = pd.Series(
        {"theta0_hat": 9, "theta1_hat": 2, "radius": 3, "weight": 5, "mean_price": 4, "spread": 7}
    )
    errors = np.array(illustrations.outline(row)).T - [9, 2]
    gram = np.array([[5, -20], [-20, 7 + 80]])
    assert ((errors @ gram) * errors).sum(1) == pytest.approx(9)


@pytest.mark.parametrize("name", ["..", "a/b\\c", "CON", "é" * 100, "-rf"])
def test_file_stems_are_safe(name):
    assert re.fullmatch(r"(?!CON$)\w[\w-]{0,50}", filenames.file_stem(name))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(57.18, 0.896, "57.18 ± 0.90"), (2315.27, 10.5, "2,315 ± 10"), (0.0, 0.0, "0")],
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert wording.with_error(value, error) == text


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        ["metrics=[leader_regret]", "quantile_trials=0"],
        [
            "metrics=[order]",
            "policies=[lnpg, {name: lnpg, label: b}, {name: lnpg, label: c}, greedy]",
        ],
        ["metrics=[follower_regret]", "grid.kappa=[1, 2]", "save_trials=true"],
        ["metrics=[coverage]", "grid={kappa: [1, 2], sigma: [1, 2]}", "save_trials=true"],
    ],
)
def test_tables_and_figures_show_whatever_was_recorded(npg, changes):
    flags = [word for change in changes for word in ("--set", change)]
    status, table, messages = npg("sweep", write_small(), "--out", "o", *flags)
    assert status == 0, messages
    metric = changes[0].partition("[")[2][:-1]
    assert metric.split("_")[0] in table
    assert "nan" not in table
    summary = pd.read_csv("o/summary.csv")
    assert set(summary["metric"]) == {metric}
    assert summary.notna().all(axis=None)
    assert Path("o/a.png").stat().st_size > 20_000


@pytest.mark.parametrize(
    ("limits", "labels"),
    [
        ((0.9, 1100), ["1", "10", "100", "1,000"]),
        ((90, 11_000), ["10²", "10³", "10⁴"]),
        ((1e-4, 0.1), ["10⁻⁴", "10⁻³", "10⁻²", "10⁻¹"]),
        ((1900, 21_000), ["2,000", "5,000", "10,000", "20,000"]),
        ((4e5, 3e6), ["5×10⁵", "10⁶", "2×10⁶"]),
    ],
)
def test_the_ticks_of_a_log_axis_share_one_notation(limits, labels):
    with style.figure_style():
        axes = Figure().subplots()
        axes.set_ylim(limits)
        style.logarithmic(axes, "y")
        ticks = axes.get_yticklabels(which="both")
    low, high = 0.999 * limits[0], 1.001 * limits[1]
    assert [x.get_text() for x in ticks if low < x.get_position()[1] < high] == labels

import io
import json
import shutil
import subprocess
from pathlib import Path

import jax.numpy as jnp
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

import npg_jax
from npg_jax import InputError
from tests.helpers import PAPER, ROOT, scenarios, write_small

pytestmark = pytest.mark.usefixtures("quick_compiler", "unoptimised")
STORED = npg_jax.load_results(ROOT / "tests/fixtures/format-1")
NAMES = ["[a]_b & 100% #1", "\\input{x}$^~<|>*"]


def test_simulate_stores_and_resumes_as_the_command_does(npg, capsys):
    results = npg_jax.simulate(write_small(), out="o", plots=False, progress=True)
    assert "100%" in capsys.readouterr().err
    assert "Reusing 1 finished cell" in npg("sweep", "small.yaml", "--out", "o", "--no-plots")[2]
    xr.testing.assert_equal(npg_jax.simulate("small.yaml", out="o", plots=False), results)
    assert capsys.readouterr() == ("", "")
    with pytest.raises(InputError, match="seed was 0"):
        npg_jax.simulate("small.yaml", out="o", seed=1)

    stored = (
        pd.read_csv("o/ranking.csv").query("metric == 'follower_regret'").reset_index(drop=True)
    )
    pd.testing.assert_frame_equal(
        npg_jax.rank(results, "follower_regret"), stored, check_dtype=False
    )
    printed = pd.read_csv(io.StringIO(npg("trace", "small.yaml", "--trial", 3)[1]))
    pd.testing.assert_frame_equal(npg_jax.trace("small.yaml", trial=3), printed, check_dtype=False)


@pytest.mark.slow
def test_python_writes_the_files_that_the_commands_do(npg):
    def files(folder):
        return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*")}

    shutil.copytree(ROOT / "tests/fixtures/format-1", "command")
    table = ROOT / "examples/synthetic_sales.csv"
    npg("plot", "command")
    npg("trace", write_small(), "--plot", "--out", "command")
    npg("fit", table, "--price", "price", "--quantity", "sold", "--out", "command")
    Path("command/results.nc").unlink()

    assert npg_jax.write_report(STORED, "python") == Path("python/report.html")
    npg_jax.trace("small.yaml", out="python")
    npg_jax.fit(table, price="price", quantity="sold", out="python")
    assert {"report.html", "fig7.pdf", "fit.png"} < files("python").keys()
    assert files("python") == files("command")


@pytest.mark.parametrize(
    "selection", [{"policy": ["unequal"]}, {"sigma": 3.2}, {"round": 20}, {"statistic": ["mean"]}]
)
def test_a_report_of_a_selection_is_refused(selection, tmp_path):
    with pytest.raises(InputError, match="whole sweep"):
        npg_jax.write_report(STORED.sel(selection), tmp_path)


def test_a_dry_run_counts_the_papers_job():
    assert npg_jax.dry_run("paper")[:3] == (8, 2, 160_000_000)


@pytest.mark.parametrize(
    ("selection", "lines", "points"),
    [
        ({}, 4, 20),
        ({"policy": "unequal", "scenario": "café", "sigma": 3.2}, 1, 20),
        ({"statistic": "median", "round": slice(5, 10), "policy": ["unequal"]}, 2, 6),
        ({"round": 20}, 2, 2),
        ({"round": 20, "sigma": 3.2}, 1, 2),
    ],
)
@pytest.mark.parametrize("log", [False, True])
def test_any_selection_is_drawn(selection, lines, points, log):
    before, chosen = dict(dict.items(mpl.rcParams)), STORED.sel(selection)
    for figure in (npg_jax.plot(chosen, "retail_price", log), npg_jax.plot(chosen["retail_price"])):
        drawn = np.array([line.get_ydata() for line in figure.axes[0].lines])
        assert drawn.shape == (lines, points)
        assert np.isin(drawn, chosen["retail_price"]).all()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert dict(dict.items(mpl.rcParams)) == before


def test_it_draws_on_the_users_axes_and_ranks_a_selection():
    figure = Figure()
    assert npg_jax.plot(STORED, log=True, ax=figure.subplots(1, 2)[1]) is figure
    assert [len(axes.lines) for axes in figure.axes] == [0, 4]
    assert npg_jax.rank(STORED.sel(scenario="café", sigma=3.2))["sigma"].tolist() == [3.2, 3.2]
    with pytest.raises(InputError, match="Did you mean 'order'"):
        npg_jax.plot(STORED, "ordr")


@pytest.mark.slow
def test_exponents_of_known_leaders():
    def step(params, state, view):
        return state, 4.580698 + jnp.maximum(view.turn, 1).astype(float) ** -params.fade

    leader = npg_jax.Leader(lambda params: (), step, {"fade": 0.0})
    results = npg_jax.simulate(
        trials=16,
        horizon=20_000,
        policies=[{"name": "mine", "leader": leader}, "oracle"],
        scenarios=scenarios({"a": PAPER["fig8a"]}),
        grid={"fade": [0, 0.25]},
        metrics=["leader_regret"],
    )
    with pytest.warns(UserWarning, match="does not grow steadily for oracle"):
        found = npg_jax.exponents(results, "leader_regret").dropna()
    assert found["exponent"].tolist() == pytest.approx([1, 0.5], abs=0.03)
    assert (found["ci_low"] <= found["exponent"]).all()
    assert (found["ci_high"] < found["exponent"] + 0.03).all()
    rows = [line.split("|")[3:7] for line in npg_jax.table(results).splitlines()[2:4]]
    assert [[cell.strip() for cell in (row[0], row[1], row[3])] for row in rows] == [
        ["oracle", "", "reference"],
        ["mine", "1", "best"],
    ]
    assert rows[0][2].strip() == "0"


def test_tables_keep_names_as_text(npg):
    named = STORED.assign_coords(policy=NAMES)
    assert set(pd.read_csv(io.StringIO(npg_jax.table(named, format="csv")))["policy"]) == set(NAMES)
    assert r"\<\|\>\*" in npg_jax.table(named, format="markdown")
    assert r"\toprule" in npg("table", ROOT / "tests/fixtures/format-1")[1]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(tmp_path):
    table = npg_jax.table(STORED.assign_coords(policy=NAMES, scenario=["[é]"]), format="latex")
    preamble = "\\documentclass{article}\\usepackage{booktabs}\\begin{document}"
    Path(tmp_path, "t.tex").write_text(f"{preamble}\n{table}\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    if shutil.which("pdftotext"):
        text = subprocess.check_output(["pdftotext", tmp_path / "t.pdf", "-"], text=True)
        assert "± standard error" in text


def test_each_column_says_what_its_error_is(npg):
    error, interval = "± standard error", "± 95% interval"
    scale = xr.DataArray([1, 2], {"policy": STORED["policy"]})  # The stored policies tie.
    apart = STORED.assign({x: STORED[x] * scale for x in ("leader_regret", "final_leader_regret")})
    lines = [x for x in npg_jax.table(apart, format="latex").splitlines() if x[0] != "%"]
    plain = lines[3].replace(r"$\pm$", "±").replace(r"\%", "%").replace(r"{\footnotesize ", "")
    errors = [x.strip(" }\\") for x in plain.split("&")]
    assert dict(zip(lines[2].strip(" \\").split(" & "), errors, strict=True)) == {
        **dict.fromkeys(["scenario", "sigma", "policy", "rank"], ""),
        **dict.fromkeys(["leader regret", "realized", "follower regret"], error),
        "behind best": interval,
    }
    header = npg_jax.table(apart).splitlines()[0]
    assert f"| leader regret {error} | behind best {interval} | realized {error} |" in header
    _, table, message = npg("table", ROOT / "tests/fixtures/format-1", "--format", "csv")
    assert table.startswith("scenario,sigma,policy,rank,leader regret,leader regret ±,behind best")
    assert "`behind best ±` is half of a 95% interval" in message


def with_metric(name):
    """The stored results, as if the order had also been recorded as a user's metric."""
    contents = json.dumps({"has_trials": True, "extra_metrics": {name: "digest"}})
    return STORED.assign({name: STORED["order"]}).assign_attrs(contents=contents)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["final_stock", "grouped_x", "failure_rate", "cell_keys"])
@pytest.mark.parametrize(
    "selection",
    [{}, {"round": 20}, {"statistic": "mean"}, {"round": 20, "statistic": "q25", "sigma": 1.0}],
)
def test_a_metric_is_drawn_whatever_its_name(name, selection):
    def drawn(*arguments):
        axes = npg_jax.plot(*arguments).axes[0]
        return [line.get_xydata().tolist() for line in axes.lines], len(axes.collections)

    chosen = with_metric(name).sel(selection)
    assert drawn(chosen, name) == drawn(chosen[name]) == drawn(chosen, "order")


@pytest.mark.parametrize("name", ["final_stock", "grouped_x", "failure_rate", "cell_keys"])
def test_a_metrics_name_changes_no_table_or_exponent(name):
    last = with_metric(name).sel(round=20)
    pd.testing.assert_frame_equal(npg_jax.rank(last), npg_jax.rank(STORED))
    assert npg_jax.table(last) == npg_jax.table(STORED)
    curves = STORED[["order", "cell_key"]].reindex(round=np.arange(1, 1001))
    root = xr.zeros_like(curves["order"]) + np.sqrt(curves["round"])
    chosen = curves.assign({name: root}).sel(statistic="mean", policy="lnpg")
    for found in (npg_jax.exponents(chosen, name), npg_jax.exponents(chosen[name])):
        assert found["exponent"].tolist() == pytest.approx([0.5, 0.5], abs=0.01)


@pytest.mark.filterwarnings("ignore:grid.cost sweeps your leader")
def test_every_stored_variable_is_a_metric_or_is_refused_as_one():
    results = npg_jax.simulate(ROOT / "tests/released/folder.yaml", save_trials=True, trials=8)
    last = results.isel(round=-1)
    others = [name for name in results.data_vars if "round" not in results[name].dims]
    assert {"lost_share", "final_leader_regret"} < {*others}
    for name in others:
        with pytest.raises(InputError, match="no metric"):
            npg_jax.plot(last, name)
        with pytest.raises(InputError, match="has no rounds"):
            npg_jax.plot(last[name])


@pytest.mark.parametrize(
    ("function", "chosen", "message"),
    [
        (npg_jax.rank, STORED["leader_regret"], "needs the whole dataset"),
        (npg_jax.table, STORED[["leader_regret"]], "needs the whole dataset"),
        (npg_jax.rank, STORED.sel(trial=slice(4)), "Do not select trials"),
        (npg_jax.table, STORED.sel(trial=0), "Do not select trials"),
        (npg_jax.rank, STORED.sel(statistic="mean", drop=True), "Do not select a statistic"),
        (npg_jax.plot, STORED.sel(round=slice(90, 99)), "has no round"),
        (npg_jax.exponents, STORED.sel(statistic="median").reindex(round=range(1, 200)), "means"),
    ],
)
def test_a_selection_that_lacks_something_says_what(function, chosen, message):
    with pytest.raises(InputError, match=message):
        function(chosen)


@pytest.mark.parametrize("suffix", ["pdf", "eps", "ps"])
def test_a_saved_figure_has_no_type_3_font(suffix):
    before, figure = dict(dict.items(mpl.rcParams)), npg_jax.plot(STORED, log=True)
    figure.savefig(file := io.BytesIO(), format=suffix)
    bad, good = (b"/Type3", b"/FontFile2") if suffix == "pdf" else (b"/FontType 3", b"/FontType 42")
    assert (bad in file.getvalue(), good in file.getvalue()) == (False, True)
    assert dict(dict.items(mpl.rcParams)) == before


def test_a_band_does_not_hide_its_line_in_postscript(tmp_path):
    figure = npg_jax.plot(STORED.sel(sigma=1.0, policy="lnpg"))
    before = figure.axes[0].collections[0].get_facecolor().tolist()
    figure.savefig(tmp_path / "f.eps")
    assert "0.85 0.917 0.955 setrgbcolor" in (tmp_path / "f.eps").read_text()  # 15% of the blue.
    assert figure.axes[0].collections[0].get_facecolor().tolist() == before


def test_a_page_of_a_longer_pdf_has_no_type_3_font():
    figure = npg_jax.plot(STORED, log=True)
    with PdfPages(file := io.BytesIO()) as pages:
        pages.savefig(figure)
    assert b"/Type3" not in file.getvalue()
    figure.savefig(alone := io.BytesIO(), format="pdf")
    assert b"/FontFile2" in alone.getvalue()  # Its letters are text again.


@pytest.mark.parametrize(
    ("selection", "keys"),
    [
        ({}, ["lnpg", "unequal", "middle 50% of trials"]),
        ({"statistic": ["mean", "stderr"]}, ["lnpg", "unequal"]),
        ({"round": 20}, ["mean", "95% interval of the mean"]),
        ({"round": 20, "statistic": "median"}, ["median"]),
    ],
)
def test_the_legend_names_the_band_or_the_bars(selection, keys):
    for ax in (None, Figure().subplots()):
        legend = npg_jax.plot(STORED.sel(sigma=1.0, **selection), ax=ax).axes[0].get_legend()
        assert [text.get_text() for text in legend.get_texts()] == keys

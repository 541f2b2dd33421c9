import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import npg_jax
from npg_jax.cli import runner
from npg_jax.engine import devices
from npg_jax.store.earlier_releases import METRICS, REGRETS
from tests.expected import EQUILIBRIA
from tests.helpers import SMALL, write_small


def test_a_sweep_writes_what_it_promises(npg):
    status, table, messages = npg("sweep", write_small(), "--out", "o")
    assert status == 0
    assert "remaining on 2 CPU cores" in messages
    files = {"results.nc", "summary.csv", "ranking.csv", "a.png", "a.pdf", "report.html", ".npg"}
    assert {path.name for path in Path("o").iterdir()} == files
    results, summary = xr.load_dataset("o/results.nc"), pd.read_csv("o/summary.csv")
    assert results.attrs["format_version"] == 1
    assert json.loads(results.attrs["config"])["grid_points"] == 5001
    assert "jax" in json.loads(results.attrs["versions"])
    assert ",".join(summary) == "scenario,policy,metric,mean,stderr,q25,median,q75"
    assert summary["metric"].tolist() == list(METRICS)
    final = results["leader_regret"].values[0, 0, :, -1]
    assert (summary.iloc[0, 3:].to_numpy(np.float32) == final).all()
    assert f"{final[0]:.2f}" in table

    drawn = Path("o/a.png").read_bytes()
    Path("o/a.png").unlink()
    assert npg("plot", "o")[0] == 0
    assert Path("o/a.png").read_bytes() == drawn


@pytest.mark.slow
@pytest.mark.parametrize(("policy", "precision"), [("ucb", "float32"), ("lnpg", "float64")])
def test_a_trace_is_that_very_trial(npg, policy, precision):
    changes = [f"policies={policy}", f"precision={precision}", "save_trials=yes", "horizon=1100"]
    config = [write_small(), *(word for change in changes for word in ("--set", change))]
    npg("sweep", *config, "--out", "o", "--no-plots")
    _, text, _ = npg("trace", *config, "--scenario", "a", "--policy", policy.upper(), "--trial", 41)
    assert text.startswith("round,wholesale_price,retail_price,order,demand,theta0_hat,")
    rounds = pd.read_csv(io.StringIO(text), dtype=str)
    assert rounds["round"].astype(int).tolist() == list(range(1, 1101))
    for regret in REGRETS:
        swept = npg_jax.load_results("o")[f"final_{regret}"].values[0, 0, 41]
        # float32 agrees exactly. With AVX-512, JAX 0.12 may round float64's last bit either way.
        traced = np.dtype(precision).type(rounds[regret].iloc[-1])
        assert traced == pytest.approx(swept, rel=1e-15, abs=0)


@pytest.mark.slow
def test_a_trace_names_only_the_figures_that_it_drew(npg):
    Path("fixed.yaml").write_text(SMALL.replace("kappa: 1", "kappa: 1, fixed_price: 7"))
    assert "Wrote trial, fig4 to o" in npg("trace", "fixed.yaml", "--plot", "--out", "o")[2]
    assert {path.stem for path in Path("o").glob("*.p*")} == {"trial", "fig4"}


def test_equilibrium(npg):
    flags = ["equilibrium", "--theta0", 73, "--theta1", 7, "--sigma", 3.2]
    solved = json.loads(npg(*flags, "--json")[1])
    assert " ".join(solved["exact"]) == (
        "wholesale_price retail_price order leader_profit follower_profit"
    )
    assert tuple(solved["exact"].values()) == pytest.approx(EQUILIBRIA["fig8a", "exact"], rel=1e-5)
    assert "89.6468" in npg(*flags)[1]


def test_a_dry_run_counts_the_trials_that_the_folder_holds(npg):
    command = ["sweep", write_small(), "--no-plots", "--set", "quantile_trials=0"]
    assert "stored" not in npg(*command, "--dry-run")[1]
    assert npg(*command)[0] == 0
    files = {path: path.read_bytes() for path in Path("results").rglob("*.*") if path.is_file()}
    assert "saves playing 64 trials in all, which leaves 0 rounds" in npg(*command, "--dry-run")[1]
    assert "which leaves 2,160 rounds" in npg(*command, "--dry-run", "--set", "trials=100")[1]
    keys = {"out": "results/small", "trials": 100}
    assert npg_jax.dry_run("small.yaml", **keys, quantile_trials=0).trial_rounds == 36 * 60
    assert npg_jax.dry_run("small.yaml", **keys).trial_rounds == 100 * 60  # For the quartiles.
    other = [*command, "--dry-run", "--set", "seed=1"]
    assert "stored" not in npg(*other)[1]
    assert "The sweep would be refused" in npg(*other, "--out", "results/small")[2]
    assert files == {path: path.read_bytes() for path in files}


def test_a_dry_run_counts_and_writes_nothing(npg):
    status, text, _ = npg("sweep", "kappa_sigma", "--dry-run")
    assert status == 0
    assert [line.split()[0] for line in text.splitlines()] == [
        *("cells", "rounds", "kernels", "memory", "disk")
    ]
    assert "176" in text
    assert "88,000,000" in text
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (
            "sweep papr",
            "There is no file papr. Check the path, or name a preset. Did you mean 'paper'",
        ),
        ("sweep .", "Cannot read"),
        ("sweep small.yaml --out small.yaml/x", "Cannot write in small.yaml/x"),
        ("sweep small.yaml --device gpu", "JAX finds no GPU"),
        ("sweep small.yaml --device tpu", "Choose from auto, cpu, gpu"),
        ("sweep small.yaml --process-id 0", "Give all of --coordinator"),
        ("sweep paper --set trials=4e9 --set save_trials=true", "Switch save_trials off"),
        ("sweep small.yaml --set grid.sigma=2,4", "write brackets, as in [2, 4]."),
        ("sweep small.yaml --set grid.follower=riskless,exact", "as in [riskless, exact]."),
        ("sweep small.yaml --set policies=lnpg,cvp", "write brackets, as in [lnpg, cvp]."),
        ("sweep small.yaml --set metrics=order;coverage", "as in [order, coverage]."),
        ("equilibrium --theta0 9 --theta1 1 --sigma 1 --buyback 8", "It is a share, such as 0.08"),
        ("sweep small.yaml --set scenarios.a.revenue_share=40%", "It is a share"),
        ("plot nowhere", "Give the folder of a finished"),
        ("trace paper --policy lnpg", "Give --scenario"),
        ("trace small.yaml --policy lngp", "Did you mean 'lnpg'"),
        ("trace small.yaml --trial 64", "--trial must be from 0 to 63"),
        ("trace kappa_sigma", "kappa is swept"),
        ("equilibrium --theta0 9 --theta1 0 --sigma 1", "theta1: must be from"),
        ("equilibrium --theta0 9 --theta1 1 --sigma nan", "sigma: must be a finite number"),
        ("equilibrium --theta0 -9 --theta1 1 --sigma 1", "theta0: is demand at price zero"),
        ("equilibrium --theta0 73 --theta1 1 --sigma 1 --demand exponential", "is a logarithm"),
        ("equilibrium --theta0 9 --theta1 1 --sigma 1 --demand logit", "midpoint: is missing"),
        ("equilibrium --theta0 9 --theta1 1 --sigma 1 --midpoint 3", "midpoint: is no key of this"),
    ],
)
def test_bad_input_is_a_short_message_and_status_2(npg, command, message):
    write_small()
    status, output, errors = npg(*command.split())
    assert (status, output) == (2, "")
    assert message in errors
    assert len(errors.splitlines()) == 1


def test_an_nvidia_card_that_jax_cannot_use_gets_a_hint(npg, monkeypatch):
    for module in (devices, runner):
        monkeypatch.setattr(module, "has_nvidia_card", lambda: True)
    for flags, status in ((["--dry-run"], 0), (["--device", "gpu"], 2)):
        found = npg("sweep", write_small(), *flags)
        assert found[0] == status
        assert "cuda extra" in found[2]


def test_exponential_demand_has_a_markup_and_no_choke_price(npg):
    _, table, _ = npg(
        *[
            "equilibrium",
            "--theta0",
            "4",
            "--theta1",
            "0.5",
            "--sigma",
            "1",
            "--demand",
            "exponential",
        ]
    )
    sweep = ["sweep", "exponential", "--dry-run", "--set=policies=[{name: lnpg, opening: none}]"]
    _, _, warnings = npg(*sweep, "--set=scenarios.0.kappa=9")
    _, _, refusal = npg(*sweep, "--set=scenarios.0.theta1=0.01")
    assert "(markup 2.00000)" in table
    assert "the believed markup" in warnings
    assert "With no opening" in warnings
    assert "the markup 1/theta1 is 100" in refusal
    assert "choke" not in table + warnings + refusal

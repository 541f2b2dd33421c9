import importlib
import re
from functools import partial

import jax
import numpy as np
import pytest
import xarray as xr

import experiments.coverage.__main__ as coverage
import experiments.drift.__main__ as drift
import experiments.feigning.__main__ as feigning
import experiments.oful.__main__ as oful
import experiments.reinforce.__main__ as reinforce
import experiments.table1.__main__ as table1
import experiments.tournament.__main__ as tournament
import experiments.tune.__main__ as tune
import npg_jax
from experiments.benchmark import parts, timing
from experiments.claims import statements
from experiments.claims.__main__ import claims
from experiments.collusion import __main__ as collusion
from experiments.contracts import menu
from npg_jax.engine.compiling import UNOPTIMISED, known_options
from npg_jax.run.stopping import FIRST_LOOK, looks
from tests.experiments.commands import output_of
from tests.helpers import ROOT, SMALL_BLOCKS


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize(
    ("module", "policy", "trials"),
    [
        ("with_numpy", "lnpg", 2000),
        ("with_numba", "lnpg", 2000),
        ("with_plain_jax", "lnpg", 24),
        ("with_mabwiser", "ucb", 16),
    ],
)
def test_baselines_play_the_engines_game(module, policy, trials):
    regrets = importlib.import_module(f"experiments.benchmark.baselines.{module}").play(trials, 150)
    found = timing.Timing(0, 0, 0, [(r.mean(), r.std() / trials**0.5) for r in regrets])
    keys = {"trials": 1024, "horizon": 150, "policies": [policy]} | SMALL_BLOCKS
    assert parts.agree(timing.engine(keys, 1), found)
    assert not parts.agree(timing.engine(keys | {"horizon": 30}, 1), found)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
def test_the_engine_that_keeps_only_final_regrets_has_the_same_ones():
    whole = timing.engine({"trials": 64, "horizon": 60}, 1)
    final = timing.final_regrets("lnpg", "cpu", 1, trials=64, horizon=60)
    assert np.allclose(final[-1], whole[-1], rtol=1e-3)


@pytest.mark.parametrize(("exponent", "holds"), [(0.5, True), (0.8, False)])
def test_growth_is_seen_through_a_one_off_cost(exponent, holds):
    rounds = np.array([10**3, 10**4, 10**5])
    regret = 1e4 + rounds**exponent * np.ones((3, 1, 1, 1))
    coordinates = {"run": range(3), "scenario": ["a"], "statistic": ["mean"], "round": rounds}
    curves = xr.Dataset({"leader_regret": xr.DataArray(regret, coordinates)})
    (found,) = statements.leader_growth(statements.Measurements(curves, None, []))
    assert (found.value, found.holds) == (pytest.approx(exponent), holds)


@pytest.mark.slow
def test_the_claims_run_and_tell_true_from_false(tmp_path, capsys):
    claims(trials=64, horizon=10_000, out=tmp_path)
    sections = capsys.readouterr().out.split("\n\nTheorem ")
    assert (tmp_path / "claims.png").is_file()
    assert "fails" not in sections[0]
    assert sections[1].partition("Lemma 3.1")[2].count("fails") == 4


@pytest.mark.slow
def test_the_oful_experiment_reports_coverage_and_loss(capsys):
    oful.oful(count=3, trials=64)
    rows = {
        line[:22].strip(): re.findall(r"[\d.]+(?=%)", line)
        for line in capsys.readouterr().out.splitlines()
    }
    coverage, loss = (
        np.array(rows[name], float) for name in ("coverage, last round", "loss, 9,000 to 10,000")
    )
    assert len(coverage) == len(loss) == 7
    assert coverage.min() > 90
    assert 0 < loss.min() < loss.max() < 10


@pytest.mark.slow
def test_tune_reaches_the_grids_best(capsys):
    tune.tune(trials=300, horizon=100, steps=50)
    start, tuned, _ = map(
        float, re.findall(r"(?m)\d  +([\d.]+)(?: ±.*)? *$", capsys.readouterr().out)
    )
    assert tuned < start / 1.5


@pytest.mark.slow
def test_reinforce_beats_ucb_where_it_was_trained(capsys):
    reinforce.reinforce(updates=60)
    agent, lnpg, ucb = map(float, re.findall(r"([\d.]+) ±", capsys.readouterr().out)[:3])
    assert ucb < 0.95 * lnpg < agent


@pytest.mark.slow
def test_learning_costs_the_chain_efficiency_and_revenue_sharing_restores_it():
    keys = {"trials": 512, "horizon": 1000, "warmup": 0, "policies": ["lnpg"]}
    grid = {"revenue_share": np.arange(10) / 10}
    results = npg_jax.simulate(ROOT / "experiments/contracts/study.yaml", grid=grid, **keys)
    early, late = (
        100 * results["efficiency"].sel(statistic="mean", round=[100, 1000]).values.squeeze().T
    )
    solved = (
        npg_jax.equilibrium(40, 5, 5.8, cost=1, revenue_share=x) for x in grid["revenue_share"]
    )
    known = 100 * np.array([x["channel_efficiency"]["riskless"] for x in solved])
    assert (early < late).all()
    assert late == pytest.approx(known - 1, abs=1)
    assert (np.diff(early) > 0).all()


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_explore_then_commit_grows_as_cesa_bianchi_and_others_prove():
    horizons = [500, 1000, 2000, 4000, 8000]
    _, regrets = table1.regrets("fixed_price", horizons, trials=16)
    found = [table1.exponent(horizons, regret)[0] for regret in regrets]
    assert found == pytest.approx([1 / 2, 2 / 3, 0], abs=0.06)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_a_long_delay_ends_the_gain_from_feigning_and_costs_the_supplier():
    grid = {"delay": [1, 1000], "patience": [0, 100], "reserve": [0.3]}
    gain, loss = feigning.measure(grid, trials=8)
    quick, slow = gain.sel(discount="0.99").transpose("delay", ...).values
    assert (quick > 10).all()
    assert (slow == 0).all()
    assert (loss.diff("delay") > 0.5).all()


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
@pytest.mark.filterwarnings("ignore:Trials were lost", "ignore:The retailer beat his benchmark")
def test_the_drift_command_prints_three_tables_and_draws_its_figure(tmp_path, capsys, monkeypatch):
    # Changes of size zero give the cycle and the walk one kernel.
    (cycle,), (walk,) = drift.CHANGES["Cycle"], drift.CHANGES["Walk"]
    monkeypatch.setitem(drift.CHANGES, "Cycle", [cycle, walk | {"theta0": 0}])
    monkeypatch.setitem(drift.CHANGES, "Walk", [cycle | {"theta0": 0}, walk])
    quick = {"static_argnums": 1, "compiler_options": known_options(UNOPTIMISED)}
    monkeypatch.setattr(drift, "_losses", jax.jit(drift._losses.__wrapped__, **quick))
    drift.drift(count=1, trials=2, out=tmp_path)
    output = capsys.readouterr().out
    assert "nan" not in output.replace("%", " ").split()
    rows = [line for line in output.splitlines() if "θ0 × 0.7" in line]
    assert len(rows) == 4 + 2 + 1  # The paper's markets, the times to recover, the random markets.
    assert re.search(r"never +\d+ ", rows[4])  # LNPG does not recover in fig8a, and track does.
    assert (tmp_path / "drift.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_drift_command_compares_in_markets_that_stand_still():
    output = output_of("drift", "--still", "--count", 1, "--trials", 2)
    _, *ratios = map(float, re.findall(r"\d\.\d\d", output.partition("leader, 10⁵")[2])[:5])
    assert 0 < min(ratios) <= max(ratios) < 1
    assert "of 1 random markets meet all five" in output


@pytest.mark.slow
def test_the_tournament_prints_a_ranking_for_each_player(tmp_path, capsys, monkeypatch):
    small = {"policies": ["lnpg"], "trials": 1000, "horizon": 200, "plots": False}
    monkeypatch.setattr(npg_jax, "simulate", partial(npg_jax.simulate, **small))
    tournament.tournament(out=tmp_path)
    headings = re.findall(r"rank \(lowest (\w+) regret first\)", capsys.readouterr().out)
    assert headings == ["leader", "follower"]


def test_a_first_look_that_is_too_early_misses_rare_lost_trials():
    random = np.random.default_rng(0)
    regrets = random.gamma(25, 1, 100_000) + 200 * (random.random(100_000) < 0.015)
    usual, early = (
        coverage.coverage(regrets, 0.04, looks(64_000, 0.04, first), sweeps=1000).share
        for first in (FIRST_LOOK, 125)
    )
    assert early < 0.9 < 0.93 < usual < 0.97


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_a_retailer_who_buys_ahead_ruins_a_supplier_who_eliminates_prices():
    plain, ahead = {"name": "elimination"}, {"label": "ahead", "follower": "buy_ahead.py:follower"}
    results = npg_jax.simulate(
        ROOT / "experiments/stock/study.yaml",
        policies=[plain, {"name": "x", "base": "elimination", **ahead}],
        **{"grid": {"carryover": 1}, "trials": 16, "horizon": 2000},
    )
    before, after = results["leader_profit"].sel(statistic="mean", round=2000).values.ravel()
    assert after < 0.5 * before


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_no_fixed_contract_earns_the_oracle_more_than_the_menu(tmp_path, capsys):
    menu.what_it_earns(32, tmp_path)
    rows = re.findall(r"^(0\S*) +(\S+) ±", capsys.readouterr().out, re.MULTILINE)
    assert len(rows) == 5
    assert all(float(gain) > 0 for _, gain in rows)


def test_the_study_of_collusion_tells_cycles_apart():
    pairs = np.array([[7] * 12, [7, -3] * 6, [7, 7, -3] * 4, [1, 2, 1, 3] * 3])
    sums = {"plain": pairs, "squared": pairs**2, "alternating": pairs * (-1) ** np.arange(12)}
    finals = xr.Dataset({f"final_{name}": ("trial", x.sum(1)) for name, x in sums.items()})
    assert collusion._cycles(finals) == [0.25, 0.25, 0.5]


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_price_noise_breaks_the_accidental_cartel_and_helps_the_supplier(tmp_path, capsys):
    collusion.collusion(["experimenting"], trials=16, out=tmp_path)
    rows = [x.split() for x in capsys.readouterr().out.splitlines() if x.startswith("ignore")]
    gains, profits = ([float(row[column]) for row in rows[:4]] for column in (8, 11))
    assert (gains[0], gains[-1] < 0.7, profits) == (1, True, sorted(profits))


def test_the_public_names():
    assert all(callable(getattr(npg_jax, name)) for name in npg_jax.__all__)
    assert not hasattr(npg_jax, "anything_else")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "sweep",
        "benchmark",
        "gpu",
        "claims",
        "markets",
        "oful",
        "censoring",
        "contracts",
        "coverage",
        "feigning",
        "noise",
        "stock",
        "collusion",
        "table1",
        "tournament",
        "precision",
        "tune",
        "reinforce",
    ],
)
def test_each_documented_command_starts(name):
    assert "Usage:" in output_of(name, "--help")

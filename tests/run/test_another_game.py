"""A game unlike the newsvendor's goes through the sweep, the store and the report.

In the toy game a player guesses a hidden number from noisy readings, by the mean of the readings so
far or by the last one. The expected squared errors are σ²/t and σ².
"""

from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from warnings import warn

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import npg_jax
from npg_jax.api.sweeps import Sweep
from npg_jax.config.schema import Config
from npg_jax.config.study import Cell, Study
from npg_jax.engine.devices import Devices
from npg_jax.engine.measuring import BuiltInMetric, Tally
from npg_jax.engine.rules import Rules
from npg_jax.numerics.draws import RoundId, Stream
from npg_jax.run.output import Destination
from npg_jax.run.queue import LocalRunner
from npg_jax.store.results import recorded_rounds

pytestmark = pytest.mark.usefixtures("quick_compiler", "unoptimised")
HORIZON = 300
METRICS = {
    "loss": BuiltInMetric(lambda error: error**2, True, label="Squared loss", role="main regret"),
    "hit_rate": BuiltInMetric(
        lambda error: (abs(error) < 1).astype(float),
        denominator=lambda error: 1.0,
        label="Hit rate",
        higher_is_better=True,
    ),
}
TALLY = Tally(METRICS)


@dataclass(frozen=True)
class Guessing(Rules):
    metrics = METRICS

    def games(self, values, seed):
        games = {key: np.float32([*map(itemgetter(key), values)]) for key in ("sigma", "averages")}
        return games | {"seed": np.full(len(values), seed, np.uint32)}

    def equilibrium_profit(self, games):
        return games["sigma"] ** 2

    def init(self, game, trial):
        return trial, jnp.zeros(()), TALLY.start()

    def play(self, game, state, t):
        trial, error, totals = state
        noise = RoundId((game["seed"], game["seed"]), trial, t).draws(Stream.DEMAND).normal()
        weight = jnp.where(game["averages"] > 0, 1 / t.astype(float), 1.0)
        error += weight * (game["sigma"] * noise - error)
        return (trial, error, TALLY.add(totals, error)), error

    def measure(self, game, state, played, t):
        return TALLY.values(state[2], played)

    def extra_rounds(self, values):
        return values["watched"]


class Toy(Study):
    @property
    def attributes(self):
        return {"title": "Guessing game", "summary": "A player guesses a number."}

    @property
    def resolved(self):
        names = self.coordinates
        return {key: x for key, x in vars(self.config).items() if x is not None} | {
            "scenarios": [{"name": name} for name in names["scenario"]],
            "policies": [{"name": name, "label": name} for name in names["policy"]],
        }

    def identity(self, cell):
        return [cell.values["sigma"], cell.values["averages"]]


def sweep(out, trials=1000, watched=((), ()), figures=False, notes=None, **keys):
    usual = {
        "seed": 0,
        "horizon": HORIZON,
        "warmup": 0,
        "precision": "float32",
        "save_trials": True,
    }
    config = Config(trials=trials, price_max=None, grid_points=None, **usual, **keys)
    cells = [
        Cell(name, policy, Guessing(), {"sigma": sigma, "averages": averages, "watched": rounds})
        for name, sigma in {"calm": 1, "noisy": 3}.items()
        for policy, averages, rounds in zip(["last", "mean"], [0, 1], watched, strict=True)
    ]
    study, devices = Toy(config, {}, METRICS, cells, []), Devices.find("cpu")
    note = (notes if notes is not None else []).append
    playing = Sweep(study, devices, LocalRunner(study, devices), note=note)
    return playing.stored(Destination(Path(out), False, figures), warn, None)[0]


def test_it_is_swept_stored_ranked_and_drawn(tmp_path, npg):
    results = sweep(tmp_path, figures=True)
    xr.testing.assert_identical(npg_jax.load_results(tmp_path), results)
    mean, stderr = results["loss"].sel(round=HORIZON, statistic=["mean", "stderr"]).values.T
    expected = np.outer([HORIZON, sum(1 / t for t in range(1, HORIZON + 1))], [1, 9])
    assert (abs(mean - expected) < 4 * stderr).all()
    hit_rate = results["hit_rate"].sel(scenario="calm", policy="last", statistic="mean")
    assert float(hit_rate[-1]) == pytest.approx(0.6827, abs=0.004)

    for metric in METRICS:
        assert npg_jax.rank(results, metric)["policy"].tolist() == ["mean", "last"] * 2
    table = npg("table", tmp_path, "--metric=hit_rate", "--format=markdown")[1]
    assert "rank (highest hit rate first)" in table
    assert npg_jax.plot(results, "hit_rate").axes[0].get_ylabel() == "Hit rate"
    assert {"calm.png", "noisy-trials.pdf"} < {path.name for path in tmp_path.iterdir()}
    page = (tmp_path / "report.html").read_text()
    assert "mean has the lowest squared loss everywhere" in page
    assert not any(word in page for word in ("Newsvendor", "supplier", "retailer", "leader"))


def test_it_goes_on_from_stored_trials_to_a_tolerance(tmp_path):
    sweep(tmp_path, quantile_trials=0)
    results = sweep(tmp_path, trials=64_000, tolerance=0.02, quantile_trials=0)
    (trials,) = np.unique(results["trials_played"])
    mean, stderr = results["loss"].isel(round=-1).values.reshape(-1, 2).T
    assert 1000 < trials < 64_000
    assert 0.02 / np.sqrt(2) < max(1.96 * stderr / mean) <= 0.02


def test_the_results_keep_the_union_of_the_rounds_that_cells_ask_for(tmp_path):
    usual, notes = recorded_rounds(HORIZON).tolist(), []
    plain = sweep(tmp_path / "plain")
    results = sweep(tmp_path, watched=([101, 103], [103, 299, 2, HORIZON + 1]))
    assert results["round"].values.tolist() == sorted([*usual, 101, 103, 299])
    assert results.sel(round=usual).equals(plain)
    assert (results["loss"].sel(statistic="mean").diff("round") > 0).all()

    again = sweep(tmp_path, watched=([101, 103, 299], []), notes=notes)
    assert (again.equals(results), notes[0].startswith("Reusing 4 finished cells")) == (True, True)
    with pytest.raises(npg_jax.InputError, match="holds results that this run would replace"):
        sweep(tmp_path, watched=([101], []))
    assert 105 in sweep(tmp_path, watched=([101, 103, 299], [105]))["round"]

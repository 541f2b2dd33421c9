"""The results of a study as one xarray dataset: the step from statistics to the store.

The dataset also carries what a report needs without the user's code: the config, the equilibria of
the user's own markets, and warnings about what the sweep has found.
"""

import json
import platform
from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib import metadata

import jax
import numpy as np
import xarray as xr

from npg_jax import __version__
from npg_jax.config.study import Cell, Study
from npg_jax.engine.game import seed_words
from npg_jax.errors import listing
from npg_jax.market.equilibrium import solve
from npg_jax.market.features import level_range
from npg_jax.market.moving import prior_share
from npg_jax.market.scenario import Scenario
from npg_jax.run.jobs import recorded_rounds
from npg_jax.run.statistics import rankable_among
from npg_jax.run.stopping import half_width, is_precise
from npg_jax.store.names import STATISTICS, TRIAL_MARKETS, TRIALS_PLAYED
from npg_jax.store.results import (
    FORMAT_VERSION,
    GROUPS,
    LOST_SHARE_LIMIT,
    ROUNDING_SHARE,
    cell_names,
    evenly_sampled,
    failed,
)

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "xarray")
_SHORTEST_JUDGED = 500  # Rounds. Before that a sound learner may still be exploring.
_MOST_ABOVE_CHOKE = 0.005  # A larger share of rounds above the choke price is warned of.


def make_dataset(
    study: Study,
    arrays: Mapping[str, np.ndarray],
    trials: np.ndarray,
    failures: np.ndarray,
    provenance: Mapping[str, str],
) -> xr.Dataset:
    """Label a study's statistics, and return them as its results.

    Args:
        study: The study that was played.
        arrays: Each of the variables in `variable_sizes`, with the cell as its first axis.
        trials: The number of trials in each cell.
        failures: The reason why each cell failed, or an empty string.
        provenance: Further attributes, such as the command.
    """
    coordinates = study.coordinates
    shape, most = tuple(map(len, coordinates.values())), int(trials.max())
    variables = {
        name: ([*coordinates, *sizes], arrays[name].reshape(*shape, *sizes.values()))
        for name, sizes in variable_sizes(study, most).items()
    }
    keys = [study.keys_at(count)[row] for row, count in enumerate(trials.tolist())]
    variables["cell_key"] = (list(coordinates), np.reshape(keys, shape))
    if study.config.tolerance:
        variables[TRIALS_PLAYED] = (list(coordinates), trials.reshape(shape))
    if stores_markets(study):
        for name, values in _trial_markets(study, trials).items():
            variables[name] = ([*coordinates, "trial"], values.reshape(*shape, most))
    if failures.any():
        variables["failure"] = (list(coordinates), failures.astype(str).reshape(shape))
    rounds = recorded_rounds(study.config.horizon)
    versions = {"npg-jax": __version__} | {name: metadata.version(name) for name in _LIBRARIES}
    results = xr.Dataset(
        variables,
        coords={**coordinates, "statistic": _statistics(study), "round": rounds.copy()},
        attrs={
            "format_version": FORMAT_VERSION,
            "config": json.dumps(study.resolved, ensure_ascii=False),
            "contents": study.contents.to_text(),
            "own_equilibria": json.dumps(_own_equilibria(study), ensure_ascii=False),
            "versions": json.dumps({"python": platform.python_version(), **versions}),
            "quantile_trials": study.contents.ranked(most),
            **provenance,
        },
    )
    warnings = [
        *study.warnings,
        *_ceiling_warning(study, results),
        *_spread_warning(study, results),
        *_warnings_about(study, results),
    ]
    return results.assign_attrs(warnings=json.dumps(warnings, ensure_ascii=False))


def variable_sizes(study: Study, trials: int) -> dict[str, dict[str, int]]:
    """For each numeric variable of the results, its sizes within one cell of `trials`."""
    config = study.config
    curve = {"statistic": len(_statistics(study)), "round": len(recorded_rounds(config.horizon))}
    structures = dict.fromkeys(cell.structure for cell in study.cells)
    sizes = {name: curve for structure in structures for name in structure.metric_names}
    rankable = rankable_among(study.cells[0].structure)
    sizes["equilibrium_profit"] = {}
    shares = {"leader_regret": "lost_share", "follower_regret": "above_choke_share"}
    sizes |= {share: {} for regret, share in shares.items() if regret in rankable}
    sizes |= {f"grouped_{name}": {"group": min(trials, GROUPS)} for name in rankable}
    if config.save_trials:
        sizes |= {f"final_{name}": {"trial": trials} for name in rankable}
    return sizes


def stores_markets(study: Study) -> bool:
    """Whether the results hold each trial's market."""
    return study.config.save_trials and any(cell.values.scenario.priors for cell in study.cells)


def _trial_markets(study: Study, trials: np.ndarray) -> dict[str, np.ndarray]:
    """Each trial's θ0, θ1 and σ before any drift, by (cell, trial). They follow from the seed."""
    seed = seed_words(study.config.seed)
    indices = np.arange(trials.max(), dtype=np.uint32)
    markets = {}
    for key, name in TRIAL_MARKETS.items():
        shares = np.asarray(jax.jit(prior_share, static_argnums=0)(key, seed, indices), float)
        markets[name] = np.full((len(trials), len(indices)), np.nan, study.config.precision)
        for row, count, cell in zip(markets[name], trials, study.cells, strict=True):
            scenario = cell.values.scenario
            prior = next((prior for prior in scenario.priors if prior.key == key), None)
            row[:count] = prior.quantile(shares[:count]) if prior else getattr(scenario, key)
    return markets


def _statistics(study: Study) -> list[str]:
    return list(STATISTICS if study.config.ranked_trials else STATISTICS[:2])


def _own_equilibria(study: Study) -> list[dict[str, object]]:
    """Solve the markets that need a user's code or tables, or that vary.

    Any features are at their means, and any priors at their medians. Nothing has drifted yet.
    """
    cells = {
        (cell.scenario, cell.values.scenario.demand, _at_rest(cell).market_key): cell
        for cell in study.cells
        if cell.demand_code or cell.values.scenario.features or cell.values.scenario.varies
    }
    equilibria: list[dict[str, object]] = []
    for cell in evenly_sampled(list(cells.values())):
        scenario = cell.values.scenario
        level = scenario.theta0 + level_range(scenario.features)[0]
        market = scenario.keys | {"theta0": level, "sigma_known": True, "observe": "demand"}
        solved = solve(*cell.structure.market.on_host([scenario]))
        equilibria.append({"name": cell.scenario, "market": market, "solved": solved})
    return equilibria


def _at_rest(cell: Cell) -> Scenario:
    return replace(cell.values.scenario, drift=())


def _ceiling_warning(study: Study, results: xr.Dataset) -> Iterator[str]:
    """Warn of the cells that are not within the tolerance, with the least precise first."""
    config = study.config
    if not config.tolerance:
        return
    final = results["leader_regret"].isel(round=-1).astype(float)
    mean, stderr = (final.sel(statistic=name).values.ravel() for name in ("mean", "stderr"))
    rounding = ROUNDING_SHARE * config.horizon * results["equilibrium_profit"].values.ravel()
    trials = results[TRIALS_PLAYED].values.ravel()
    is_short = ~is_precise(mean, stderr, trials, config.tolerance, rounding)
    if not is_short.any():
        return
    cells, advice = np.array(cell_names(results))[is_short], "Raise trials"
    if config.trials > 1:
        with np.errstate(divide="ignore"):
            shares = half_width(stderr[is_short], config.trials) / abs(mean[is_short])
        cells = np.array([f"{cells[i]} (±{100 * shares[i]:.3g}%)" for i in np.argsort(-shares)])
        needed = config.trials * (shares.max() / config.tolerance) ** 2
        advice += f" to about {float(f'{1.1 * needed:.2g}'):,.0f}" if needed < 1e9 else ""
    yield (
        f"The ceiling of {config.trials:,} trial{'s' * (config.trials > 1)} came before the mean "
        f"leader_regret was within ±{100 * config.tolerance:g}% in {listing(cells)}. {advice}, or "
        "loosen the tolerance."
    )


def _spread_warning(study: Study, results: xr.Dataset) -> Iterator[str]:
    """Warn of the cells that met the tolerance only because all of their trials were equal."""
    if not study.config.tolerance or study.config.trials == 1:
        return
    final = results["leader_regret"].isel(round=-1).astype(float)
    mean, stderr = (final.sel(statistic=name).values.ravel() for name in ("mean", "stderr"))
    trials = results[TRIALS_PLAYED].values.ravel()
    is_equal = stderr * np.sqrt(trials) <= ROUNDING_SHARE * abs(mean)
    is_doubtful = is_equal & ~np.array([_leaves_nothing_to_chance(study, x) for x in study.cells])
    if is_doubtful.any():
        cells = listing(np.array(cell_names(results))[is_doubtful])
        yield (
            f"Every trial had the same leader_regret in {cells}, so the tolerance says nothing "
            f"about the mean there. An event with a chance under 3 in {min(trials[is_doubtful]):,} "
            "may well have been missed. If the policy or the market has such an event, remove "
            "`tolerance` and raise `trials`."
        )


def _leaves_nothing_to_chance(study: Study, cell: Cell) -> bool:
    """Whether the supplier is known to post the same prices in every trial, or the best ones."""
    (scenario, options), policy = cell.values, cell.structure.policy
    if study.policies[cell.policy].code:
        return False
    is_told = policy.belief.traits.is_told_truth and policy.choice("opening", options) == "none"
    return is_told or not (scenario.sigma or scenario.features or scenario.varies)


def _warnings_about(study: Study, results: xr.Dataset) -> Iterator[str]:
    """Warn of lost trials, of prices above the choke price, and of cells that failed."""
    names = np.array(cell_names(results))

    drifts = np.array([bool(cell.values.scenario.drift) for cell in study.cells])

    def worst(variable: str, limit: float, among: np.ndarray | bool = True) -> str:
        """A list of the cells in which a share is above the limit, worst first."""
        shares = results[variable].values.ravel() * among if variable in results else np.zeros(0)
        order = [index for index in np.argsort(-shares) if shares[index] > limit]
        return listing(f"{names[index]} ({100 * shares[index]:.3g}%)" for index in order)

    is_judged = study.config.horizon >= _SHORTEST_JUDGED
    if is_judged and (cells := worst("lost_share", LOST_SHARE_LIMIT, among=drifts)):
        yield (
            f"Trials were lost in {cells}: at the end they cost the leader over a quarter of her "
            "profit in those rounds' own markets. The learner may not follow the drift, as the "
            "policy `track` does. If they are lost without the drift too, try `opening: careful`."
        )
    if is_judged and (cells := worst("lost_share", LOST_SHARE_LIMIT, among=~drifts)):
        yield (
            f"Trials were lost in {cells}: at the end they still cost the leader over a quarter "
            "of her profit, and they drive the means. In a noisy market try `opening: careful`, "
            "a `history`, or a lower price_max. A slow learner needs a longer horizon."
            + _censoring_advice(study.cells, results["lost_share"].values.ravel())
        )
    if cells := worst("above_choke_share", _MOST_ABOVE_CHOKE):
        yield (
            f"The retailer beat his benchmark by pricing above the choke price, where noise still "
            f"sells, in this share of rounds: {cells}. So follower_regret is too low there, and "
            "can be negative. Compare follower_reward, or try `opening: careful`."
        )
    if "lost_share" in results and (results["lost_share"].isnull() & ~failed(results)).any():
        yield "Cells from an earlier release have no lost_share. A new folder would give them one."
    if "failure" in results:
        first_cause = next(filter(None, results["failure"].values.flat))
        cells = listing(names[failed(results).values.ravel()])
        yield f"These cells failed, and have no numbers: {cells}. {first_cause}"


def _censoring_advice(cells: list[Cell], lost_shares: np.ndarray) -> str:
    """A further sentence if a lost cell ignores censoring, which no opening or horizon mends."""
    is_ignored = any(
        share > LOST_SHARE_LIMIT
        and cell.values.scenario.observe == "sales"
        and cell.structure.policy.choice("censoring", cell.values.options) == "ignore"
        for cell, share in zip(cells, lost_shares, strict=True)
    )
    advice = " None of these mends `censoring: ignore`, which sinks with time: use `tobit`."
    return advice if is_ignored else ""

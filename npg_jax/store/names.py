"""The names under which results are recorded, stored and drawn.

Every step of the flow, from checking a config to drawing a figure, takes these names from here.
"""

from typing import Any, TypeAlias

from npg_jax.market.scenario import KEYS
from npg_jax.store.earlier_releases import REGRETS

StoredConfig: TypeAlias = dict[str, Any]
"""A config as results store it, with its defaults spelt out, or one scenario or policy of it."""

STATISTICS = ("mean", "stderr", "q25", "median", "q75")
"""The statistics over trials that are stored for each metric and round."""
QUANTILE_TRIALS = 20_000
"""By default, quartiles come from this many of the first trials. Means and errors use them all."""
WITHIN_CELL = ("statistic", "round", "trial", "group")
"""The dimensions along which a variable can vary within one cell."""
DIMENSIONS = ("scenario", "policy", *WITHIN_CELL)
"""The dimensions of the results, apart from those that the config's grid adds."""
TRIALS_PLAYED = "trials_played"
"""The variable with each cell's number of trials, which results have only under a `tolerance`."""
TRIAL_MARKETS = {key: f"trial_{key}" for key in ("theta0", "theta1", "sigma")}
"""The variables with each trial's market, which results have under a prior and `save_trials`."""
PER_CELL = ("cell_key", "equilibrium_profit", "lost_share", "above_choke_share", "failure")
"""The variables of the results that have one value for each cell."""
OF_OPENING = ("opening_rounds", "opening_share")
"""Two more such variables, whose names are not reserved. Results lack one if a user's metric or
swept option has its name, or if an earlier release stored them."""
NOT_METRICS = (*PER_CELL, *(f"{kind}_{x}" for kind in ("final", "grouped") for x in REGRETS))
"""All the variables of the results that have no rounds. A user's metric cannot have these names."""
TABLE_COLUMNS = ("metric", "rank", "behind_best", "ci_low", "ci_high", "exponent")
"""The columns that rankings and exponents have beside the statistics and the swept parameters."""

ROLES = ("leader", "belief", "follower", "estimator")
"""The parts of a policy that a user can replace."""
OF_SCENARIO = "scenario."
"""The start of a grid's key that sweeps only the scenarios' key, as in `scenario.buyback`."""
FROM_PYTHON = "(given from Python)"
"""The text that a stored config has in place of a Python object."""

BELIEF_COLUMNS = (
    *("theta0_hat", "theta1_hat", "radius", "theta0_bar", "theta1_bar", "choke_price_bar"),
    *("weight", "mean_price", "spread"),
)
"""The columns of a trace that describe a belief. Only a confidence ellipse has the last three."""
TRUTH_COLUMNS = ("choke_price_true", "theta0_true", "theta1_true", "sigma_true")
"""The columns of a trace that describe each round's market, if it has a prior or a drift."""


def point_label(value: Any, digits: int = 15) -> Any:
    """Return the coordinate of one value of a grid. A mapping becomes text, as in `t(df=5)`."""
    if not isinstance(value, dict):
        return value
    texts = {key: f"{x:.{digits}g}" if isinstance(x, float) else x for key, x in value.items()}
    keys = [key if x is True else f"{key}={x}" for key, x in texts.items() if key != "kind"]
    return f"{value['kind']}({', '.join(keys)})" if keys else value["kind"]


def noise_of(scenario: StoredConfig) -> str | StoredConfig:
    """Return the noise of a stored scenario. A user's curve may have a number called `noise`."""
    return noise if isinstance(noise := scenario.get("noise"), str | dict) else "normal"


def drift_of(scenario: StoredConfig) -> list[StoredConfig]:
    """Return the changes of a stored scenario. A user's curve may have a number called `drift`."""
    return drift if isinstance(drift := scenario.get("drift"), list) else []


def scenario_grid(config: StoredConfig) -> StoredConfig:
    """Return a stored config's grid as its scenarios see it, by the plain names of their keys.

    A key that a policy has as an option goes to that policy alone, unless it has `OF_SCENARIO`.
    A policy's `kappa` is no such option, since the grid sweeps only the scenarios' κ.
    """
    taken = {key for policy in config["policies"] for key in policy} & KEYS.keys() - {"kappa"}
    grid = config.get("grid", {})
    return {key.removeprefix(OF_SCENARIO): grid[key] for key in grid if key not in taken}


def prior_keys(config: StoredConfig, scenario: StoredConfig) -> list[str]:
    """Return the keys of a stored scenario that have a prior, unless the grid replaces it."""
    swept = scenario_grid(config)
    return [
        key for key in TRIAL_MARKETS if key not in swept and isinstance(scenario.get(key), dict)
    ]


def scenario_named(config: StoredConfig, name: str) -> StoredConfig:
    """Return the stored scenario that has this name, or an empty one if none has."""
    return next((entry for entry in config["scenarios"] if entry["name"] == name), {})


def jump_rounds(config: StoredConfig, name: str) -> list[int]:
    """Return the rounds, up to the horizon, in which the named scenario's demand jumps."""
    rounds = {
        at
        for index, change in enumerate(drift_of(scenario_named(config, name)))
        if change["kind"] == "jump"
        for at in scenario_grid(config).get(f"drift.{index}.at", [change["at"]])
    }
    return sorted(at for at in rounds if at <= config["horizon"])


def has_rivals(config: StoredConfig, scenario: StoredConfig) -> bool:
    """Tell whether a stored scenario has several retailers, at any point of the grid."""
    counts = scenario_grid(config).get("retailers", [scenario.get("retailers", 1)])
    return scenario.get("demand", "linear") in ("linear", "logit") and max(counts) > 1


def deviation_rounds(config: StoredConfig, label: str) -> list[int]:
    """Return the rounds, up to the horizon, in which a policy's first retailer must deviate."""
    entry = next(entry for entry in config["policies"] if entry["label"] == label)
    rounds = config.get("grid", {}).get("deviate_at", [entry.get("deviate_at", 0)])
    return [at for at in rounds if 0 < at <= config["horizon"]]

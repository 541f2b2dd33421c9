"""What a study of this game adds to its results, once a sweep has played it.

A sweep gathers statistics without knowing the game. Here are the warnings that those statistics
call for, and the facts about the markets that a report could not work out without the user's code.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np
import xarray as xr

from npg_jax.config.noise import as_stored
from npg_jax.engine.game import seed_words
from npg_jax.errors import LOOK_FOR_NAN, listing
from npg_jax.market.features import level_range
from npg_jax.market.moving import prior_share
from npg_jax.market.scenario import Scenario
from npg_jax.store.names import ROLES
from npg_jax.store.results import LOST_SHARE_LIMIT, cell_names, evenly_sampled, failed, of_opening

if TYPE_CHECKING:
    from npg_jax.config.game_study import GameCell, GameStudy

_SHORTEST_JUDGED = 500  # Rounds. Before that a sound learner may still be exploring.
_MOST_ABOVE_CHOKE = 0.005  # A larger share of rounds above the choke price is warned of.
_MOST_OPENING = 0.1  # So is an opening that takes a larger share of the rounds that count.


def warnings(study: "GameStudy", results: xr.Dataset) -> Iterator[str]:
    """Warn of lost trials, of prices above the choke price, and of a long opening."""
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
    has_opening = of_opening(results, "opening_share") is not None
    if has_opening and (cells := worst("opening_share", _MOST_OPENING)):
        yield (
            f"The opening takes this share of the rounds that count: {cells}. Its prices are "
            "scripted, and can decide a comparison. Leave it out with `warmup`, or raise the "
            "horizon."
        )
    forced = np.array([cell.structure.forced_round for cell in study.cells])
    lengths = of_opening(results, "opening_rounds")
    is_early = (forced > 0) & (forced <= (0 if lengths is None else 2 * lengths.values.ravel()))
    if cells := listing(names[is_early].tolist()):
        yield f"The opening may overrule the deviation of {cells}. Raise `deviate_at`."
    for name in ("lost_share", "opening_rounds"):
        is_stored = name in results.data_vars and name not in study.metrics
        if is_stored and (results[name].isnull() & ~failed(results)).any():
            yield f"Cells from an earlier release have no {name}. A new folder would give them one."


def _censoring_advice(cells: Sequence["GameCell"], lost_shares: np.ndarray) -> str:
    """A further sentence if a lost cell ignores censoring, which no opening or horizon mends."""
    is_ignored = any(
        share > LOST_SHARE_LIMIT
        and cell.values.scenario.observe == "sales"
        and cell.structure.policy.choice("censoring", cell.values.options) == "ignore"
        for cell, share in zip(cells, lost_shares, strict=True)
    )
    advice = " None of these mends `censoring: ignore`, which sinks with time: use `tobit`."
    return advice if is_ignored else ""


def advice_on_failure(cell: "GameCell", precision: str) -> str | None:
    """Say where in the user's code to look for the cause of a NaN, if the cell has such code."""
    policy = cell.structure.policy
    own_roles = [role for role in ROLES if getattr(policy, role).is_own]
    if cell.values.scenario.drift_code:
        return (
            "Its drift may have left the markets that suit price_max, or given a factor that is "
            "not finite. Clip the factors, or change price_max."
        )
    if policy.agent_seats and {*own_roles} == {*policy.agent_seats}:
        return "Its agent failed, or its action was NaN. Check whether its training has diverged."
    if own_roles:
        functions = "functions" if "estimator" in own_roles else "step"
        advice = f"Look in the {functions} of its {' and '.join(own_roles)} {LOOK_FOR_NAN}"
        chooses = "leader" in own_roles and cell.values.scenario.menus
        return f"{advice} The index of a contract must be a whole number." if chooses else advice
    if cell.demand_code:
        return f"Look in the demand's mean {LOOK_FOR_NAN} It must hold in {precision}."
    return None


def drawn(study: "GameStudy", key: str, trials: np.ndarray) -> np.ndarray:
    """Each trial's θ0, θ1 or σ before any drift, by (cell, trial). It follows from the seed."""
    seed, indices = seed_words(study.config.seed), np.arange(trials.max(), dtype=np.uint32)
    shares = np.asarray(jax.jit(prior_share, static_argnums=0)(key, seed, indices), float)
    values = np.full((len(trials), len(indices)), np.nan, study.config.precision)
    for row, count, cell in zip(values, trials, study.cells, strict=True):
        scenario = cell.values.scenario
        prior = next((prior for prior in scenario.priors if prior.key == key), None)
        row[:count] = prior.quantile(shares[:count]) if prior else getattr(scenario, key)
    return values


def own_equilibria(study: "GameStudy") -> list[dict[str, object]]:
    """Solve the markets that need a user's code or tables, that vary, or that have other noise.

    Any features are at their means, and any priors at their medians. Nothing has drifted yet.
    """
    cells = {
        (cell.scenario, cell.values.scenario.demand, _at_rest(cell).market_key): cell
        for cell in study.cells
        if cell.demand_code or _is_unusual(cell.values.scenario)
    }
    equilibria: list[dict[str, object]] = []
    for cell in evenly_sampled(list(cells.values())):
        scenario = cell.values.scenario
        level = scenario.theta0 + level_range(scenario.features)[0]
        market = scenario.keys | {"theta0": level, "sigma_known": True, "observe": "demand"}
        market |= scenario.spelt_menus
        if scenario.other_noise:
            market["noise"] = as_stored(scenario.noise)
        solved = cell.structure.market.equilibria(scenario)
        equilibria.append({"name": cell.scenario, "market": market, "solved": solved})
    return equilibria


def _is_unusual(scenario: Scenario) -> bool:
    return bool(scenario.features or scenario.varies or scenario.other_noise)


def _at_rest(cell: "GameCell") -> Scenario:
    return replace(cell.values.scenario, drift=())

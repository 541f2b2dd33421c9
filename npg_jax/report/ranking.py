"""Comparing the policies in stored results, for the tables and the page.

`rank` orders the policies by a final regret or profit, `exponents` measures how fast regret grows,
and `verdict` says in words who wins and whether the lead is beyond the noise.
"""

import json
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from npg_jax.errors import InputError, listing
from npg_jax.report import wording
from npg_jax.store.metrics import metrics_of, regrets_of
from npg_jax.store.names import TRIALS_PLAYED
from npg_jax.store.results import (
    GROUPS,
    ROUNDING_SHARE,
    config_of,
    group_sizes,
    of_opening,
    references_of,
    swept,
    trials_played,
)

_COLUMNS = ("rank", "mean", "stderr", "behind_best", "ci_low", "ci_high")
SHORTEST_FOR_EXPONENT = 100
"""The least number of rounds from which an exponent is fitted."""
_STRETCHES = 10
_OF_BENCHMARK = ("leader_regret", "leader_regret_realized", "leader_loss")
_FAINT = 1e-3  # An opening is not warned of if it is a smaller share of the rounds that count.


def rank(
    results: xr.Dataset,
    metric: str = "leader_regret",
    higher_is_better: bool | None = None,
    across: str = "policy",
) -> pd.DataFrame:
    """Rank the policies, or the values of the swept parameter `across`, by a metric's last value.

    Cells are compared if they differ in nothing else. They meet the same noise, so the 95%
    interval of the gap to the best one is that of the difference trial by trial. Unless trials were
    saved, its variance comes from the means of groups of trials. By default the metric's own
    declaration says which direction is better.

    Returns:
        One row for each cell, indexed by scenario, swept parameters and policy, with `across` moved
        to the end. The best comes first and failed ones last. The columns are `rank`, `mean`,
        `stderr`, `behind_best`, `ci_low` and `ci_high`.
    """
    if int(results["round"][-1]) != config_of(results)["horizon"]:
        raise InputError("Policies are ranked in the last round, so keep that in the selection.")
    order = [*(dim for dim in ("scenario", *swept(results), "policy") if dim != across), across]
    final = results[metric].isel(round=-1).transpose(*order, ...).astype(float)
    mean, stderr = (final.sel(statistic=name).values for name in ("mean", "stderr"))
    played = trials_played(results).transpose(*order).values
    is_saved = f"final_{metric}" in results
    groups = results[f"{'final' if is_saved else 'grouped'}_{metric}"].transpose(*order, ...).values
    # Saved trials are padded with NaN in a scenario that stopped before another.
    found = (~np.isnan(groups)).sum(-1) if groups.ndim > mean.ndim else 0
    expected = played if is_saved else np.minimum(played, GROUPS)
    # An earlier release stored no groups of a user's metric, so those of its trials are NaN.
    fewest = 1 if is_saved else np.minimum(expected, groups.shape[-1])
    if np.ndim(found) and ((found < fewest) & ~np.isnan(mean)).any():
        raise InputError(not_paired(metric))
    if np.ndim(found) == 0 or ((found != expected) & ~np.isnan(mean)).any():
        raise InputError("Policies are ranked over all trials. Do not select trials or groups.")

    sign = -1 if prefers_higher(results, metric, higher_is_better) else 1
    score = np.nan_to_num(sign * mean, nan=np.inf)  # A failed cell has NaN, and comes last.
    half_width = np.zeros_like(mean)
    for market in np.ndindex(mean.shape[:-1]):
        if np.isnan(mean[market]).all():
            continue
        trials = int(played[market][0])
        sizes = np.ones(trials) if is_saved else group_sizes(trials)
        freedom = max(len(sizes) - 1, 1)
        values = groups[market][:, : len(sizes)].astype(float)
        paired = values - values[score[market].argmin()]
        deviations = paired - (paired @ sizes / trials)[:, None]
        variance = deviations**2 @ sizes / (freedom * trials)
        half_width[market] = np.sqrt(variance) * stdtrit(freedom, 0.975)

    behind = sign * mean - score.min(-1, keepdims=True)
    ranks = 1 + (score[..., :, None] > score[..., None, :]).sum(-1)
    columns = (ranks, mean, stderr, behind, behind - half_width, behind + half_width)
    by_name = dict(zip(_COLUMNS, map(np.ravel, columns), strict=True))
    table = pd.DataFrame(by_name, product_index(results, order))
    best_first = np.lexsort((table["rank"], np.arange(len(table)) // mean.shape[-1]))
    if (has_failed := table["mean"].isna()).any():
        table["rank"] = table["rank"].astype("Int64").mask(has_failed)
    return table.iloc[best_first]


def worst_trials(results: xr.Dataset, metric: str, share: float, is_high: bool) -> xr.Dataset:
    """Return results in which a metric's last mean is that of the worst `share` of the trials.

    That mean is the conditional value at risk. If the worst trials start at the quantile q, it is
    the mean over all trials of q + (loss − q)⁺/share (Rockafellar and Uryasev, 2000). An error in q
    has no first-order effect on that. So each trial is given that value, and the usual standard
    errors and paired intervals hold when the tail has enough trials.
    """
    sign, saved = -1 if is_high else 1, results[f"final_{metric}"]
    losses = sign * saved.astype(float)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Of failed cells.
        start = losses.quantile(1 - share, "trial", method="inverted_cdf").drop_vars("quantile")
        values = sign * (start + (losses - start).clip(min=0) / share)
        stderr = values.std("trial", ddof=1) / np.sqrt(values.count("trial"))
    curves = results[metric].copy()
    for statistic, last in (("mean", values.mean("trial")), ("stderr", stderr)):
        curves.loc[{"statistic": statistic, "round": results["round"].values[-1]}] = last
    return results.assign({metric: curves, saved.name: values})


def prefers_higher(results: xr.Dataset, metric: str, stated: bool | None) -> bool:
    """Return whether a higher value ranks first: as stated, or else as the metric declares."""
    return metrics_of(results)[metric].higher_is_better if stated is None else stated


def about_opening(results: xr.Dataset, metric: str) -> str | None:
    """Return a warning if a profit, or any total that is better when high, counts the opening."""
    shares = of_opening(results, "opening_share")
    if (
        shares is None
        or not metrics_of(results)[metric].higher_is_better
        or not shares.max() > _FAINT
    ):
        return None
    return (
        f"The opening counts towards {metric}, in up to {wording.percent(float(shares.max()))} of "
        "a cell's rounds. Its prices are scripted, and can reverse a ranking. Sweep again with a "
        "`warmup` that outlasts it."
    )


def about_benchmarks(
    results: xr.Dataset, metric: str, across: Sequence[str] = ("policy",)
) -> str | None:
    """Return a warning if `anticipate` gives the cells that are compared different benchmarks."""
    profits = results.get("equilibrium_profit")
    if profits is None or metric not in _OF_BENCHMARK or metrics_of(results)[metric].is_own:
        return None
    config = config_of(results)
    flags = [x.get("anticipate") for x in config["policies"]]
    anticipates = any(x is True for x in (*flags, *config.get("grid", {}).get("anticipate", ())))
    if not (anticipates and (profits.min(across) < (1 - 1e-3) * profits.max(across)).any()):
        return None
    return (
        f"With `anticipate`, each {metric} is measured against its own retailer, and these differ. "
        "A lower regret need not be a higher profit, so record leader_profit and rank by that, "
        "as in `npg table DIR --metric leader_profit`."
    )


def cautions(results: xr.Dataset, metric: str, across: str = "policy") -> list[str]:
    """Return every reason to doubt a ranking by this metric."""
    found = about_opening(results, metric), about_benchmarks(results, metric, [across])
    return [*filter(None, found)]


def about_other_retailers(results: xr.Dataset) -> str:
    """Name the policies whose retailer is not the benchmark's, or return "" if there are none."""
    stored = json.loads(results.attrs.get("other_retailers", "[]"))
    if not (names := listing(x for x in results["policy"].values.tolist() if x in stored)):
        return ""
    return (
        f"The retailer of {names} is not the one that the leader's regret is measured against. "
        "leader_profit shows what she earns, and anticipate: true has her plan against him."
    )


def not_paired(metric: str, may_be_old: bool = True) -> str:
    """Say why a metric of the results lacks the groups of trials that a ranking needs."""
    problem = (
        f"A ranking needs the values of {metric!r} for groups of trials, which are kept only for a "
        "cumulative metric or a ratio."
    )
    if may_be_old:
        problem += " If it is one, an earlier release stored these cells: sweep into a new folder."
    return problem


def rank_by_each(
    results: xr.Dataset,
    metrics: list[str],
    higher_is_better: bool | None = None,
    across: str = "policy",
) -> pd.DataFrame:
    """Rank by each of the metrics in turn, in one flat table with the columns of `ranking.csv`."""
    columns = ["scenario", "policy", "metric", *_COLUMNS, *swept(results)]
    if not metrics:
        return pd.DataFrame(columns=columns)
    ranked = {metric: rank(results, metric, higher_is_better, across) for metric in metrics}
    table = pd.concat(ranked, names=["metric"])
    precision = dict.fromkeys(_COLUMNS[1:], results[metrics[0]].dtype)
    return with_cell_columns(table.astype(precision).reset_index()[columns], results)


def exponents(results: xr.Dataset, metric: str) -> pd.DataFrame:
    """Fit the α of `metric` ≈ T^α for each cell, with a 95% interval.

    The last nine tenths of the rounds, less any warm-up, are cut into ten stretches. On log axes, a
    line is fitted to what an average round adds in each stretch, and α is its slope plus one. The
    interval combines the scatter about that line with the sampling error of the stretches. A cell
    whose metric does not grow in every stretch gets NaN.
    """
    rounds = results["round"].values
    warmup = config_of(results).get("warmup", 0) if "config" in results.attrs else 0
    edges = np.geomspace(np.clip(warmup, rounds[-1] / 10, rounds[-1]), rounds[-1], _STRETCHES + 1)
    ends = np.unique(np.searchsorted(rounds, edges * 0.999))
    has_means = "mean" in results.indexes.get("statistic", [])
    if rounds[-1] - warmup < SHORTEST_FOR_EXPONENT or len(ends) < 4 or not has_means:
        raise InputError(f"An exponent needs the means of at least {SHORTEST_FOR_EXPONENT} rounds.")
    curves = results[metric].isel(round=ends).astype(float)
    added = np.diff(curves.sel(statistic="mean").values)
    added = added * np.sign(added[..., -1:])
    is_only_rounding = added.sum(-1) <= rounding_floor(results).values
    added[is_only_rounding | ~(added > 0).all(-1)] = np.nan

    t = rounds[ends].astype(float)
    x = np.log(t[1:] * t[:-1]) / 2
    x -= x.mean()
    y = np.log(added / np.diff(t))
    slope = y @ x / (x @ x)
    scatter = ((y - y.mean(-1, keepdims=True) - slope[..., None] * x) ** 2).sum(-1) / (len(x) - 2)
    errors = curves.reindex(statistic=["stderr"], fill_value=0).values[..., 0, :]
    sampling = abs(np.diff(errors**2)) / added**2 @ x**2 / (x @ x) ** 2
    half_width = stdtrit(len(x) - 2, 0.975) * np.sqrt(scatter / (x @ x) + sampling).ravel()
    alpha = 1 + slope.ravel()
    columns = {"exponent": alpha, "ci_low": alpha - half_width, "ci_high": alpha + half_width}
    table = pd.DataFrame(columns, product_index(results, ["scenario", "policy", *swept(results)]))
    return table.reset_index()[["scenario", "policy", *columns, *swept(results)]]


def rounding_floor(results: xr.Dataset) -> xr.DataArray:
    """Return, for each cell, the total regret below which there is only rounding error."""
    profit = results.get("equilibrium_profit", xr.zeros_like(results["cell_key"], float))
    return ROUNDING_SHARE * profit * int(results["round"][-1])


def learners(results: xr.Dataset) -> xr.Dataset:
    """Drop any reference, such as the oracle, unless there is no other policy."""
    is_reference = results["policy"].isin(references_of(results))
    return results if is_reference.all() else results.sel(policy=~is_reference)


def product_index(results: xr.Dataset | xr.DataArray, dims: list[str]) -> pd.MultiIndex:
    """Return an index of every combination of the coordinates of `dims`, the last fastest."""
    return pd.MultiIndex.from_product([results[dim].values for dim in dims], names=dims)


def by_cell(values: xr.DataArray, cells: pd.MultiIndex) -> pd.Series:
    """Look up a variable that has one value for each cell, in the order of `cells`."""
    return values.to_series().reorder_levels(cells.names)[cells]


def with_cell_columns(table: pd.DataFrame, results: xr.Dataset) -> pd.DataFrame:
    """Add last columns with the trials played and the causes of failure, where those are stored."""
    for name in (TRIALS_PLAYED, "failure") if "tolerance" in config_of(results) else ("failure",):
        if name in results:
            column = results[name].to_series()
            table = table.join(column, on=list(column.index.names))
    return table


class _Lead(NamedTuple):
    """How far the best learner is ahead of one rival, with the paired 95% interval."""

    rival: str
    size: float
    low: float
    high: float

    def in_words(self, has_interval: bool) -> str:
        """Write the words that follow "leads", such as "ucb by 5.00"."""
        half_width = self.high - self.size
        if not has_interval or half_width <= 1e-6 * self.size:
            text = f"{self.rival} by {wording.number(self.size, 3)}"
            return f"{text} (the same in every trial)" if has_interval else text
        decimals = max(1 - math.floor(math.log10(min(half_width, self.size))), 0)
        size, low, high = (f"{x:,.{decimals}f}".replace("-", "−") for x in self[1:])
        return f"{self.rival} by {size} (paired 95% interval {low} to {high})"


class _Comparison(NamedTuple):
    """The learners that finished in one scenario, at one point of the grid."""

    market: str
    """The scenario and the point of the grid, in words."""
    winners: tuple[str, ...]
    """The learners with the lowest regret. There are several if only rounding separates them."""
    leads: list[_Lead]
    """The winners' lead over each of the other learners, the nearest first."""

    def is_clear(self) -> bool:
        """Return whether every lead is beyond the noise."""
        return all(lead.low > 0 for lead in self.leads)

    def certainty(self) -> float:
        """Return the least lead, as a multiple of half the width of its interval."""
        return min(x.size / max(x.high - x.size, 1e-6 * x.size) for x in self.leads)

    def in_words(self, has_interval: bool) -> str:
        """Describe the lead over the runner-up and, if it is clear, the first lead that is not."""
        first = self.leads[0]
        unclear = [lead for lead in self.leads if first.low > 0 >= lead.low][:1]
        return ", and ".join(lead.in_words(has_interval) for lead in [first, *unclear])


def verdict(results: xr.Dataset) -> str:
    """Write the page's headline: who has the lowest regret, and whether that is beyond noise."""
    regret = regrets_of(results)[0]
    results = learners(results)
    label = metrics_of(results)[regret].label.lower()
    means = results[regret].sel(statistic="mean").isel(round=-1)
    if (failures := int(means.isnull().sum())) == means.size:
        return "No learner finished."
    left_out = f" This leaves out {wording.count(failures, 'failed cell')}." if failures else ""
    if results.sizes["policy"] == 1:
        low, high = (wording.number(float(x), 3) for x in (means.min(), means.max()))
        span = low if low == high else f"from {low} to {high}"
        return f"With {results['policy'].item()}, the mean {label} is {span}.{left_out}"
    comparisons = _comparisons(results, regret)
    noun = "setting" if swept(results) else "market"
    winners = _winners_in_words(comparisons, label, noun, means.size // results.sizes["policy"])
    noise = _noise_in_words(comparisons, noun, has_interval=config_of(results)["trials"] > 1)
    return winners + noise + left_out


def _comparisons(results: xr.Dataset, regret: str) -> list[_Comparison]:
    """Compare the learners in each scenario and point of the grid where any of them finished."""
    ranked = rank(results, regret)
    cells = ranked.index.tolist()
    gaps = ranked[["behind_best", "ci_low", "ci_high"]].to_numpy()
    floors = np.fmax(by_cell(rounding_floor(results), ranked.index).to_numpy(), 0)
    policies = results.sizes["policy"]
    comparisons = []
    for start in range(0, len(cells), policies):
        leads = [_Lead(cells[row][-1], *gaps[row]) for row in range(start, start + policies)]
        scenario, *point, _ = cells[start]
        at = ", ".join(map(wording.assignment, swept(results), point))
        market = f"{scenario} at {at}" if at else scenario
        # A failed cell's lead is NaN, so it is neither a winner nor behind one.
        if winners := tuple(sorted(lead.rival for lead in leads if lead.size <= floors[start])):
            behind = [lead for lead in leads if lead.size > floors[start]]
            comparisons.append(_Comparison(market, winners, behind))
    return comparisons


def _winners_in_words(comparisons: list[_Comparison], label: str, noun: str, markets: int) -> str:
    """Say who has the lowest regret, which is called `label`, in which of all the `markets`."""
    wins: dict[tuple[str, ...], list[str]] = {}
    for comparison in comparisons:
        wins.setdefault(comparison.winners, []).append(comparison.market)
    clauses: list[str] = []
    for names, won in sorted(wins.items(), key=lambda pair: -len(pair[1]))[:5]:
        who = " and ".join(names) if len(names) == 2 else listing(names)
        verb = "has" if len(names) == 1 else "tie for"
        where = f"in {listing(won)}"
        if markets > 1 and len(won) == markets:
            where = "everywhere"
        elif markets > 1 and noun == "setting":
            where = f"in {len(won):,} of {markets:,} settings"
        clauses.append(f"{who} {verb} {'it' if clauses else f'the lowest {label}'} {where}")
    return "; ".join(clauses) + "."


def _noise_in_words(comparisons: list[_Comparison], noun: str, has_interval: bool) -> str:
    """Say whether the winners' leads are beyond the noise, and where a lead is least certain."""
    with_lead = [x for x in comparisons if len(x.winners) == 1 and x.leads]
    if not with_lead:
        if any(len(x.winners) > 1 for x in comparisons):
            return ""
        return " No rival finished in the same market, so there is no lead to judge."
    unknown = " One trial cannot show whether a lead is beyond the noise."
    clear = sum(x.is_clear() for x in with_lead)
    side = "beyond" if clear else "within"
    if len(comparisons) == 1:
        lead = f" It leads {with_lead[0].in_words(has_interval)}"
        return f"{lead}, so its lead is {side} the noise." if has_interval else f"{lead}.{unknown}"
    if not has_interval:
        return unknown
    weakest = min(with_lead, key=_Comparison.certainty)
    example = f"in {weakest.market}, where {weakest.winners[0]} leads {weakest.in_words(True)}."
    if (total := len(with_lead)) == 1:
        return f" The lead is {side} the noise {example}"
    among = f"all {total:,} {noun}s" if clear in (0, total) else f"{clear:,} of {total:,} {noun}s"
    if total < len(comparisons):
        among += " that have a lead"
    return f" The lead is {side} the noise in {among}. It is least certain {example}"

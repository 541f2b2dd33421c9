"""The report's headline: who has the lowest regret, and whether the lead is beyond the noise."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from npg_jax.errors import listing
from npg_jax.report import wording
from npg_jax.report.ranking import learners, rank, rounding_floor
from npg_jax.store.results import config_of, regrets_of, swept


class _Lead(NamedTuple):
    """How far the best learner is ahead of one rival, with the paired 95% interval."""

    rival: str
    size: float
    low: float
    high: float

    def in_words(self, has_interval: bool) -> str:
        reach = self.high - self.size
        if not has_interval or reach <= 1e-6 * self.size:
            text = f"{self.rival} by {wording.number(self.size, 3)}"
            return text + " (the same in every trial)" * has_interval
        decimals = max(1 - math.floor(math.log10(min(reach, self.size))), 0)
        size, low, high = (f"{x:,.{decimals}f}".replace("-", "−") for x in self[1:])
        return f"{self.rival} by {size} (paired 95% interval {low} to {high})"


class _Contest(NamedTuple):
    """The learners that finished in one scenario, at one point of the grid."""

    place: str
    winners: tuple[str, ...]
    """More than one if they differ by no more than rounding."""
    leads: list[_Lead]
    """Over each of the others, nearest first."""

    @property
    def is_clear(self) -> bool:
        return all(lead.low > 0 for lead in self.leads)

    @property
    def certainty(self) -> float:
        """The least lead, as a multiple of half its interval's width."""
        return min(x.size / max(x.high - x.size, 1e-6 * x.size) for x in self.leads)

    def in_words(self, has_interval: bool) -> str:
        """The lead over the runner-up and, if that is clear, over the first rival that is not."""
        first = self.leads[0]
        unclear = [lead for lead in self.leads if first.low > 0 >= lead.low][:1]
        return ", and ".join(lead.in_words(has_interval) for lead in [first, *unclear])


def sentences(results: xr.Dataset) -> str:
    regret, results = regrets_of(results)[0], learners(results)
    what = wording.metric(regret).lower()
    means = results[regret].sel(statistic="mean").isel(round=-1)
    if (failures := int(means.isnull().sum())) == means.size:
        return "No learner finished."
    left_out = f" This leaves out {wording.count(failures, 'failed cell')}." * bool(failures)
    if results.sizes["policy"] == 1:
        low, high = (wording.number(float(x), 3) for x in (means.min(), means.max()))
        span = low if low == high else f"from {low} to {high}"
        return f"With {results['policy'].item()}, the mean {what} is {span}.{left_out}"
    contests, places = _contests(results, regret), means.size // results.sizes["policy"]
    noun = "setting" if swept(results) else "market"
    noise = _noise(contests, noun, has_interval=config_of(results)["trials"] > 1)
    return f"{_winners(contests, what, noun, places)}{noise}{left_out}"


def _contests(results: xr.Dataset, regret: str) -> list[_Contest]:
    ranked, size = rank(results, regret), results.sizes["policy"]
    cells, gaps = ranked.index.tolist(), ranked[["behind_best", "ci_low", "ci_high"]].to_numpy()
    floors = rounding_floor(results).to_series().reorder_levels(ranked.index.names)[ranked.index]
    contests = []
    for start, floor in zip(range(0, len(cells), size), floors.to_numpy()[::size], strict=True):
        leads = [_Lead(cells[i][-1], *gaps[i]) for i in range(start, start + size)]
        scenario, *point, _ = cells[start]
        values = zip(swept(results), map(wording.setting, point), strict=True)
        at = ", ".join(f"{wording.SYMBOLS.get(dim, dim)} = {value}" for dim, value in values)
        floor = np.fmax(floor, 0)
        # A failed cell's lead is NaN, so it is neither a winner nor behind one.
        if winners := tuple(sorted(lead.rival for lead in leads if lead.size <= floor)):
            behind = [lead for lead in leads if lead.size > floor]
            contests.append(_Contest(f"{scenario} at {at}" if at else scenario, winners, behind))
    return contests


def _winners(contests: list[_Contest], what: str, noun: str, places: int) -> str:
    wins: dict[tuple[str, ...], list[str]] = {}
    for contest in contests:
        wins.setdefault(contest.winners, []).append(contest.place)
    clauses: list[str] = []
    for names, won in sorted(wins.items(), key=lambda pair: -len(pair[1]))[:5]:
        who = " and ".join(names) if len(names) == 2 else listing(names)
        verb = "has" if len(names) == 1 else "tie for"
        where = f"in {listing(won)}"
        if places > 1 and len(won) == places:
            where = "everywhere"
        elif places > 1 and noun == "setting":
            where = f"in {len(won):,} of {places:,} settings"
        clauses.append(f"{who} {verb} {'it' if clauses else f'the lowest {what}'} {where}")
    return "; ".join(clauses) + "."


def _noise(contests: list[_Contest], noun: str, has_interval: bool) -> str:
    led = [contest for contest in contests if len(contest.winners) == 1 and contest.leads]
    if not led:
        is_alone = all(len(contest.winners) == 1 for contest in contests)
        return " No rival finished in the same market, so there is no lead to judge." * is_alone
    unknown = "One trial cannot show whether a lead is beyond the noise."
    if len(contests) == 1:
        lead = f" It leads {led[0].in_words(has_interval)}"
        if not has_interval:
            return f"{lead}. {unknown}"
        return f"{lead}, so its lead is {'beyond' if led[0].is_clear else 'within'} the noise."
    if not has_interval:
        return f" {unknown}"
    clear, weakest = sum(x.is_clear for x in led), min(led, key=lambda x: x.certainty)
    example = f"in {weakest.place}, where {weakest.winners[0]} leads {weakest.in_words(True)}."
    if len(led) == 1:
        return f" The lead is {'beyond' if clear else 'within'} the noise {example}"
    share = f"all {len(led):,}" if clear in (0, len(led)) else f"{clear:,} of {len(led):,}"
    among = f"{share} {noun}s" + " that have a lead" * (len(led) < len(contests))
    side = "beyond" if clear else "within"
    return f" The lead is {side} the noise in {among}. It is least certain {example}"

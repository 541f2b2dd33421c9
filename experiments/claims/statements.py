"""The paper's testable statements, each with the rule by which it holds or fails.

A statement fails only when its whole 95% interval is on the wrong side of its limit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from experiments.common.rates import per_round
from npg_jax.market import newsvendor
from npg_jax.market.families import LINEAR

SLACK = 0.05
"""Allowed on an exponent, for terms of lower order."""


class Finding(NamedTuple):
    """One measured value, with the limits within which a statement holds."""

    case: str
    value: float
    margin: float
    """Half the 95% interval. Zero where nothing is sampled."""
    low: float = -np.inf
    high: float = np.inf

    @property
    def holds(self) -> bool:
        """Whether any part of the 95% interval is within the limits."""
        return self.value + self.margin >= self.low and self.value - self.margin <= self.high


class Measurements(NamedTuple):
    """The simulated results and the equilibria that the statements are tested on."""

    lnpg: xr.Dataset
    """LNPG in the paper's markets, with a dimension `run` of independent repeats."""
    penalty: xr.DataArray
    """By scenario and trial: the mistaken leader's extra regret a round, in the last decade."""
    equilibria: list[dict[str, Any]]

    @property
    def decades(self) -> list[int]:
        """The three rounds that bound the last two decades of the horizon."""
        horizon = int(self.lnpg["round"][-1])
        return [horizon // 100, horizon // 10, horizon]

    def curve(self, metric: str, statistic: str = "mean") -> xr.DataArray:
        """Return one statistic of a metric, by run, scenario and round."""
        return self.lnpg[metric].sel(statistic=statistic, drop=True).astype(float)

    def constant(self, pick: Callable[[dict[str, Any]], float]) -> xr.DataArray:
        """Return the number that `pick` takes from each scenario's equilibrium."""
        return xr.DataArray([pick(solved) for solved in self.equilibria], dims="scenario")

    @property
    def distance(self) -> xr.DataArray:
        """How far from a*, as a share of it, the middle half of wholesale prices reach."""
        best = self.constant(lambda solved: solved["riskless"]["wholesale_price"])
        low, high = (abs(self.curve("wholesale_price", q) - best) for q in ("q25", "q75"))
        return high.where(high > low, low) / best


def _findings(samples: xr.DataArray, low: Any = -np.inf, high: Any = np.inf) -> list[Finding]:
    """Return a finding for each scenario, from independent samples along the other dimension."""
    values = samples.transpose("scenario", ...).values
    margins = stats.t.ppf(0.975, values.shape[1] - 1) * stats.sem(values, axis=1)
    columns = np.broadcast_arrays(values.mean(1), margins, low, high)
    return [Finding(*row) for row in zip(samples["scenario"].values, *columns, strict=True)]


def growth(totals: Any) -> Any:
    """The exponent of a total, from what it adds in two decades. A one-off cost cancels."""
    return np.log10((totals[2] - totals[1]) / (totals[1] - totals[0]))


def _growth_findings(total: xr.DataArray, decades: list[int]) -> list[Finding]:
    promised = growth(np.sqrt(decades * np.log(decades)))
    return _findings(
        growth([total.sel(round=t, drop=True) for t in decades]), high=promised + SLACK
    )


def _decay(curve: xr.DataArray, decades: list[int]) -> xr.DataArray:
    before, after = (curve.sel(round=t, drop=True) for t in decades[1:])
    return xr.apply_ufunc(np.log10, after / before)


def _count_markets(is_faulty: Callable[[np.ndarray, np.ndarray], Any]) -> list[Finding]:
    """Up to units a market is its θ0/σ. `is_faulty` sees prices, and each market's orders."""
    clarity, prices = np.geomspace(0.01, 1e4, 200)[:, None], np.linspace(0, 1, 1002)[1:-1]
    curves, findings = LINEAR.curve(clarity, clarity, 1.0), []
    for rule in ("riskless", "exact"):
        orders = np.asarray(newsvendor.leader_profit(LINEAR, rule, curves, prices)) / prices
        findings.append(Finding(rule, int(is_faulty(prices, orders).sum()), 0.0, high=0))
    return findings


def monotone(measured: Measurements) -> list[Finding]:
    """Count the markets in which the order does not fall as the wholesale price rises."""
    return _count_markets(lambda _, orders: ((np.diff(orders) >= 0) & (orders[:, 1:] > 0)).any(1))


def one_peak(measured: Measurements) -> list[Finding]:
    """Count the markets in which the leader's profit does not have exactly one peak."""

    def has_other_peaks(prices: np.ndarray, orders: np.ndarray) -> np.ndarray:
        rises = np.diff(prices * orders, prepend=0) > 0
        return (rises[:, :-1] & ~rises[:, 1:]).sum(1) != 1

    return _count_markets(has_other_peaks)


def coverage(measured: Measurements) -> list[Finding]:
    """Measure how often the confidence ball holds θ in the last round."""
    return _findings(measured.curve("coverage").isel(round=-1), low=0.95)


def choke_decay(measured: Measurements) -> list[Finding]:
    """Measure the exponent at which the choke error's upper quartile decays."""
    rounds = measured.decades[1:]
    (promised,) = np.diff(np.log10(np.sqrt(np.log(rounds) / rounds)))
    exponent = _decay(measured.curve("choke_error", "q75"), measured.decades)
    return _findings(exponent, high=promised + SLACK)


def choke_sum(measured: Measurements) -> list[Finding]:
    """Measure the exponent at which the sum of the choke error's upper quartile grows."""
    total = measured.curve("choke_error", "q75").cumulative_integrate("round")
    return _growth_findings(total, measured.decades)


def follower_slope(measured: Measurements) -> list[Finding]:
    """Measure the follower's regret per round in the last decade, as a share of ε_B."""
    _, start, end = measured.decades
    regret = measured.curve("follower_regret")
    slope = per_round(regret, start, end)
    return _findings(slope / measured.constant(lambda solved: solved["epsilon_B"]), high=1)


def leader_growth(measured: Measurements) -> list[Finding]:
    """Measure the exponent at which the leader's regret grows."""
    return _growth_findings(measured.curve("leader_regret"), measured.decades)


def penalty(measured: Measurements) -> list[Finding]:
    """Measure what mistaking the follower's rule costs per round, as a share of ε̂."""
    promised = measured.constant(lambda solved: solved["epsilon_hat"])
    return _findings(measured.penalty / promised, low=0.9, high=1.1)


def convergence(measured: Measurements) -> list[Finding]:
    """Measure the exponent at which the wholesale price approaches the equilibrium's."""
    return _findings(_decay(measured.distance, measured.decades), high=-0.1)


class Statement(NamedTuple):
    """A claim of the paper, what is measured to test it, and the function that measures it."""

    name: str
    claim: str
    measure: str
    test: Callable[[Measurements], list[Finding]]


STATEMENTS = (
    Statement(
        "Theorem 1",
        "the order falls as the wholesale price rises",
        "markets, of 200, in which it does not",
        monotone,
    ),
    Statement(
        "Theorem 2",
        "the leader's profit has one maximum",
        "markets, of 200, in which it does not",
        one_peak,
    ),
    Statement(
        "Lemma 3.1",
        "the ball holds the true θ with probability 1 − δ",
        "coverage in the last round",
        coverage,
    ),
    Statement(
        "Theorem 3",
        "the choke error decays as √(ln t / t)",
        "exponent of its upper quartile in the last decade",
        choke_decay,
    ),
    Statement(
        "Lemma 3.2",
        "the choke error sums to at most √(T ln T)",
        "exponent of that quartile's sum, from increments",
        choke_sum,
    ),
    Statement(
        "Theorem 4",
        "the follower's regret grows by at most ε_B a round",
        "its slope in the last decade, over ε_B",
        follower_slope,
    ),
    Statement(
        "Theorem 5",
        "the leader's regret grows as √(T ln T)",
        "its exponent, from increments",
        leader_growth,
    ),
    Statement(
        "Corollary 3.1",
        "mistaking an exact follower for a riskless one adds ε̂ a round",
        "the extra regret a round in the last decade, over ε̂",
        penalty,
    ),
    Statement(
        "Theorem 6",
        "play converges to the equilibrium",
        "exponent of the wholesale price's distance from a* in the last decade",
        convergence,
    ),
)

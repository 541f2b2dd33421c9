"""What a metric is, and how its values are summed over the rounds of a trial.

It works for any rules of play. `metrics.py` declares the metrics of the Newsvendor Pricing Game.
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias

import jax.numpy as jnp
from jax import Array

from npg_jax.numerics.arrays import Real
from npg_jax.numerics.sums import Sum

OfRound: TypeAlias = Callable[[Any], Real]
"""A function from a round that has been played to one number."""
Occasion: TypeAlias = Literal[
    "always",
    "if markets vary",
    "if stock carries over",
    "under a menu",
    "if retailers compete",
    "with a deviation",
    "on request",
]
"""When a built-in metric is recorded."""
Totals: TypeAlias = dict[str, Sum]
"""The running sums of one trial, by name."""


@dataclass(frozen=True, eq=False)
class Metric:
    """Your own quantity to record, to give in a config's `extra_metrics`.

    Args:
        function: A pure function that takes a `Round` and returns one number.
        cumulative: Whether to record the sum of that number over the rounds so far. If not, the
            function costs nothing in a round that is not recorded.
        label: What figures call the metric. By default it is its name.
        higher_is_better: Whether a ranking by the metric puts the highest value first.
        denominator: A second function of a `Round`. The metric is then the sum so far of `function`
            over the sum so far of this one, in each trial. It is 0 while the second sum is 0.

    Example:
        >>> import npg_jax
        >>> sell_through = npg_jax.Metric(
        ...     lambda round: round.trade.sales,
        ...     denominator=lambda round: round.trade.order,
        ...     label="Share of orders sold",
        ...     higher_is_better=True,
        ... )
        >>> metrics = {"sell_through": sell_through}
        >>> game = npg_jax.make_game(extra_metrics=metrics, theta0=73, theta1=7, sigma=3.2, kappa=1)
    """

    function: OfRound
    cumulative: bool = False
    _: KW_ONLY
    label: str | None = None
    higher_is_better: bool = False
    denominator: OfRound | None = None

    @property
    def is_total(self) -> bool:
        """Whether the metric's last value covers the whole trial, so that it can rank policies."""
        return self.cumulative or self.denominator is not None


@dataclass(frozen=True, eq=False, kw_only=True)
class BuiltInMetric(Metric):
    """A metric of the package's own, which also says when it is recorded and where it is shown."""

    recorded: Occasion = "on request"
    """When it is recorded if a config has no `metrics`.

    Only the first release's metrics are recorded always, because stored results lack any others. A
    user's metric may have the name of one of those others, and then takes its place.
    """
    applies: Callable[..., bool] = lambda policy, market: True
    """A function that tells whether it has a meaning for a `Policy` and a `MarketStructure`."""
    role: Literal["main regret", "regret", "side regret", "reward", "outcome", ""] = ""
    """Its place in a report, if it has a fixed one.

    - The main regret is the one that a `tolerance` judges. It is drawn round by round.
    - The reward is the profit of one round, and is drawn beside the main regret.
    - Any other regret is drawn too, unless it is a side regret, which only tables show.
    - An outcome is tabulated as it stands in the last round, beside any metrics of the user's.

    A sweep's table ranks the policies by the first regret that was recorded.
    """
    heading: str = ""
    """The heading of its column in a ranking, if that is not its name with spaces."""
    note: str = ""
    """A sentence that explains it below a ranking."""


class Tally:
    """Keeps the sums that some metrics need, and gives the metrics' values.

    Args:
        metrics: The metrics, by name.
        counters: Further functions to sum, under names that no metric has.
    """

    def __init__(
        self, metrics: Mapping[str, Metric], counters: Mapping[str, OfRound] | None = None
    ):
        self._metrics = metrics
        summed = {k: x for k, x in metrics.items() if x.cumulative and not x.denominator}
        self._terms = {name: metric.function for name, metric in summed.items()} | {
            **(counters or {})
        }
        for name, metric in metrics.items():
            if metric.denominator:  # A function that is summed already is not summed twice.
                for side, term in (("above", metric.function), ("below", metric.denominator)):
                    self._terms.setdefault(self._sum_of(term) or f"/{name} {side}", term)

    def start(self) -> Totals:
        """Return the sums before the first round."""
        return {name: Sum.zero() for name in self._terms}

    def add(self, totals: Totals, played: object, counts: Array | None = None) -> Totals:
        """Add a round, as the metrics' functions take it, unless `counts` is given and false."""
        terms = {name: self._terms[name](played) for name in totals}
        if counts is not None:
            terms = {name: jnp.where(counts, term, 0.0) for name, term in terms.items()}
        return {name: total.add(terms[name]) for name, total in totals.items()}

    def values(self, totals: Totals, played: object) -> dict[str, Array]:
        """Return every metric in a round that has been added to the sums."""

        def value(name: str, metric: Metric) -> Array:
            if metric.denominator:
                terms = (metric.function, metric.denominator)
                above, below = (totals[self._sum_of(term)].value for term in terms)
                return jnp.where(below == 0, 0 * above, above / jnp.where(below == 0, 1.0, below))
            return totals[name].value if metric.cumulative else jnp.array(metric.function(played))

        return {name: value(name, metric) for name, metric in self._metrics.items()}

    def _sum_of(self, term: OfRound) -> str:
        return next((name for name, summed in self._terms.items() if summed is term), "")

"""The figures of one trial: its course over time, and the paper's Fig. 2, 3, 4 and 7.

`npg trace --plot` draws them from the rounds of one trial, and not from a sweep's stored results.
The paper's figures show what the players believe as they learn. At a fixed retail price, only its
Fig. 4 has a meaning. If the market has a prior or a drift, the choke price also gets a figure.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from npg_jax.market import newsvendor
from npg_jax.market.demand import Curve, DemandModel, Family, Rule
from npg_jax.market.equilibrium import best_wholesale_price
from npg_jax.market.families import LINEAR, fitted_family
from npg_jax.market.noise import NORMAL, is_additive
from npg_jax.market.scenario import Scenario, choke_price_name
from npg_jax.market.truth import MarketStructure
from npg_jax.numerics import normal
from npg_jax.report import style
from npg_jax.store.names import TRUTH_COLUMNS

_TRUTH: style.Options = {"color": style.BLACK, "marker": "*", "markersize": 9, "linestyle": "none"}
_REFERENCE: style.Options = {"color": style.BLACK, "linewidth": 1, "linestyle": (0, (3, 1.5))}
_MARKUP = "Markup, 1/θ₁"  # Exponential demand has this in place of a choke price.
_MOST_SOLVED = 500  # The rounds whose equilibrium is drawn, if each has its own.
_ANGLES = np.linspace(0, 2 * np.pi, 361)


class TracedTrial(NamedTuple):
    """The rounds of one trial, and the market in which it was played."""

    rounds: pd.DataFrame
    """The columns of `npg trace`, indexed by round."""
    demand: Family
    """The family of curves that the players fit."""
    true_demand: DemandModel
    market: Curve
    """The parameters of the true curve, with any features at their means. If the market varies,
    they are those of the last round."""
    shown: list[int]
    """The rounds to show: up to three, from just after the opening to the last."""
    scenario: Scenario
    """If it has a prior or a drift, each row of `rounds` holds its own market."""
    rule: Rule | None
    """The rule of the retailer in the equilibrium."""
    assumed_noise: str
    """The policy's option of that name."""

    @property
    def believed_demand(self) -> DemandModel | None:
        """The model that the retailer orders by, or None if the trace does not tell it."""
        noise = self.true_demand.noise
        if self.assumed_noise == "known" and (is_additive(noise) or self.scenario.sigma_known):
            return self.demand.with_noise(noise)
        return self.demand if self.assumed_noise == "normal" and is_additive(noise) else None

    @property
    def has_set(self) -> bool:
        """Whether any belief has a confidence set that is more than a point."""
        return bool((self.rounds.filter(["radius", "leader_radius"]) > 0).any(axis=None))

    def market_in(self, row: pd.Series) -> Curve:
        """Return the parameters of the true curve in one round, given that round's features."""
        if self.scenario.varies:
            choke_price, theta0, theta1, sigma = row[list(TRUTH_COLUMNS)]
            return Curve(theta0, theta1, sigma, choke_price, self.market.terms)
        features = self.scenario.features
        shifts = [f.effect * (row[f"feature_{f.name}"] - f.average) for f in features]
        return self.true_demand.shifted(self.market, sum(shifts)) if shifts else self.market


def render_all(
    rounds: pd.DataFrame,
    structure: MarketStructure,
    scenario: Scenario,
    rule: Rule | None,
    assumed_noise: str,
    title: str,
    is_cautious: bool = False,
) -> dict[str, dict[str, bytes]]:
    """Draw the figures, and return their files by stem and then by suffix.

    Args:
        rounds: The columns of `npg trace`, indexed by round.
        structure: The kind of market in which the trial was played.
        scenario: The parameters of that market.
        rule: The rule of the retailer in the equilibrium, or None to draw no equilibrium.
        assumed_noise: The policy's option of that name.
        title: The title of each figure.
        is_cautious: Whether the option `risk` changes the retailer's order.
    """
    demand = fitted_family(structure.demand)
    true_demand, curves = structure.on_host([scenario])
    market = curves.map(lambda value: np.asarray(value).item())
    last = int(rounds.index[-1])
    first = min(int(rounds["opening"].sum()) + 1, last)
    shown = sorted({round(t) for t in np.geomspace(first, last, 3)})
    trial = TracedTrial(
        rounds.astype(float), demand, true_demand, market, shown, scenario, rule, assumed_noise
    )
    files = {}
    drawings = {"fig2": _demand_line, "fig3": _rays, "fig4": _order_on_cdf, "fig7": _two_sets}
    if scenario.varies:
        trial = trial._replace(market=trial.market_in(trial.rounds.iloc[-1]))
        drawings["choke"] = _choke_prices
    if structure.has_fixed_price:  # The players fit no line, and believe in no choke price.
        drawings = {"fig4": _order_on_cdf}
    if structure.contracts > 1 or is_cautious:
        del drawings["fig4"]  # It marks a neutral retailer's critical fractile under one contract.
    if structure.retailers > 1:  # The paper's figures show one retailer's beliefs.
        drawings = {stem: draw for stem, draw in drawings.items() if not stem.startswith("fig")}
    with style.figure_style(title):
        for stem, draw in ({"trial": _over_time} | drawings).items():
            figure = Figure(figsize=(style.WIDTH, 5 if draw is _over_time else 3.3))
            figure.suptitle(title)
            draw(figure, trial)
            style.legend(figure, *figure.axes[0].get_legend_handles_labels())
            files[stem] = style.render(figure)
    return files


def _over_time(figure: Figure, trial: TracedTrial) -> None:
    """Draw both prices, the order and the believed choke price, beside what they should be."""
    rounds, equilibrium = trial.rounds, _equilibria(trial)
    of_reference = "equilibrium, or true" if trial.rule else "true"
    played = {name: rounds[name] for name in ("wholesale_price", "retail_price", "order")}
    if trial.market.terms.fixed_price is None:
        played["choke_price"] = rounds["choke_price_bar"]
    offered = [f"offered_{key}" for key in trial.scenario.menus]
    played |= {name: rounds[name] for name in offered if name in rounds}
    if trial.scenario.retailers > 1:  # The Nash price at each round's wholesale price replaces it.
        equilibrium = equilibrium.drop(columns="retail_price")
    opening = int(rounds["opening"].sum())
    for axes, (name, values) in zip(style.panels(figure, len(played)), played.items(), strict=True):
        marker = "." if len(rounds) < 4 else None
        axes.plot(values, color=style.BLUE, lw=1, marker=marker, label="played, or believed")
        reference = equilibrium.get(name, pd.Series(dtype=float))
        axes.plot(reference, marker=marker, label=of_reference, **_REFERENCE)
        if name == "retail_price" and trial.scenario.retailers > 1:
            _each_retailer(axes, figure.axes[0], rounds)
        if opening:
            axes.axvspan(0.5, opening + 0.5, color=style.GREY, alpha=0.4, lw=0, label="opening")
        _mark_jumps(axes, trial)
        label = name.replace("_", " ").capitalize()
        is_markup = name == "choke_price" and trial.demand is not LINEAR
        axes.set(xlabel="Round", ylabel=_MARKUP if is_markup else label)
        # The wild values of the first rounds must not flatten the rest.
        later = values.iloc[min(opening, len(values) - 1) :]
        axes.set_ylim(0, 1.25 * max([*reference, later.quantile(0.95)]) or 1)


def _each_retailer(axes: Axes, with_legend: Axes, rounds: pd.DataFrame) -> None:
    """Add each retailer's price, and the Nash and the cartel's prices if they were recorded."""
    lines = {
        "each retailer": (r"^retail_price_\d$", style.SKY, 0.5),
        "Nash": ("^nash_price$", style.GREEN, 1),
        "cartel": ("^cartel_price$", style.RED, 1),
    }
    for label, (pattern, colour, width) in lines.items():
        if not (prices := rounds.filter(regex=pattern)).empty:
            axes.plot(prices, color=colour, lw=width, zorder=3 * width)
            with_legend.plot([], [], color=colour, lw=1, label=label)


def _equilibria(trial: TracedTrial) -> pd.DataFrame:
    """Solve the true market of the first and the last round, and of others if it changes."""
    changes = trial.scenario.drift or trial.scenario.features
    places = np.unique(
        np.linspace(0, len(trial.rounds) - 1, _MOST_SOLVED if changes else 2, dtype=int)
    )
    rows, demand = trial.rounds.iloc[places], trial.true_demand
    numbers = np.array([trial.market_in(row)[:4] for _, row in rows.iterrows()], float)
    curves = Curve(*numbers.reshape(-1, 4).T[..., None])._replace(terms=trial.market.terms)
    if trial.rule is None:
        return pd.DataFrame(curves.choke_price, rows.index, ["choke_price"])
    wholesale = best_wholesale_price(demand, trial.rule, curves)
    retail = newsvendor.retail_price(demand, trial.rule, curves, wholesale)
    base_stock = newsvendor.order(demand, curves, wholesale, retail)
    order = newsvendor.mean_order(demand, curves, retail, base_stock)
    names = ["wholesale_price", "retail_price", "order", "choke_price"]
    return pd.DataFrame(
        np.hstack([wholesale, retail, order, curves.choke_price]), rows.index, names
    )


def _mark_jumps(axes: Axes, trial: TracedTrial) -> None:
    jumps = [dict(change.numbers)["at"] for change in trial.scenario.drift if change.kind == "jump"]
    if shown := [at for at in jumps if at <= trial.rounds.index[-1]]:
        style.mark_jumps(axes, shown)
        axes.plot([], [], label="jump in demand", **style.JUMP)


def _panels(
    figure: Figure, trial: TracedTrial, sharey: bool = False
) -> list[tuple[Axes, pd.Series]]:
    """Make a panel for each round that is shown, and pair it with that round's row."""
    grid = figure.subplots(1, len(trial.shown), squeeze=False, sharey=sharey)[0]
    for axes, t in zip(grid, trial.shown, strict=True):
        axes.set_title(f"Round {t:,}")
        axes.locator_params(nbins=4)
    return [(axes, trial.rounds.loc[t]) for axes, t in zip(grid, trial.shown, strict=True)]


def outline(row: pd.Series, prefix: str = "") -> tuple[np.ndarray, np.ndarray]:
    """Return θ0 and θ1 at points around the edge of a round's confidence set.

    The set is an ellipse, and a ball is the ellipse whose Gram matrix is the identity. With the
    prefix `leader_`, the set is the one that the leader holds when information is unequal.
    """
    level = row[f"{prefix}radius"] * np.cos(_ANGLES) / np.sqrt(row.get(f"{prefix}weight", 1.0))
    slope = row[f"{prefix}radius"] * np.sin(_ANGLES) / np.sqrt(row.get(f"{prefix}spread", 1.0))
    if f"{prefix}weight" not in row:
        level = level * row.get("ball_height", 1.0)
    theta0 = row[f"{prefix}theta0_hat"] + level + slope * row.get(f"{prefix}mean_price", 0.0)
    return theta0, row[f"{prefix}theta1_hat"] + slope


def _curve(trial: TracedTrial, theta0: np.ndarray, theta1: np.ndarray) -> Curve:
    return Curve(theta0, theta1, trial.market.sigma, np.nan)


def _demand_line(figure: Figure, trial: TracedTrial) -> None:
    """Draw Fig. 2: the estimated demand curve, and all that the confidence set allows."""
    mean = trial.demand.mean
    markets = [trial.market]
    if trial.scenario.varies:
        markets = [trial.market_in(trial.rounds.loc[t]) for t in trial.shown]
    limit = max(float(trial.true_demand.price_limit(market, 0.0)) for market in markets)
    top = 1.25 * max(np.asarray(trial.true_demand.at_noise(x, 0.0, 1.0)).item() for x in markets)
    prices = np.linspace(0, max(1.3 * limit, 1.1 * trial.rounds["retail_price"].median()), 200)
    for axes, row in _panels(figure, trial, sharey=True):
        seen = trial.rounds.loc[: row.name].iloc[:-1].head(2000)
        allowed = np.asarray(mean(_curve(trial, *(e[:, None] for e in outline(row))), prices))
        estimate = _curve(trial, row["theta0_hat"], row["theta1_hat"])
        truth = np.ravel(trial.true_demand.mean(trial.market_in(row), prices))
        quantities = seen.get("sales", seen["demand"])
        band = allowed.min(0), allowed.max(0)
        if trial.has_set:
            axes.fill_between(prices, *band, color=style.SKY, alpha=0.5, lw=0, label="set")
        axes.plot(seen["retail_price"], quantities, ".", color="#888888", ms=2.5, label="seen")
        axes.plot(prices, mean(estimate, prices), color=style.BLUE, lw=1, label="estimate")
        axes.plot(prices, truth, ":", color=style.BLACK, label="true demand")
        axes.set(xlabel="Retail price", xlim=(0, prices[-1]), ylim=(-0.04 * top, top))
    figure.axes[0].set_ylabel("Demand")


def _confidence_set(
    axes: Axes, row: pd.Series, prefix: str, label: str | None, look: style.Options
) -> None:
    """Draw an estimate, with θ1 across and θ0 upwards, and its set if there is a label for one."""
    centre = row[f"{prefix}theta1_hat"], row[f"{prefix}theta0_hat"]
    name = "leader's estimate" if prefix else "estimate"
    axes.plot(
        *centre, "+", color=look["color"], ms=6 if label else 11, label=None if label else name
    )
    if label:
        theta0, theta1 = outline(row, prefix)
        axes.fill(theta1, theta0, color=look["color"], alpha=0.15, lw=0)
        axes.plot(theta1, theta0, lw=1, label=label, **look)


def _mark_truth(axes: Axes, trial: TracedTrial, row: pd.Series) -> None:
    """Label the axes, and mark the true θ if the true curve is of the family that is fitted."""
    if trial.true_demand.with_noise(NORMAL) is trial.demand:
        market = trial.market_in(row)
        axes.plot(market.theta1, market.theta0, label="true θ", **_TRUTH)
    axes.margins(0.2)
    axes.set(xlabel="θ₁", ylabel="θ₀" if axes is axes.figure.axes[0] else None)


def _rays(figure: Figure, trial: TracedTrial) -> None:
    """Draw Fig. 3: the confidence set, and the lines of equal choke price that touch it."""
    for axes, row in _panels(figure, trial):
        _confidence_set(axes, row, "", "confidence set" if trial.has_set else None, style.line(0))
        played = row["theta1_bar"], row["theta0_bar"]
        axes.plot(*played, "o", color=style.RED, ms=4, label="θ played")
        _mark_truth(axes, trial, row)
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        theta0, theta1 = outline(row)
        # A line's choke price is θ0/θ1, so these are rays from the origin. A curve's is 1/θ1.
        is_linear = trial.demand.name == "linear"
        steepness = np.arctan2(theta0, theta1) if is_linear else -theta1
        for end, colour, dashes, which in (
            (steepness.argmax(), style.RED, "-", "highest"),
            (steepness.argmin(), style.GREEN, "--", "lowest"),
        ):
            label = f"{which} {choke_price_name(trial.demand.name)}"
            touch = (theta1[end], theta0[end])
            origin = (0, 0) if is_linear else (theta1[end], theta0[end] - 1)
            if trial.has_set and np.ptp(steepness) < np.pi and touch != origin:
                axes.axline(origin, touch, color=colour, ls=dashes, lw=0.9, label=label)


def _order_on_cdf(figure: Figure, trial: TracedTrial) -> None:
    """Draw Fig. 4: the order is where the believed CDF of demand meets the critical fractile."""
    axes = figure.subplots()
    noise = np.linspace(-3.2, 3.2, 200)
    has_stock = trial.market.terms.has_stock
    offered, name = ("available", "stock and order") if has_stock else ("order", "order")
    for index, t in enumerate(trial.shown):
        row = trial.rounds.loc[t]
        look = style.line(index)
        price = row["retail_price"]
        believed = _curve(trial, row["theta0_bar"], row["theta1_bar"])
        believed = believed._replace(sigma=row.get("sigma_hat", believed.sigma))
        if model := trial.believed_demand:
            demands = model.at_noise(believed, price, noise)
            axes.plot(demands, normal.cdf(noise), label=f"belief, round {t:,}", **look)
        fractile = np.asarray(
            trial.market.terms.critical_ratio(row["wholesale_price"], price)
        ).item()
        axes.plot(
            row[offered],
            fractile,
            "o",
            color=look["color"],
            zorder=4,
            label=None if model else f"round {t:,}",
        )
        axes.vlines(row[offered], 0, fractile, color=look["color"], lw=0.7)
    truth = np.ravel(trial.true_demand.at_noise(trial.market_in(row), price, noise))
    axes.plot(truth, normal.cdf(noise), ":", color=style.BLACK, label="true, last round")
    axes.plot([], [], "o", color=style.BLACK, label=f"{name} at the critical fractile")
    axes.set(xlabel="Demand at the round's retail price", ylabel="Cumulative probability")
    axes.set_ylim(0, 1)


def _two_sets(figure: Figure, trial: TracedTrial) -> None:
    """Draw Fig. 7: the two players' sets, which are one set unless information is unequal."""
    leader = "leader_" if "leader_radius" in trial.rounds else ""
    label = "leader's set" if leader else "leader's (the same)"
    for axes, row in _panels(figure, trial):
        _confidence_set(axes, row, "", "follower's set" if trial.has_set else None, style.line(0))
        if trial.has_set or leader:
            _confidence_set(axes, row, leader, label if trial.has_set else None, style.line(1))
        _mark_truth(axes, trial, row)


def _choke_prices(figure: Figure, trial: TracedTrial) -> None:
    """Draw the true choke price in each round, and the one that the retailer believed in."""
    axes = figure.subplots()
    true, believed = trial.rounds["choke_price_true"], trial.rounds["choke_price_bar"]
    axes.plot(believed, color=style.BLUE, lw=1, label="believed")
    axes.plot(true, color=style.BLACK, lw=1, label="true")
    _mark_jumps(axes, trial)
    label = "Choke price" if trial.demand is LINEAR else _MARKUP
    # The wild beliefs of the first rounds must not flatten the rest.
    top = 1.25 * max(true.max(), believed.quantile(0.95))
    axes.set(xlabel="Round", ylabel=label, ylim=(0, top))

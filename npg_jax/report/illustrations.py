"""The paper's Fig. 2, 3, 4 and 7, drawn from one traced trial."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from npg_jax.market.curves import Demand
from npg_jax.market.demand import Curve, DemandModel, Family
from npg_jax.market.families import LINEAR
from npg_jax.market.features import Feature
from npg_jax.market.scenario import Scenario
from npg_jax.market.truth import MarketStructure
from npg_jax.numerics import normal
from npg_jax.report import style

_TRUTH: dict[str, Any] = {"color": style.INK, "marker": "*", "markersize": 9, "linestyle": "none"}
_ANGLES = np.linspace(0, 2 * np.pi, 361)


class Trial(NamedTuple):
    rounds: pd.DataFrame
    """The columns of `npg trace`, indexed by round."""
    demand: Family
    """The form that the players take demand to have."""
    true_demand: DemandModel
    market: Curve
    moments: list[int]
    """Up to three rounds to show, from just after the opening to the last."""
    features: tuple[Feature, ...]

    def market_in(self, row: pd.Series) -> Curve:
        """The round's own. `market` has the features at their means."""
        shifts = [f.effect * (row[f"feature_{f.name}"] - f.average) for f in self.features]
        return self.true_demand.shifted(self.market, sum(shifts)) if shifts else self.market


def render_all(
    rounds: pd.DataFrame, form: MarketStructure, scenario: Scenario, title: str
) -> dict[str, dict[str, bytes]]:
    """The files of each figure, by stem and suffix."""
    demand, last = LINEAR if isinstance(form.demand, Demand) else form.demand, int(rounds.index[-1])
    true_demand, curves = form.on_host([scenario])
    market = curves.map(lambda value: np.asarray(value).item())
    first = min(int(rounds["opening"].sum()) + 1, last)
    moments = sorted({round(t) for t in np.geomspace(first, last, 3)})
    trial = Trial(rounds.astype(float), demand, true_demand, market, moments, scenario.features)
    files = {}
    drawings = {"fig2": _demand_line, "fig3": _rays, "fig4": _order_on_cdf, "fig7": _two_sets}
    with style.house_style(title):
        for stem, draw in drawings.items():
            figure = Figure(figsize=(style.WIDTH, 3.3))
            figure.suptitle(title)
            draw(figure, trial)
            handles, labels = figure.axes[0].get_legend_handles_labels()
            style.legend(figure, handles, labels)
            files[stem] = style.render(figure)
    return files


def _panels(figure: Figure, trial: Trial, **sharing: Any) -> list[tuple[Axes, pd.Series]]:
    grid = figure.subplots(1, len(trial.moments), squeeze=False, **sharing)[0]
    for axes, t in zip(grid, trial.moments, strict=True):
        axes.set_title(f"Round {t:,}")
        axes.locator_params(nbins=4)
    return [(axes, trial.rounds.loc[t]) for axes, t in zip(grid, trial.moments, strict=True)]


def outline(row: pd.Series, prefix: str = "") -> tuple[np.ndarray, np.ndarray]:
    """θ0 and θ1 around the edge of a round's confidence set. A ball is the ellipse of V = I."""
    weight, spread = row.get(f"{prefix}weight", 1.0), row.get(f"{prefix}spread", 1.0)
    lift = row[f"{prefix}radius"] * np.cos(_ANGLES) / np.sqrt(weight)
    tilt = row[f"{prefix}radius"] * np.sin(_ANGLES) / np.sqrt(spread)
    if f"{prefix}weight" not in row:
        lift = lift * row.get("ball_height", 1.0)
    theta0 = row[f"{prefix}theta0_hat"] + lift + tilt * row.get(f"{prefix}mean_price", 0.0)
    return theta0, row[f"{prefix}theta1_hat"] + tilt


def _curve(trial: Trial, theta0: Any, theta1: Any) -> Curve:
    return Curve(theta0, theta1, trial.market.sigma, np.nan)


def _demand_line(figure: Figure, trial: Trial) -> None:
    """Fig. 2: the estimated demand curve, and every curve that the confidence set allows."""
    mean, true = trial.demand.mean, trial.true_demand
    reach = float(true.price_limit(trial.market, 0.0))
    prices = np.linspace(0, max(1.3 * reach, 1.1 * trial.rounds["retail_price"].median()), 200)
    for axes, row in _panels(figure, trial, sharey=True):
        seen = trial.rounds.loc[: row.name].iloc[:-1].head(2000)
        allowed = np.asarray(mean(_curve(trial, *(e[:, None] for e in outline(row))), prices))
        estimate = _curve(trial, row["theta0_hat"], row["theta1_hat"])
        axes.fill_between(
            prices, allowed.min(0), allowed.max(0), color=style.SKY, alpha=0.5, lw=0, label="set"
        )
        axes.plot(
            seen["retail_price"],
            seen.get("sales", seen["demand"]),
            ".",
            color="#888888",
            ms=2.5,
            label="seen",
        )
        axes.plot(prices, mean(estimate, prices), color=style.BLUE, lw=1, label="estimate")
        axes.plot(
            prices,
            np.ravel(true.mean(trial.market_in(row), prices)),
            ":",
            color=style.INK,
            label="true demand",
        )
        top = 1.25 * np.asarray(true.at_noise(trial.market, 0.0, 1.0)).item()
        axes.set(xlabel="Retail price", xlim=(0, prices[-1]), ylim=(-0.04 * top, top))
    figure.axes[0].set_ylabel("Demand")


def _set(axes: Axes, row: pd.Series, prefix: str, label: str, look: dict[str, Any]) -> None:
    theta0, theta1 = outline(row, prefix)
    axes.fill(theta1, theta0, color=look["color"], alpha=0.15, lw=0)
    axes.plot(theta1, theta0, lw=1, label=label, **look)
    axes.plot(row[f"{prefix}theta1_hat"], row[f"{prefix}theta0_hat"], "+", color=look["color"])


def _with_truth(axes: Axes, trial: Trial, row: pd.Series) -> None:
    if trial.true_demand is trial.demand:
        axes.plot(trial.market.theta1, trial.market_in(row).theta0, label="true θ", **_TRUTH)
    axes.margins(0.2)
    axes.set(xlabel="θ₁", ylabel="θ₀" if axes is axes.figure.axes[0] else None)


def _rays(figure: Figure, trial: Trial) -> None:
    """Fig. 3: the confidence set, and the lines of equal choke price that touch it."""
    for axes, row in _panels(figure, trial):
        _set(axes, row, "", "confidence set", style.line(0))
        axes.plot(
            row["theta1_bar"], row["theta0_bar"], "o", color=style.RED, ms=4, label="θ played"
        )
        _with_truth(axes, trial, row)
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        theta0, theta1 = outline(row)
        # A line's choke price is θ0/θ1, so these are rays from the origin. A curve's is 1/θ1.
        is_linear = trial.demand.name == "linear"
        bearing = np.arctan2(theta0, theta1) if is_linear else -theta1
        for end, colour, dashes, label in (
            (bearing.argmax(), style.RED, "-", "highest choke price"),
            (bearing.argmin(), style.GREEN, "--", "lowest choke price"),
        ):
            touch = (theta1[end], theta0[end])
            origin = (0, 0) if is_linear else (theta1[end], theta0[end] - 1)
            if np.ptp(bearing) < np.pi and touch != origin:
                axes.axline(origin, touch, color=colour, ls=dashes, lw=0.9, label=label)


def _order_on_cdf(figure: Figure, trial: Trial) -> None:
    """Fig. 4: the order is where the believed CDF of demand meets the critical fractile."""
    axes, noise = figure.subplots(), np.linspace(-3.2, 3.2, 200)
    for index, t in enumerate(trial.moments):
        row, look = trial.rounds.loc[t], style.line(index)
        price, believed = row["retail_price"], _curve(trial, row["theta0_bar"], row["theta1_bar"])
        believed = believed._replace(sigma=row.get("sigma_hat", believed.sigma))
        demands = trial.demand.at_noise(believed, price, noise)
        axes.plot(demands, normal.cdf(noise), label=f"belief, round {t:,}", **look)
        salvage = trial.market.terms.salvage
        fractile = max(price - row["wholesale_price"], 0.0) / max(price - salvage, 1e-30)
        axes.plot(row["order"], fractile, "o", color=look["color"], zorder=4)
        axes.vlines(row["order"], 0, fractile, color=look["color"], lw=0.7)
    truth = np.ravel(trial.true_demand.at_noise(trial.market_in(row), price, noise))
    axes.plot(truth, normal.cdf(noise), ":", color=style.INK, label="true, last round")
    axes.plot([], [], "o", color=style.INK, label="order at the critical fractile")
    axes.set(
        xlabel="Demand at the round's retail price", ylabel="Cumulative probability", ylim=(0, 1)
    )


def _two_sets(figure: Figure, trial: Trial) -> None:
    """Fig. 7: the two players' sets. They are one set unless information is unequal."""
    leader = "leader_" if "leader_radius" in trial.rounds else ""
    for axes, row in _panels(figure, trial):
        _set(axes, row, "", "follower's set", style.line(0))
        _set(axes, row, leader, "leader's set" if leader else "leader's (the same)", style.line(1))
        _with_truth(axes, trial, row)

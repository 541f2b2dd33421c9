"""Sales against price, with the fitted demand curve."""

import numpy as np
from matplotlib.figure import Figure

from npg_jax.estimation.regression import Fit
from npg_jax.estimation.sales import Sales, TableOptions
from npg_jax.report import style, wording

_MOST_POINTS = 5000


def render(
    sales: Sales, fit: Fit, options: TableOptions, name: str, equilibrium_price: float | None
) -> dict[str, bytes]:
    shown = np.random.default_rng(0).permutation(len(sales.price))[:_MOST_POINTS]
    sample = f" ({len(shown):,} of {len(sales.price):,})" if len(shown) < len(sales.price) else ""
    ends = [sales.price.min(), sales.price.max(), *filter(None, [equilibrium_price])]
    prices = np.linspace(min(ends), max(ends), 200)
    with style.house_style(name + options.price + options.quantity):
        figure = Figure(figsize=(style.WIDTH, 4.2))
        axes = figure.subplots()
        for rows, label, look in (
            (shown[~sales.sold_out[shown]], f"sales{sample}", {"marker": "o", "color": style.BLUE}),
            (shown[sales.sold_out[shown]], "sold out", {"marker": "^", "color": style.ORANGE}),
        ):
            if len(rows):
                points = sales.price[rows], sales.quantity[rows]
                axes.scatter(*points, s=12, alpha=0.6, linewidths=0, label=label, **look)  # type: ignore[arg-type]
        mean, noise = fit.mean(prices), fit.sigma * np.array([[-1.96], [1.96]])
        is_linear = fit.demand == "linear"
        low, high = (
            np.maximum(mean + noise, 0) if is_linear else mean * np.exp(noise - fit.sigma**2 / 2)
        )
        label = "mean demand" + ", controls at their means" * bool(fit.effects)
        axes.plot(prices, mean, color=style.RED, label=label)
        axes.fill_between(
            prices, low, high, color=style.RED, alpha=0.12, lw=0, label="95% of demand"
        )
        if equilibrium_price:
            axes.axvline(
                equilibrium_price, color=style.INK, ls=":", lw=1, label="equilibrium price"
            )
        axes.yaxis.set_major_formatter(lambda value, _: wording.setting(value))
        curve = {"theta0": fit.level, "theta1": fit.theta1, "sigma": fit.sigma}
        axes.set(
            title=wording.market({"name": name, "demand": fit.demand, **curve}, {}),
            xlabel=_label(options.price, options.log_price),
            ylabel=_label(options.quantity, options.log_quantity),
        )
        style.legend(figure, *axes.get_legend_handles_labels())
        return style.render(figure)


def _label(column: str, is_log: bool) -> str:
    return f"exp({wording.short(column)})" if is_log else wording.short(column)

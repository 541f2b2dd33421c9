"""The figure of `npg fit`: sales against price, with the fitted demand curve."""

import numpy as np
from matplotlib.figure import Figure

from npg_jax.estimation.regression import DemandFit
from npg_jax.estimation.sales import Sales, TableOptions
from npg_jax.report import style, wording

_MOST_POINTS = 5000


def render(
    sales: Sales, fit: DemandFit, options: TableOptions, name: str, equilibrium_price: float | None
) -> dict[str, bytes]:
    """Draw a market's sales with its fit, and return the figure's files by their suffixes.

    Args:
        sales: The observations. A large table is shown by a random sample of its rows.
        fit: The curve, which is drawn with a band that holds 95% of demand.
        options: The table's options, which name the axes.
        name: The market's name, for the title.
        equilibrium_price: The retail price to mark, or None.
    """
    shown = np.random.default_rng(0).permutation(len(sales.price))[:_MOST_POINTS]
    sample = f" ({len(shown):,} of {len(sales.price):,})" if len(shown) < len(sales.price) else ""
    ends = [sales.price.min(), sales.price.max(), *filter(None, [equilibrium_price])]
    prices = np.linspace(min(ends), max(ends), 200)
    mean = fit.mean(prices)
    scores = np.array([[-1.96], [1.96]])
    if fit.demand == "linear":
        band = np.maximum(fit.distribution.quantile(mean, fit.sigma, scores), 0)
    else:
        band = mean * np.exp(fit.sigma * scores - fit.sigma**2 / 2)
    with style.figure_style(name + options.price + options.quantity):
        figure = Figure(figsize=(style.WIDTH, 4.2))
        axes = figure.subplots()
        for rows, label, marker, color in (
            (shown[~sales.sold_out[shown]], f"sales{sample}", "o", style.BLUE),
            (shown[sales.sold_out[shown]], "sold out", "^", style.ORANGE),
        ):
            if len(rows):
                x, y = sales.price[rows], sales.quantity[rows]
                axes.scatter(x, y, s=12, marker=marker, color=color, alpha=0.6, lw=0, label=label)
        label = "mean demand, controls at their means" if fit.effects else "mean demand"
        axes.plot(prices, mean, color=style.RED, label=label)
        axes.fill_between(prices, *band, color=style.RED, alpha=0.12, lw=0, label="95% of demand")
        if equilibrium_price:
            label = "equilibrium price"
            axes.axvline(equilibrium_price, color=style.BLACK, ls=":", lw=1, label=label)
        axes.yaxis.set_major_formatter(lambda value, _: wording.parameter_value(value))
        axes.set(
            title=wording.market({"name": name, **fit.keys}, {}),
            xlabel=_label(options.price, options.log_price),
            ylabel=_label(options.quantity, options.log_quantity),
        )
        style.legend(figure, *axes.get_legend_handles_labels())
        return style.render(figure)


def _label(column: str, is_log: bool) -> str:
    return f"exp({wording.short(column)})" if is_log else wording.short(column)

"""The figure of the claims: measured curves on log axes, beside the paper's promised slopes."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from experiments.claims.statements import Measurements
from npg_jax.report import style


def _per_round(total: xr.DataArray) -> xr.DataArray:
    """Increments between rounds that are about even on a log axis."""
    wanted = np.geomspace(20, int(total["round"][-1]), 20)
    sparse = total.sel(round=wanted, method="nearest").drop_duplicates("round")
    return sparse.diff("round") / sparse["round"].diff("round")


def render(measured: Measurements) -> dict[str, bytes]:
    """Draw one panel for each claim about a rate, and return the figure's files by format."""
    constant, curve = measured.constant, measured.curve
    choke_error = curve("choke_error", "q75") / constant(lambda solved: solved["choke_price"])
    best = constant(lambda solved: solved["riskless"]["leader_profit"])
    t = np.geomspace(100, measured.decades[-1])
    decay = np.sqrt(np.log(t) / t)
    panels = (  # Title, label, curves, and the reference with its name.
        ("Lemma 3.1", "Coverage", curve("coverage"), 0.95 + 0 * t, "0.95"),
        ("Theorem 3", "Choke error / H (q75)", choke_error, decay, "√(ln t / t)"),
        (
            "Lemma 3.2",
            "Summed choke error / H",
            choke_error.sel(round=slice(20, None)).cumulative_integrate("round"),
            t * decay,
            "√(t ln t)",
        ),
        (
            "Theorem 4",
            "Follower's slope / ε_B",
            _per_round(curve("follower_regret")) / constant(lambda solved: solved["epsilon_B"]),
            1 + 0 * t,
            "ε_B",
        ),
        (
            "Theorem 5",
            "Leader's slope / G*",
            _per_round(curve("leader_regret")) / best,
            decay / 10,
            "√(ln t / t)",
        ),
        ("Theorem 6", "Distance from a* / a*", measured.distance, decay, "√(ln t / t)"),
    )
    with style.figure_style():
        figure = Figure(figsize=(style.WIDTH, 5.2))
        for axes, panel in zip(figure.subplots(2, 3).flat, panels, strict=True):
            title, label, curves, reference, name = panel
            shown = curves.mean("run").sel(round=slice(100, None))
            for index, values in enumerate(shown.where(shown > 0).transpose("scenario", ...)):
                axes.plot(shown["round"], values, **style.line(index))
            axes.plot(t, reference, color=style.BLACK, linewidth=0.7)
            axes.set(title=f"{title}: {name}", xlabel="Round", ylabel=label)
            style.logarithmic(axes, "xy")
        style.legend(figure, axes.lines, [*measured.lnpg["scenario"].values, "promised"])
        return style.render(figure)

"""Warnings about what a sweep has found."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from npg_jax.config.study import Cell, Study
from npg_jax.errors import listing
from npg_jax.store.results import LOST, cell_names, failed

_SHORTEST_JUDGED = 500  # Rounds. Before that a sound learner may still be exploring.
_ABOVE_CHOKE = 0.005


def warnings(study: Study, results: xr.Dataset) -> Iterator[str]:
    names = np.array(cell_names(results))

    def worst(variable: str, limit: float) -> str:
        """The cells above the limit, worst first."""
        shares = results[variable].values.ravel() if variable in results else np.zeros(0)
        order = [index for index in np.argsort(-shares) if shares[index] > limit]
        return listing(f"{names[index]} ({100 * shares[index]:.3g}%)" for index in order)

    if study.config.horizon >= _SHORTEST_JUDGED and (cells := worst("lost_share", LOST)):
        yield (
            f"Trials were lost in {cells}: at the end they still cost the leader over a quarter "
            "of her profit, and they drive the means. In a noisy market try `opening: careful`, "
            "a `history`, or a lower price_max. A slow learner needs a longer horizon."
            + _spiral(study.cells, results["lost_share"].values.ravel())
        )
    if cells := worst("above_choke_share", _ABOVE_CHOKE):
        yield (
            f"The retailer beat his benchmark by pricing above the choke price, where noise still "
            f"sells, in this share of rounds: {cells}. So follower_regret is too low there, and "
            "can be negative. Compare follower_reward, or try `opening: careful`."
        )
    unjudged = (
        results["lost_share"].isnull() & ~failed(results) if "lost_share" in results else False
    )
    if np.any(unjudged):
        yield "Cells from an earlier release have no lost_share. A new folder would give them one."
    if "failure" in results:
        causes = dict.fromkeys(filter(None, results["failure"].values.flat))
        cells = listing(names[failed(results).values.ravel()])
        yield f"These cells failed, and have no numbers: {cells}. {next(iter(causes))}"


def _spiral(cells: list[Cell], lost_shares: np.ndarray) -> str:
    """The cause that neither an opening nor patience mends, if a lost cell has it."""
    is_cause = any(
        share > LOST
        and cell.setting.scenario.observe == "sales"
        and cell.rules.policy.choice("censoring", cell.setting.options) == "ignore"
        for cell, share in zip(cells, lost_shares, strict=True)
    )
    advice = " None of these mends `censoring: ignore`, which sinks with time: use `tobit`."
    return advice if is_cause else ""

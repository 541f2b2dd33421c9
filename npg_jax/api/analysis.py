"""The exported functions that turn results into rankings, tables, figures and reports.

They are the Python interface to the last step of the flow (store -> figures). All but
`write_report` also take a selection of results, which the helpers at the end of this module check.
"""

import json
import math
import numbers
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from npg_jax.errors import Caution, InputError, quote, suggest
from npg_jax.report import load_matplotlib, ranking, tables
from npg_jax.report.filenames import PAGE
from npg_jax.report.publish import report_files
from npg_jax.store.folder import write_files
from npg_jax.store.metrics import metrics_of, rankable, regrets_of
from npg_jax.store.names import NOT_METRICS, OF_OPENING, WITHIN_CELL
from npg_jax.store.results import config_of, swept, trials_played

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST_IN_TAIL = 50  # Trials. With fewer, the interval of their mean is often too narrow.


def rank(
    results: xr.Dataset,
    metric: str = "leader_regret",
    *,
    higher_is_better: bool | None = None,
    across: str = "policy",
    tail: float | None = None,
) -> pd.DataFrame:
    """Rank the policies by a final regret or profit, within each scenario and point of the grid.

    Args:
        results: The results of a sweep, or a `.sel` of their scenarios, policies or parameters.
        metric: The metric to rank by. It must be cumulative, as a regret or a profit is, or the
            ratio of two sums, as `leader_loss` is.
        higher_is_better: Whether the highest value ranks first. By default the metric's own
            declaration decides, which puts the highest profit first and the lowest regret.
        across: A key of the grid, to rank its values for each policy instead.
        tail: A share such as 0.05, to rank by the mean of that share of worst trials. `mean` and
            `stderr` are then of those trials. The sweep must have had `save_trials`.

    Returns:
        A table with the columns of `ranking.csv` and a row for each cell, the best one first.
        `behind_best` is the gap to the best one's mean, and `ci_low` and `ci_high` are the ends
        of its 95% interval, which pairs the two cells trial by trial.

    Raises:
        InputError: The results lack that metric, or the selection lacks the last round, some
            trials or a statistic that a ranking needs.

    Example:
        >>> import npg_jax
        >>> market = {"name": "shop", "theta0": 18, "theta1": 7, "sigma": 3.2, "kappa": 1}
        >>> results = npg_jax.simulate(
        ...     scenarios=[market], policies=["lnpg", "oracle"], trials=8, horizon=20
        ... )
        >>> npg_jax.rank(results)["policy"].tolist()
        ['oracle', 'lnpg']
    """
    results = _ready_to_rank(results, metric, across, tail)
    if tail is not None:
        is_high = ranking.prefers_higher(results, metric, higher_is_better)
        results = ranking.worst_trials(results, metric, tail, is_high)
    return ranking.rank_by_each(results, [metric], higher_is_better, across)


def table(
    results: xr.Dataset,
    metric: str = "leader_regret",
    format: str = "markdown",
    *,
    higher_is_better: bool | None = None,
    across: str = "policy",
    tail: float | None = None,
) -> str:
    """Write the ranking as a table for a paper, with each number rounded by its standard error.

    Args:
        results: The results of a sweep, or a `.sel` of their scenarios, policies or parameters.
        metric: The metric to rank by, as in `rank`.
        format: `latex`, `markdown` or `csv`.
        higher_is_better: Whether the highest value ranks first, as in `rank`.
        across: A key of the grid, to rank its values for each policy instead.
        tail: A share such as 0.05, to rank by the mean of that share of worst trials.

    Returns:
        The text of the table, as `npg table` prints it.

    Raises:
        InputError: The format is unknown, or `rank` would refuse the results.
    """
    results = _ready_to_rank(results, metric, across, tail)
    ranked = tables.ranking(results, None, metric, higher_is_better, across, tail)
    return tables.for_paper(ranked, format)


def exponents(results: xr.Dataset | xr.DataArray, metric: str = "leader_regret") -> pd.DataFrame:
    """Estimate how fast regret grows in each cell: the α of regret ≈ T^α after T rounds.

    The fit uses only what the last nine tenths of the rounds add, so the opening does not bias it.
    A metric that does not grow steadily there, such as the oracle's regret, gets NaN and a warning.

    Args:
        results: The results of a sweep, or any `.sel` of them. A single variable, such as
            `results["follower_regret"]`, is its own metric.
        metric: The metric whose growth is fitted.

    Returns:
        A table with a row for each cell. Its columns are `scenario`, `policy`, `exponent`, the
        ends `ci_low` and `ci_high` of a 95% interval, and any swept parameters.

    Raises:
        InputError: The results lack the metric, or the means of at least 100 rounds.
    """
    dataset = _with_all_dimensions(results)
    is_own_metric = isinstance(results, xr.DataArray) and metric == "leader_regret"
    metric = _checked_metric(dataset, None if is_own_metric else metric)
    found = ranking.exponents(dataset, metric)
    if names := ", ".join(found.loc[found["exponent"].isna(), "policy"].unique()):
        message = f"{metric} does not grow steadily for {names}, so has no exponent."
        warnings.warn(message, stacklevel=2)
    return found


def plot(
    results: xr.Dataset | xr.DataArray,
    metric: str | Sequence[str] | None = None,
    log: bool = False,
    ax: "Axes | Sequence[Axes] | np.ndarray | None" = None,
) -> "Figure":
    """Draw one or more metrics of the results, with panels for each scenario.

    Args:
        results: The results of a sweep, one metric of them, or any `.sel` of either. If only one
            round is left, the metric is drawn against a swept parameter or the policy.
        metric: The metric to draw. By default it is the first that was recorded, which is usually
            `leader_regret`. A list gives a panel for each scenario and metric, and one legend below
            them. If a parameter was swept, those panels show the last round against it.
        log: Whether both axes are logarithmic.
        ax: Matplotlib axes to draw on: one for everything, or one for each panel. Your own
            settings then decide the fonts, so set `pdf.fonttype` and `ps.fonttype` to 42 for a
            journal.

    Returns:
        The figure. Without `ax` it is a new one that pyplot does not know of. Jupyter shows it as
        the value of a cell, and its `savefig` embeds no Type 3 fonts.

    Raises:
        InputError: The results lack the metric, or have too many scenarios or lines to draw.

    Example:
        >>> import npg_jax
        >>> market = {"name": "shop", "theta0": 18, "theta1": 7, "sigma": 3.2, "kappa": 1}
        >>> results = npg_jax.simulate(
        ...     scenarios=[market], policies=["lnpg"], trials=8, horizon=20
        ... )
        >>> npg_jax.plot(results, "leader_regret", log=True).savefig("regret.pdf")
    """
    load_matplotlib()
    from npg_jax.report import plotting

    dataset = _with_all_dimensions(results)
    if isinstance(metric, str) or not isinstance(metric, Iterable):
        return plotting.draw(dataset, _checked_metric(dataset, metric), log, ax)
    if not (metrics := [_checked_metric(dataset, name) for name in metric]):
        raise InputError("The list of metrics is empty. Name at least one.")
    return plotting.draw_several(dataset, metrics, log, ax)


def write_report(results: xr.Dataset, out: str | os.PathLike[str]) -> Path:
    """Write a sweep's tables, figures and page into a folder, as `npg plot` does.

    Args:
        results: The results of a whole sweep, with nothing selected away.
        out: The folder. It is created if it does not exist.

    Returns:
        The path of `report.html`.

    Raises:
        InputError: The results are a selection, or the folder is in use, cannot be written in or
            has a file in the way that npg did not write.
    """
    if not _is_whole_sweep(results):
        raise InputError("A report is of a whole sweep. Give its results with no selection.")
    write_files(Path(out), report_files(results, with_figures=True), warnings.warn)
    return Path(out) / PAGE


def _with_all_dimensions(results: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return a selection as a dataset, in which each dimension that `.sel` removed is restored."""
    is_labelled = isinstance(results, xr.Dataset | xr.DataArray)
    if not is_labelled or not {"scenario", "policy", "round"} <= {*results.coords}:
        raise InputError(
            "Give the results of a sweep or one metric of them, "
            "or a `.sel` of either without `drop=True`."
        )
    if isinstance(results, xr.DataArray):
        if not _is_metric(results):
            raise InputError(f"{results.name or 'This'} has no rounds. Give a metric instead.")
        results = results.to_dataset(name=results.name or "value")
    if empty := [dim for dim, size in results.sizes.items() if not size]:
        raise InputError(f"The selection has no {empty[0]}. Select at least one.")
    grid = json.loads(results.attrs.get("config", "{}")).get("grid", {})
    known = dict.fromkeys(["scenario", "policy", *grid, *map(str, results.coords)])
    cell = [dim for dim in known if dim in results.coords and dim not in WITHIN_CELL]
    restored = {}
    for name, variable in results.data_vars.items():
        is_of_opening = name in OF_OPENING and results.attrs and name not in metrics_of(results)
        within = ("statistic", "round") if _is_metric(variable) and not is_of_opening else ()
        dims = [*cell, *(dim for dim in within if dim in variable.coords)]
        variable = variable.expand_dims([dim for dim in dims if dim not in variable.dims])
        restored[name] = variable.transpose(*dims, ...).reset_coords(drop=True)
    dataset = xr.Dataset(restored, attrs=results.attrs)
    if "cell_key" not in dataset:
        dataset["cell_key"] = (cell, np.full([dataset.sizes[dim] for dim in cell], "?"))
    return dataset


def _is_metric(variable: xr.DataArray) -> bool:
    """Return whether a variable is recorded round by round.

    Selecting one round removes that dimension and gives every variable the coordinate, so then
    the list of the other stored variables decides.
    """
    is_other = variable.name in NOT_METRICS or {"trial", "group"} & {*variable.dims}
    is_of_opening = variable.name in OF_OPENING and "statistic" not in variable.coords
    is_count = variable.dtype.kind == "i"  # As `trials_played` is, under a tolerance.
    return "round" in variable.dims or not (is_other or is_of_opening or is_count)


def _is_whole_sweep(results: xr.Dataset) -> bool:
    """Return whether no cell, round or statistic has been selected away."""
    if not isinstance(results, xr.Dataset) or not {"cell_key", "round"} <= {*results.variables}:
        return False
    config = config_of(results)
    sizes = {"scenario": len(config["scenarios"]), "policy": len(config["policies"])}
    sizes |= {dim: len(points) for dim, points in config.get("grid", {}).items()}
    return (
        results["cell_key"].sizes == sizes
        and {"round", "statistic"} <= {*results.dims}
        and {1, config["horizon"]} <= {*results["round"].values}
        and len(results["statistic"]) == (5 if results.attrs["quantile_trials"] else 2)
    )


def _checked_metric(results: xr.Dataset, metric: str | None) -> str:
    """Return the name of a metric that the results have. None stands for the first of them."""
    known = [str(name) for name, values in results.data_vars.items() if "round" in values.dims]
    if metric is None and known:
        return known[0]
    if metric is None or metric not in known:
        hint = suggest(str(metric), known)
        if not hint.startswith("Did you mean"):
            hint += " To record another, add it to `metrics` in the config."
        raise InputError(f"The results have no metric {metric!r}. {hint}")
    return metric


def _ready_to_rank(results: xr.Dataset, metric: str, across: str, tail: float | None) -> xr.Dataset:
    """Return a selection with all its dimensions, after any refusal or warning of its ranking."""
    results = _with_all_dimensions(results)
    _check_rankable(results, metric)
    if across not in ["policy", *(keys := swept(results))]:
        hint = suggest(str(across), keys) if keys else "The config has no `grid`. Add one."
        raise InputError(f"{across!r} was not swept, so there are no values to rank. {hint}")
    if tail is not None:
        _check_tail(results, metric, tail)
    for caution in ranking.cautions(results, metric, across):
        warnings.warn(caution, Caution, stacklevel=3)
    return results


def _check_tail(results: xr.Dataset, metric: str, tail: float) -> None:
    """Refuse a share of worst trials that cannot be judged, and warn of one that has few trials."""
    if not (isinstance(tail, numbers.Real) and 0 < tail < 1):
        raise InputError(f"The tail is a share between 0 and 1, such as 0.05, not {quote(tail)}.")
    if f"final_{metric}" not in results:
        raise InputError("A tail needs each trial's total. Sweep again with `save_trials: true`.")
    trials = int(trials_played(results).min())
    if tail * trials < _FEWEST_IN_TAIL:
        problem = f"The worst {100 * tail:g}% of {trials:,} trials are too few for"
        mend = f"Play at least {math.ceil(_FEWEST_IN_TAIL / tail):,} trials, or widen the tail."
        if tail * trials < 2:
            raise InputError(f"{problem} an interval. {mend}")
        warnings.warn(f"{problem} a reliable interval. {mend}", Caution, stacklevel=4)


def _check_rankable(results: xr.Dataset, metric: str) -> None:
    """Raise an `InputError` unless the results hold all that a ranking by a metric needs."""
    lacks_groups = metric in results and f"grouped_{metric}" not in results
    # A whole dataset always has the equilibrium profit, and the groups of each regret.
    is_selection = "equilibrium_profit" not in results or metric in regrets_of(results)
    if "config" not in results.attrs or (lacks_groups and is_selection):
        raise InputError("A ranking needs the whole dataset. Do not select its variables.")
    if not {"mean", "stderr"} <= {*np.ravel(results.coords.get("statistic", []))}:
        raise InputError("A ranking needs the mean and stderr. Do not select a statistic.")
    if not rankable(results) and metric not in results:
        raise InputError("A ranking needs a regret or a profit. Add one to `metrics`.")
    if _checked_metric(results, metric) not in rankable(results):
        raise InputError(ranking.not_paired(metric, may_be_old="metrics" not in results.attrs))

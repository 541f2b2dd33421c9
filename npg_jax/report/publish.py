"""All the files that are made from a sweep's stored results: CSV tables, figures and the page.

This is the entry to the last step of the flow (store -> figures). Matplotlib is imported only if
figures are wanted.
"""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from npg_jax.report import filenames, load_matplotlib, ranking, tables
from npg_jax.report.figure_process import FigureProcess
from npg_jax.store.metrics import built_in_rankable, metrics_of, regrets_of, with_role
from npg_jax.store.results import swept


def report_files(
    results: xr.Dataset, with_figures: bool, second_process: FigureProcess | None = None
) -> dict[str, bytes]:
    """Make the files that present a sweep's results, and return their contents by name.

    Args:
        results: The results of a whole sweep.
        with_figures: Whether to make the figures and the page, as well as the CSV files.
        second_process: A process that draws the figure files while this one draws those of the
            page. Without one, or if it fails, everything is drawn here.
    """
    aside = with_role(metrics_of(results), "side regret")
    of_players = [name for name in built_in_rankable(results) if name not in aside]
    ranked = ranking.rank_by_each(results, of_players or regrets_of(results))
    files = {
        filenames.SUMMARY: summary_csv(results),
        filenames.RANKING: tables.to_csv(ranked),
    }
    if not with_figures:
        return files
    if second_process:
        second_process.send_results(results)
    load_matplotlib()
    from npg_jax.report import figures, page

    def images() -> Iterator[tuple[filenames.Plot, bytes]]:
        received = second_process and second_process.receive_figures()
        for plot, rendered in received or figures.render_all(results):
            files.update({f"{plot.stem}.{suffix}": x for suffix, x in rendered.items()})
            yield plot, rendered["png"]

    content = page.render(results, images())
    return files | {filenames.PAGE: content}


def summary_csv(results: xr.Dataset) -> bytes:
    """Make `summary.csv`, which has the statistics of each cell and metric in the last round."""
    grid = swept(results)
    final = results[list(metrics_of(results))].isel(round=-1, drop=True).to_dataarray("metric")
    statistics = results["statistic"].values.tolist()
    order = ["scenario", "policy", *grid, "metric"]
    index = ranking.product_index(final, order)
    values = final.transpose(*order, "statistic").values.reshape(len(index), -1)
    table = pd.DataFrame(values, index, statistics).reset_index()
    table = table[["scenario", "policy", "metric", *statistics, *grid]]
    table = ranking.with_cell_columns(table, results)
    return tables.to_csv(table[table["mean"].notna() | (table.get("failure", "") != "")])

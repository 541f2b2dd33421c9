"""Every figure of a sweep."""

from collections.abc import Iterator

import xarray as xr

from npg_jax.report import curves, distributions, filenames, grids, style, wording
from npg_jax.store.results import config_of, failed, swept


def render_all(results: xr.Dataset) -> Iterator[tuple[filenames.Plot, dict[str, bytes]]]:
    config = config_of(results)
    grid = config.get("grid", {})
    titles = {scenario["name"]: wording.market(scenario, grid) for scenario in config["scenarios"]}
    for name, has_failed in failed(results).any(swept(results)).to_pandas().iterrows():
        if policies := wording.short(", ".join(has_failed.index[has_failed]), 60):
            titles[name] += f"\nfailed, and not drawn: {policies}"
    results = results.squeeze([dim for dim in grid if results.sizes[dim] == 1], drop=True)
    for plot in filenames.plots(config):
        kind = distributions if plot.of_trials else grids if swept(results) else curves
        with style.house_style():
            chosen = results.sel(scenario=plot.scenarios)
            files = style.render(kind.draw(chosen, [titles[name] for name in plot.scenarios]))
        yield plot, files

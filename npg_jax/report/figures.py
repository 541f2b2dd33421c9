"""Every figure of a sweep."""

from collections.abc import Iterator

import xarray as xr

from npg_jax.report import curves, distributions, filenames, grids, style, wording
from npg_jax.store.results import config_of, failed, swept


def titles(results: xr.Dataset) -> dict[str, str]:
    """Of each scenario's figures."""
    config = config_of(results)
    found = {
        entry["name"]: wording.market(entry, config.get("grid", {}))
        for entry in config["scenarios"]
    }
    for name, has_failed in failed(results).any(swept(results)).to_pandas().iterrows():
        if policies := wording.short(", ".join(has_failed.index[has_failed]), 60):
            found[name] += f"\nfailed, and not drawn: {policies}"
    return found


def names(results: xr.Dataset) -> str:
    """All of the user's text that figures show."""
    return "".join(
        [*titles(results).values(), *results["policy"].values, *map(str, results.variables)]
    )


def render_all(results: xr.Dataset) -> Iterator[tuple[filenames.Plot, dict[str, bytes]]]:
    title_of, texts = titles(results), names(results)
    plain = results.squeeze([dim for dim in swept(results) if results.sizes[dim] == 1], drop=True)
    for plot in filenames.plots(config_of(results)):
        kind = distributions if plot.of_trials else grids if swept(plain) else curves
        with style.house_style(texts):
            chosen = plain.sel(scenario=plot.scenarios)
            files = style.render(kind.draw(chosen, [title_of[name] for name in plot.scenarios]))
        yield plot, files

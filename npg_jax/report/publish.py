"""The tables, figures and page of some results."""

import xarray as xr

from npg_jax.report import filenames, spreadsheets
from npg_jax.report.backend import load_matplotlib
from npg_jax.report.studio import Studio


def published(
    results: xr.Dataset, with_figures: bool, studio: Studio | None = None
) -> dict[str, bytes]:
    """The content of each file, by name."""
    files = {
        filenames.SUMMARY: spreadsheets.summary(results),
        filenames.RANKING: spreadsheets.ranking(results),
    }
    if not with_figures:
        return files
    if studio:
        studio.order(results)
    load_matplotlib()
    from npg_jax.report import figures, page  # Matplotlib is slow to import.

    lead, images = page.Lead.draw(results), []
    for plot, rendered in (studio and studio.collect()) or figures.render_all(results):
        files |= {f"{plot.stem}.{suffix}": content for suffix, content in rendered.items()}
        images.append((plot, rendered["png"]))
    return files | {filenames.PAGE: page.render(results, lead, images)}

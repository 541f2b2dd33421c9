"""Writing the tables, figures and page of some results into their folder."""

import xarray as xr

from npg_jax.report import filenames, spreadsheets
from npg_jax.store.folder import Folder


def publish(results: xr.Dataset, folder: Folder, with_figures: bool) -> None:
    folder.write(filenames.SUMMARY, spreadsheets.summary(results))
    folder.write(filenames.RANKING, spreadsheets.ranking(results))
    if not with_figures:
        return
    from npg_jax.report import figures, page  # Matplotlib is slow to import.

    images = []
    for plot, files in figures.render_all(results):
        for suffix, content in files.items():
            folder.write(f"{plot.stem}.{suffix}", content)
        images.append((plot, files["png"]))
    folder.write(filenames.PAGE, page.render(results, images))

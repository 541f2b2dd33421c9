"""The tables, figures and page of some results.

Importing Matplotlib, whatever backend the environment names.
"""

import importlib
import os
import sys

import xarray as xr

from npg_jax.report import exports, filenames
from npg_jax.report.figure_process import FigureProcess


def published(
    results: xr.Dataset, with_figures: bool, second_process: FigureProcess | None = None
) -> dict[str, bytes]:
    """The content of each file, by name."""
    files = {
        filenames.SUMMARY: exports.summary_csv(results),
        filenames.RANKING: exports.ranking_csv(results),
    }
    if not with_figures:
        return files
    if second_process:
        second_process.send_results(results)
    load_matplotlib()
    from npg_jax.report import figures, page

    lead, images = page.Lead.draw(results), []
    received = second_process and second_process.receive_figures()
    for plot, rendered in received or figures.render_all(results):
        files |= {f"{plot.stem}.{suffix}": content for suffix, content in rendered.items()}
        images.append((plot, rendered["png"]))
    return files | {filenames.PAGE: page.render(results, lead, images)}


def load_matplotlib() -> None:
    """Call before any module that draws.

    Jupyter's `MPLBACKEND` is inherited by programs in other environments, where Matplotlib may
    refuse to be imported for it. Nothing here needs a backend, so it is set afterwards.
    """
    if "matplotlib" in sys.modules or not (backend := os.environ.pop("MPLBACKEND", "")):
        return
    try:
        importlib.import_module("matplotlib").rcParams["backend"] = backend
    except ValueError:
        pass
    finally:
        os.environ["MPLBACKEND"] = backend

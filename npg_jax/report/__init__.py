"""Tables, figures and the HTML page: the last step of the flow, made from stored results alone.

Start at `publish`, which makes all the files of a sweep. `ranking` compares the policies, `tables`
turns results into text, `figures` draws them, and `page` gathers everything in `report.html`.
`plotting`, `illustrations` and `sales_plot` draw for `npg_jax.plot`, `npg trace` and `npg fit`.
Nothing here imports JAX.
"""

import importlib
import os
import sys


def load_matplotlib() -> None:
    """Import Matplotlib, whatever backend the environment names. Call this before any drawing.

    Programs in other environments inherit Jupyter's `MPLBACKEND`, and Matplotlib may refuse to be
    imported if it lacks that backend. Nothing here needs one, so it is set after the import.
    """
    if "matplotlib" in sys.modules or not (backend := os.environ.pop("MPLBACKEND", "")):
        return
    try:
        importlib.import_module("matplotlib").rcParams["backend"] = backend
    except ValueError:
        pass
    finally:
        os.environ["MPLBACKEND"] = backend

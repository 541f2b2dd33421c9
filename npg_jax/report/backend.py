"""Importing Matplotlib, whatever backend the environment names."""

import importlib
import os
import sys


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

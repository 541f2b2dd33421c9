"""Importing xarray so that it does not import Dask, in processes that belong to this package.

Wherever Dask is installed, xarray imports it to ask whether each array is one of Dask's. That adds
half a second to every command, and the results hold only NumPy's arrays. A user's own process is
left alone, because the user may want xarray to work with Dask there.
"""

import sys


def import_xarray() -> None:
    """Import xarray while Dask is hidden. It remembers that, and Dask can still be imported."""
    if "xarray" in sys.modules or "dask" in sys.modules:
        return
    sys.modules["dask"] = None  # type: ignore[assignment]
    try:
        import xarray

        xarray.Dataset({"any": ("list", [0.5])})  # This makes it look for Dask's array type.
    finally:
        del sys.modules["dask"]

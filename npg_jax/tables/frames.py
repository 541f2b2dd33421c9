"""Tables whose columns have types: DataFrames, Parquet and Stata."""

import io
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from npg_jax.errors import InputError, size
from npg_jax.tables.grids import MAX_CELLS, MAX_UNPACKED_BYTES, Grid

if TYPE_CHECKING:
    import pandas as pd


def reading(frame: "pd.DataFrame") -> Grid:
    """A named index counts as columns."""
    import pandas as pd

    frame = _with_index(frame)

    def rows() -> Iterator[Sequence[Any]]:
        yield list(frame.columns)
        cells = frame.astype(object).where(frame.notna(), "")
        yield from cells.itertuples(index=False, name=None)

    categories = {
        index: list(kind.categories)
        for index, kind in enumerate(frame.dtypes)
        if isinstance(kind, pd.CategoricalDtype)
    }
    return Grid(rows, categories=categories)


def _with_index(frame: "pd.DataFrame") -> "pd.DataFrame":
    is_named = any(name is not None and name not in frame for name in frame.index.names)
    return frame.reset_index() if is_named else frame


def parquet(content: bytes, path: Path) -> Grid:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        about = file.metadata
        unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        if unpacked > MAX_UNPACKED_BYTES or about.num_rows * about.num_columns > MAX_CELLS:
            limits = f"{size(MAX_UNPACKED_BYTES)} or {MAX_CELLS:,} cells"
            raise InputError(f"{path} unpacks to over {limits}. Save fewer columns or rows.")
        frame = _with_index(file.read().to_pandas())
        # Parquet restores categories of text only. Those of numbers are listed in the metadata.
        for column in (file.schema_arrow.pandas_metadata or {}).get("columns", ()):
            if column["pandas_type"] == "categorical" and column["name"] in frame:
                frame[column["name"]] = frame[column["name"]].astype("category")
        return reading(frame)
    except (pyarrow.ArrowException, OSError):
        raise InputError(
            f"{path} is not a Parquet file that can be read. Save it as CSV."
        ) from None


def stata(content: bytes, path: Path) -> Grid:
    import pandas as pd

    try:
        with warnings.catch_warnings(action="ignore"):
            return reading(pd.read_stata(io.BytesIO(content), convert_dates=False))
    except Exception:  # A damaged file raises nearly anything.
        raise InputError(f"{path} is not a Stata file that can be read. Save it as CSV.") from None

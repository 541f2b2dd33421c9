"""Reading columns of numbers that a market draws from, such as features or residuals."""

from pathlib import Path

import numpy as np

from npg_jax.errors import quote
from npg_jax.tables import columns, numbers


def read(file: Path, names: list[str], most: int, warnings: list[str]) -> dict[str, np.ndarray]:
    """Read the named columns, keeping the rows that have a value in all, and add to `warnings`."""
    names = list(dict.fromkeys(names))
    table = columns.read(file, names)
    numbers.drop_units(table, names)
    read = numbers.parse(table, names)
    is_complete = ~np.isnan(read).any(axis=0)
    if not 0 < is_complete.sum() <= most or abs(read[:, is_complete]).max() > 1e12:
        raise ValueError(
            f"{file} needs from 1 to {most:,} rows with a number under 1e+12 in "
            f"{', '.join(map(quote, names))}, and has {is_complete.sum():,} rows."
        )
    warnings += [doubt.partition(" If that")[0] for doubt in table.warnings]
    left_out = sum(len(rows) for reason, rows in table.skipped.items() if reason != "blank")
    left_out += int((~is_complete).sum())
    note = f"{left_out:,} of the rows of {file} lack a number or hold no data, and are left out."
    if left_out and note not in warnings:
        warnings.append(note)
    return dict(zip(names, np.ascontiguousarray(read[:, is_complete]), strict=True))

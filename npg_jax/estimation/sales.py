"""Observations of price and sales, read from a user's table."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from npg_jax.errors import InputError
from npg_jax.tables import columns
from npg_jax.tables.numbers import MARKS, parse

_LARGEST = 1e15


class Layout(NamedTuple):
    """What the user says about the table."""

    price: str
    quantity: str
    stock: str | None = None
    log_price: bool = False
    log_quantity: bool = False
    decimal: str | None = None
    sheet: str | None = None


class Sales(NamedTuple):
    price: np.ndarray
    quantity: np.ndarray
    sold_out: np.ndarray
    """Where demand was at least the quantity, and not known to equal it."""
    skipped: dict[str, list[int]]
    """Row numbers, by reason."""


def read(path: Path, layout: Layout, needs_positive: bool = False) -> Sales:
    """`needs_positive` is for a fit to the logarithm of the quantity."""
    if layout.decimal not in (None, *MARKS):
        raise InputError(f"--decimal must be point or comma, not {layout.decimal!r}.")
    names = [layout.price, layout.quantity, *([layout.stock] if layout.stock else [])]
    table = columns.read(path, names, layout.sheet)

    def where(column: int, index: int) -> str:
        return table.where(names[column], index)

    values = parse(table, names, layout.decimal)
    with np.errstate(over="ignore"):
        if layout.log_price:
            values[0] = np.exp(values[0])
        if layout.log_quantity:
            values[1:] = np.exp(values[1:])

    skipped, kept = dict(table.skipped), np.ones(values.shape[1], bool)
    stock = values[2] if layout.stock else np.full(len(kept), np.inf)
    reasons = {f"no {name}": np.isnan(column) for name, column in zip(names, values, strict=True)}
    reasons["nothing in stock"] = (stock == 0) & (values[1] == 0)
    for reason, applies in reasons.items():
        if (applies & kept).any():
            skipped[reason] = np.array(table.row_numbers)[applies & kept].tolist()
        kept &= ~applies
    _check(values, stock, kept, needs_positive, where)
    return Sales(values[0, kept], values[1, kept], (values[1] >= stock)[kept], skipped)


def _check(
    values: np.ndarray,
    stock: np.ndarray,
    kept: np.ndarray,
    needs_positive: bool,
    where: Callable[[int, int], str],
) -> None:
    too_large = "is too large. Check the value, and any --log flag."
    faults = [
        *((column, abs(values[column]) > _LARGEST, too_large) for column in range(len(values))),
        (0, values[0] < 0, "is a negative price. If the column holds logs, add --log-price."),
        (1, values[1] > stock, "is more than the stock, which must be that before the sales."),
        (1, (values[1] <= 0) & needs_positive, "has no logarithm. Use --demand linear."),
    ]
    for column, is_bad, problem in faults:
        if (is_bad & kept).any():
            index = int((is_bad & kept).argmax())
            raise InputError(f"{where(column, index)}: {values[column, index]:g} {problem}")

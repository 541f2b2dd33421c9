"""Observations of price and sales, read from a user's table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from npg_jax.errors import InputError, suggest
from npg_jax.tables import columns, numbers, totals
from npg_jax.tables.columns import Columns
from npg_jax.tables.files import Hints
from npg_jax.tables.headers import label
from npg_jax.text import folded

_LARGEST = 1e15
MOST_GROUPS = 200
_NONE: Mapping[str, Any] = MappingProxyType({})


class Layout(NamedTuple):
    """What the user says about the table."""

    price: str
    quantity: str
    stock: str | None = None
    log_price: bool = False
    log_quantity: bool = False
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    controls: Sequence[str] = ()
    instruments: Sequence[str] = ()
    where: Mapping[str, Any] = _NONE
    by: str | None = None


class Sales(NamedTuple):
    price: np.ndarray
    quantity: np.ndarray
    sold_out: np.ndarray
    """Where demand was at least the quantity, and not known to equal it."""
    skipped: dict[str, list[int]]
    """Row numbers, by reason."""
    controls: Mapping[str, np.ndarray] = _NONE
    """Each is of numbers, or of the names of categories."""
    instruments: Mapping[str, np.ndarray] = _NONE
    labels: Mapping[str, np.ndarray] = _NONE
    """The other columns that have few values, any of which may tell markets apart."""
    warnings: Sequence[str] = ()

    def only(self, rows: np.ndarray) -> "Sales":
        arrays = {name: getattr(self, name)[rows] for name in ("price", "quantity", "sold_out")}
        for name in ("controls", "instruments", "labels"):
            arrays[name] = {key: values[rows] for key, values in getattr(self, name).items()}
        return self._replace(**arrays)


def read(source: Any, layout: Layout, needs_positive: bool = False) -> Sales:
    """`needs_positive` is for a fit to the logarithm of the quantity."""
    if layout.decimal not in (None, *numbers.MARKS):
        raise InputError(f"--decimal must be point or comma, not {layout.decimal!r}.")
    names = [layout.price, layout.quantity, *filter(None, [layout.stock])]
    further = [*layout.controls, *layout.instruments]
    table = columns.read(source, [*names, *further], Hints(layout.sheet, layout.encoding))
    numbers.drop_units(table, names)
    price, quantity = numbers.parse(
        replace(table, warnings=[]), names, layout.decimal, is_lenient=True
    )[:2]
    if not layout.log_quantity:
        table.drop("a total", totals.find(table.rows, quantity, price))
    for name, wanted in layout.where.items():
        _keep(table, name, wanted)

    values = numbers.parse(table, names, layout.decimal)
    with np.errstate(over="ignore"):
        values[0] = np.exp(values[0]) if layout.log_price else values[0]
        values[1:] = np.exp(values[1:]) if layout.log_quantity else values[1:]
    others = {name: numbers.numbers_or_names(table, name, layout.decimal) for name in further}
    labels = _labels(table, [*names, *further], layout.by)
    stock = values[2] if layout.stock else np.full(values.shape[1], np.inf)
    reasons = {f"no {name}": np.isnan(column) for name, column in zip(names, values, strict=True)}
    for name, column in (others | ({layout.by: labels[layout.by]} if layout.by else {})).items():
        reasons[f"no {name}"] = column == "" if column.dtype == object else np.isnan(column)
    reasons["closed, with no price and no sales"] = (values[0] == 0) & (values[1] == 0)
    reasons["nothing in stock"] = (stock == 0) & (values[1] == 0)
    skipped, kept = dict(table.skipped), np.ones(values.shape[1], bool)
    for reason, applies in reasons.items():
        if (applies & kept).any():
            skipped[reason] = np.array(table.row_numbers)[applies & kept].tolist()
        kept &= ~applies
    _check(table, names, values, stock, kept, needs_positive)
    controls, instruments = (
        {n: others[n] for n in ns} for ns in (layout.controls, layout.instruments)
    )
    sold_out = values[1] >= stock
    return Sales(
        values[0], values[1], sold_out, skipped, controls, instruments, labels, table.warnings
    ).only(kept)


def _keep(table: Columns, name: str, wanted: Any) -> None:
    found, text = [label(cell) for cell in table.cells(name)], label(wanted)
    distinct = list(dict.fromkeys(found))
    alike = {x for x in distinct if folded(x) == folded(text) or numbers.is_same_number(x, text)}
    if not alike:
        raise InputError(f"--where: no row has {name} = {text!r}. {suggest(text, distinct[:2000])}")
    alike = {text} if text in alike else alike
    table.drop(f"{name} is not {text}", (value not in alike for value in found))


def _labels(table: Columns, used: list[str], by: str | None) -> dict[str, np.ndarray]:
    taken = {table.header.column(name, table.place) for name in used}
    labels = {by: np.array([label(cell) for cell in table.cells(by)], object)} if by else {}
    taken |= {table.header.column(by, table.place)} if by else set()
    for index, name in enumerate(table.header.names[:100]):
        if index not in taken and name:
            cells = table.cells(index)
            if len(set(map(str, cells[:2000]))) <= MOST_GROUPS:
                labels[name] = np.array([str(cell)[:100].strip() for cell in cells], object)
    return labels


def _check(
    table: Columns,
    names: list[str],
    values: np.ndarray,
    stock: np.ndarray,
    kept: np.ndarray,
    needs_positive: bool,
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
            where = table.where(names[column], index)
            raise InputError(f"{where}: {values[column, index]:g} {problem}")

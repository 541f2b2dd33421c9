"""Observations of price and sales, read from a user's table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from npg_jax.errors import InputError, suggest
from npg_jax.tables import categories, columns, numbers, totals
from npg_jax.tables.columns import Columns
from npg_jax.tables.text import folded

_LARGEST = 1e15
MOST_GROUPS = 200
_NONE: Mapping[str, Any] = MappingProxyType({})

Variable: TypeAlias = np.ndarray | pd.Categorical
"""The values of a control or an instrument, which are numbers or categories."""


class TableOptions(NamedTuple):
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
    categories: Sequence[str] = ()
    """The controls that get one effect for each value, even if the values are numbers."""


class Sales(NamedTuple):
    price: np.ndarray
    quantity: np.ndarray
    sold_out: np.ndarray
    """Where demand was at least the quantity, and not known to equal it."""
    skipped: dict[str, list[int]]
    """Row numbers, by reason."""
    controls: Mapping[str, Variable] = _NONE
    instruments: Mapping[str, Variable] = _NONE
    labels: Mapping[str, np.ndarray] = _NONE
    """The other columns that have few values, any of which may tell markets apart."""
    warnings: Sequence[str] = ()

    def only(self, rows: np.ndarray) -> "Sales":
        arrays = {name: getattr(self, name)[rows] for name in ("price", "quantity", "sold_out")}
        for name in ("controls", "instruments", "labels"):
            arrays[name] = {key: values[rows] for key, values in getattr(self, name).items()}
        return self._replace(**arrays)

    def without_lone_categories(self) -> "Sales":
        """Leave out each column of categories that has one value, since θ0 holds its effect."""
        controls = {
            name: values
            for name, values in self.controls.items()
            if not isinstance(values, pd.Categorical) or len(values.unique()) > 1
        }
        return self._replace(controls=controls)


def read(source: Any, options: TableOptions, needs_positive: bool = False) -> Sales:
    """`needs_positive` is for a fit to the logarithm of the quantity."""
    if options.decimal not in (None, *numbers.MARKS):
        raise InputError(f"--decimal must be point or comma, not {options.decimal!r}.")
    names = [options.price, options.quantity, *filter(None, [options.stock])]
    further = list(dict.fromkeys([*options.controls, *options.categories, *options.instruments]))
    table = columns.read(source, [*names, *further], options.sheet, options.encoding)
    controls, instruments = _roles(table, options, names)
    numbers.drop_units(table, names)
    price, quantity = numbers.parse(
        replace(table, warnings=[]), names, options.decimal, is_lenient=True
    )[:2]
    if not options.log_quantity:
        table.drop("a total", totals.find(table.rows, quantity, price))
    for name, wanted in options.where.items():
        _keep(table, name, wanted)

    values = numbers.parse(table, names, options.decimal)
    with np.errstate(over="ignore"):
        values[0] = np.exp(values[0]) if options.log_price else values[0]
        values[1:] = np.exp(values[1:]) if options.log_quantity else values[1:]
    others = {name: _variable(table, name, options) for name in [*controls, *instruments]}
    labels = _labels(table, [*names, *further], options.by)
    stock = values[2] if options.stock else np.full(values.shape[1], np.inf)
    reasons = {f"no {name}": np.isnan(column) for name, column in zip(names, values, strict=True)}
    reasons |= {f"no {name}": pd.isna(column) for name, column in others.items()}
    if options.by:
        reason = f"no {options.by}"
        reasons[reason] = reasons.get(reason, False) | (labels[options.by] == "")
    reasons["closed, with no price and no sales"] = (values[0] == 0) & (values[1] == 0)
    reasons["nothing in stock"] = (stock == 0) & (values[1] == 0)
    skipped, kept = dict(table.skipped), np.ones(values.shape[1], bool)
    for reason, applies in reasons.items():
        if (applies & kept).any():
            skipped[reason] = np.array(table.row_numbers)[applies & kept].tolist()
        kept &= ~applies
    _check(table, names, values, stock, kept, needs_positive)
    shifters, movers = ({name: others[name] for name in role} for role in (controls, instruments))
    sold_out = values[1] >= stock
    return Sales(
        values[0], values[1], sold_out, skipped, shifters, movers, labels, table.warnings
    ).only(kept)


def _roles(table: Columns, options: TableOptions, names: list[str]) -> tuple[list[str], list[str]]:
    """Return the controls, which include the categories, and the instruments, each column once."""
    place = table.position
    controls = {place(name): name for name in (*options.controls, *options.categories)}
    instruments = {place(name): name for name in options.instruments}
    taken = [*map(place, names), *controls, *instruments]
    if twice := [table.header.names[index] for index in taken if taken.count(index) > 1]:
        raise InputError(
            f"The column {twice[0]!r} is named twice. The price, the quantity, the stock, the "
            "controls or categories, and the instruments must be different columns."
        )
    return list(controls.values()), list(instruments.values())


def _variable(table: Columns, name: str, options: TableOptions) -> Variable:
    is_named = name in options.categories or categories.declared(table, name) is not None
    if is_named or _holds_names(table, name):
        return categories.parse(table, name)
    return numbers.parse(table, [name], options.decimal)[0]


def _keep(table: Columns, name: str, wanted: Any) -> None:
    *found, text = categories.spelt_alike([*table.cells(name), wanted])
    distinct = list(dict.fromkeys(found))
    alike = {x for x in distinct if folded(x) == folded(text) or _is_same_number(x, text)}
    if not alike:
        raise InputError(f"--where: no row has {name} = {text!r}. {suggest(text, distinct[:2000])}")
    alike = {text} if text in alike else alike
    table.drop(f"{name} is not {text}", (value not in alike for value in found))


def _labels(table: Columns, used: list[str], by: str | None) -> dict[str, np.ndarray]:
    taken = {table.position(name) for name in used}
    labels = {by: np.array(categories.spelt_alike(table.cells(by)), object)} if by else {}
    taken |= {table.position(by)} if by else set()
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


def _holds_names(table: Columns, name: str) -> bool:
    """Return whether a column holds names, which it does unless most of its values are numbers."""
    distinct = list(filter(None, dict.fromkeys(numbers.as_text(table, name))))
    readable = numbers.are_numbers(distinct)
    return 2 * readable.sum() < len(distinct) or (len(distinct) <= 4 and not readable.all())


def _is_same_number(one: str, other: str) -> bool:
    try:
        return float(one) == float(other)
    except ValueError:
        return False

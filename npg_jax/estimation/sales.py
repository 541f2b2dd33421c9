"""Observations of price and sales, read from a user's table.

This is the first step of a fit. `read` gives the columns from `tables` their meanings, and skips
or refuses the rows that cannot be fitted. `regression` takes the result.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from decimal import Decimal
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from npg_jax.errors import InputError, listing, quote, suggest
from npg_jax.tables import columns, dates, numbers, totals
from npg_jax.tables.columns import TableSource
from npg_jax.tables.grids import CellValue, label
from npg_jax.tables.table import Columns
from npg_jax.tables.text import folded

MOST_GROUPS = 200
"""The most groups that `--by` may make, and the most categories in a column."""
_LARGEST_VALUE = 1e15
_NUMBER = re.compile(r"(-?\d+)(?:[.,](\d*))?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:[.,]\d{3})+")

Variable: TypeAlias = np.ndarray | pd.Categorical
"""The values of a control or an instrument, which are numbers or categories."""


class TableOptions(NamedTuple):
    """Which columns and rows of a table to use, and how to read them. See `npg_jax.fit`."""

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
    where: Mapping[str, object] = MappingProxyType({})
    by: str | None = None
    categories: Sequence[str] = ()
    """The controls that get one effect for each value, even if the values are numbers."""
    date_order: str | None = None


class Sales(NamedTuple):
    """The rows of a table that can be fitted. Each array has one value for each row."""

    price: np.ndarray
    quantity: np.ndarray
    sold_out: np.ndarray
    """Whether the stock ran out, so that demand is only known to be at least the quantity."""
    skipped: dict[str, list[int]]
    """The numbers of the table's other rows, by the reason that they were skipped."""
    controls: Mapping[str, Variable] = MappingProxyType({})
    instruments: Mapping[str, Variable] = MappingProxyType({})
    labels: Mapping[str, np.ndarray] = MappingProxyType({})
    """The other columns that have few values, any of which may tell markets apart."""
    warnings: Sequence[str] = ()
    percentages: tuple[str, ...] = ()
    """The controls and instruments that are written as percentages, and read as shares."""
    first_dates: Mapping[str, str] = MappingProxyType({})
    """The date from which each column of dates counts its days."""
    guessed_categories: Sequence[str] = ()
    """The controls and instruments that hold categories, although the user did not say so."""
    unreadable: Sequence[str] = ()
    """The columns among `labels` that would be refused if they were named as categories."""

    def only(self, rows: np.ndarray) -> "Sales":
        """Return the sales in the rows that a mask or an array of indices selects."""
        arrays = {name: getattr(self, name)[rows] for name in ("price", "quantity", "sold_out")}
        for name in ("controls", "instruments", "labels"):
            arrays[name] = {key: values[rows] for key, values in getattr(self, name).items()}
        return self._replace(**arrays)

    def without_constant_controls(self) -> "Sales":
        """Leave out each control that has one value, since θ0 holds its effect."""
        controls = {name: x for name, x in self.controls.items() if len(pd.unique(x)) > 1}
        return self._replace(controls=controls)


def read(source: TableSource, options: TableOptions, needs_positive: bool = False) -> Sales:
    """Read the sales in a table.

    Args:
        source: A path or a DataFrame.
        options: Which columns and rows to use.
        needs_positive: Whether to refuse a quantity that has no logarithm.

    Returns:
        The rows that have every value, with prices and quantities in their natural units.
    """
    if options.decimal not in (None, *numbers.MARKS):
        raise InputError(f"--decimal must be point or comma, not {options.decimal!r}.")
    if options.date_order not in (None, *dates.ORDERS):
        raise InputError(f"--date-order must be dmy, mdy or ymd, not {options.date_order!r}.")
    names = [options.price, options.quantity, *filter(None, [options.stock])]
    used = [*names, *dict.fromkeys([*options.controls, *options.categories, *options.instruments])]
    table = columns.read(source, used, options.sheet, options.encoding)
    control_names, instrument_names = _controls_and_instruments(table, options, names)
    numbers.drop_units(table, names)
    if not options.log_quantity:
        price, quantity, *_ = numbers.parse(
            table, names, options.decimal, is_lenient=True, allows_percent=False
        )
        table.drop("a total", totals.find(table.rows, quantity, price))
    for name, wanted in options.where.items():
        _keep_rows(table, name, wanted)

    variables, first_dates = _variables(table, [*control_names, *instrument_names], options, names)
    numeric = [
        x for x in variables if x not in first_dates and isinstance(variables[x], np.ndarray)
    ]
    values = numbers.parse(table, names, options.decimal, allows_percent=False, beside=numeric)
    with np.errstate(over="ignore"):
        values[0] = np.exp(values[0]) if options.log_price else values[0]
        values[1:] = np.exp(values[1:]) if options.log_quantity else values[1:]
    price, quantity = values[:2]
    stock = values[2] if options.stock else np.inf
    controls = {name: variables[name] for name in control_names}
    instruments = {name: variables[name] for name in instrument_names}
    labels = _labels(table, used, options.by)

    needed = dict(zip(names, values, strict=True)) | controls | instruments
    reasons = {f"no {name}": pd.isna(column) for name, column in needed.items()}
    if by := options.by:
        reasons[f"no {by}"] = reasons.get(f"no {by}", False) | (labels[by] == "")
    reasons["closed, with no price and no sales"] = (price == 0) & (quantity == 0)
    reasons["nothing in stock"] = (stock == 0) & (quantity == 0)
    kept = np.ones(len(price), bool)
    for reason, applies in reasons.items():
        if (applies & kept).any():
            table.skipped[reason] = np.array(table.row_numbers)[applies & kept].tolist()
        kept &= ~applies

    too_large = "is too large. Check the value, and any --log flag."
    for column, is_bad, problem in [
        *(
            (column, abs(values[column]) > _LARGEST_VALUE, too_large)
            for column in range(len(names))
        ),
        (0, price < 0, "is a negative price. If the column holds logs, add --log-price."),
        (1, quantity > stock, "is more than the stock, which must be that before the sales."),
        (1, (quantity <= 0) & needs_positive, "has no logarithm. Use --demand linear."),
    ]:
        if (is_bad & kept).any():
            row = int((is_bad & kept).argmax())
            where = table.where(names[column], row)
            raise InputError(f"{where}: {values[column, row]:g} {problem}")
    return Sales(
        price=price,
        quantity=quantity,
        sold_out=quantity >= stock,
        skipped=table.skipped,
        controls=controls,
        instruments=instruments,
        labels=labels,
        warnings=table.warnings,
        first_dates=first_dates,
        percentages=tuple(x for x in numeric if "%" in "".join(map(str, table.cells(x)))),
        guessed_categories=[
            x for x in variables if x not in (*numeric, *first_dates, *options.categories)
        ],
        unreadable=[name for name in labels if not _is_readable(table, name)],
    ).only(kept)


def _controls_and_instruments(
    table: Columns, options: TableOptions, names: list[str]
) -> tuple[list[str], list[str]]:
    """Return the controls, which include the categories, and the instruments, each column once."""
    controls = {table.position(name): name for name in (*options.controls, *options.categories)}
    instruments = {table.position(name): name for name in options.instruments}
    taken = [*map(table.position, names), *controls, *instruments]
    if twice := [table.header.names[index] for index in taken if taken.count(index) > 1]:
        raise InputError(
            f"The column {twice[0]!r} is named twice. The price, the quantity, the stock, the "
            "controls or categories, and the instruments must be different columns."
        )
    return list(controls.values()), list(instruments.values())


def _keep_rows(table: Columns, name: str, wanted: object) -> None:
    """Drop the rows with another value in this column. An exact match is preferred."""
    # A date in a workbook or a DataFrame has the time of midnight, which nobody types.
    spelt = _spelt_alike([*table.cells(name), wanted])
    *found, text = (text.removesuffix(" 00:00:00") for text in spelt)
    distinct = list(dict.fromkeys(found))
    alike = {x for x in distinct if folded(x) == folded(text) or _is_same_number(x, text)}
    if not alike:
        advice = suggest(text, filter(None, distinct[:2000])) if any(distinct) else "All are blank."
        raise InputError(f"--where: no row has {name} = {text!r}. {advice}")
    effect = f"Only the rows with {quote(text)} are kept." if text in alike else "All are kept."
    _warn_of_near_labels(table, name, filter(alike.__contains__, found), effect)
    alike = {text} if text in alike else alike
    table.drop(f"{name} is not {text}", (value not in alike for value in found))


def _warn_of_near_labels(table: Columns, name: str, texts: Iterable[str], effect: str) -> None:
    """Warn if some labels may be spellings of one value, and say what `effect` that has."""
    by_spelling: dict[str, list[str]] = {}
    for text, rows in Counter(filter(None, texts)).items():
        shown = f"{quote(text)} ({rows:,} {'row' if rows == 1 else 'rows'})"
        by_spelling.setdefault(folded(text), []).append(shown)
    if near := [" and ".join(each[:3]) for each in by_spelling.values() if len(each) > 1]:
        table.warnings.append(
            f"The column {name!r} has labels that differ only in case or spaces: {listing(near)}. "
            f"{effect} If they mean the same, spell them alike."
        )


def _is_same_number(one: str, other: str) -> bool:
    try:
        return float(one) == float(other)
    except ValueError:
        return False


def _labels(table: Columns, used: list[str], by: str | None) -> dict[str, np.ndarray]:
    """Return the column `by`, and each unused column that has few values, as text."""
    labels = {by: np.array(_spelt_alike(table.cells(by)), object)} if by else {}
    if by:
        _warn_of_near_labels(table, by, labels[by], "Each is fitted on its own.")
    taken = {table.position(name) for name in (*used, *labels)}
    for index, name in enumerate(table.header.names[:100]):
        if index not in taken and name:
            cells = table.cells(index)
            if len(set(map(str, cells[:2000]))) <= MOST_GROUPS:
                labels[name] = np.array(_spelt_alike(cells), object)
    return labels


def _is_readable(table: Columns, name: str) -> bool:
    """Return whether a column has a name of its own, and no errors in its cells."""
    try:
        numbers.as_text(table, name)
    except InputError:
        return False
    return True


def _variables(
    table: Columns, names: list[str], options: TableOptions, amounts: list[str]
) -> tuple[dict[str, Variable], dict[str, str]]:
    """Read controls and instruments as categories, days or numbers.

    Args:
        table: The table.
        names: The columns to read.
        options: The user's options.
        amounts: The columns of the price, the quantity and the stock.

    Returns:
        The values of each column, and the earliest date of each column of dates.
    """
    found: dict[str, Variable] = {}
    first_dates = {}
    for name in names:
        cells = table.cells(name)
        if name in options.categories or table.position(name) in table.header.grid.categories:
            found[name] = _categories(table, name)
        elif dated := dates.elapsed_days(table, name, options.date_order):
            found[name], first_dates[name] = dated
        elif all(isinstance(cell, timedelta) or cell == "" for cell in cells):
            found[name] = np.array([np.nan if x == "" else x / timedelta(days=1) for x in cells])
        elif _are_names(numbers.as_text(table, name)):
            found[name] = _categories(table, name)
    numeric = [name for name in names if name not in found]
    for name in numeric:
        found[name] = values = numbers.parse(
            table, [name], options.decimal, beside=[*amounts, *numeric]
        )[0]
        if np.isinf(values).any():
            where = table.where(name, int(np.isinf(values).argmax()))
            raise InputError(f"{where}: the value is infinite. Mend or clear the cell.")
        if dates.look_like_dates(values):
            table.warnings.append(
                f"The column {name!r} is read as numbers, although they look like dates, so it "
                "jumps at the end of each month. If they are dates, write them as 2024-01-31."
            )
    return {name: found[name] for name in names}, first_dates


def _categories(table: Columns, name: str) -> pd.Categorical:
    """Read a column as categories, in the order that the table declares if it declares one."""
    if declared := table.header.grid.categories.get(table.position(name)):
        texts = _spelt_alike([*declared, *table.cells(name)])
        order, texts = texts[: len(declared)], texts[len(declared) :]
    else:
        texts = _spelt_alike(numbers.as_text(table, name))
        order = _sorted_labels(set(texts), table.header.grid.delimiter)
    _warn_of_near_labels(table, name, texts, "Each gets its own effect.")
    categories = list(filter(None, dict.fromkeys(order)))
    return pd.Categorical([text or None for text in texts], categories=categories)


def _are_names(texts: list[str]) -> bool:
    """Return whether a column holds names, which it does unless most of its values are numbers."""
    distinct = list(filter(None, dict.fromkeys(texts)))
    readable = numbers.are_numbers(distinct)
    return 2 * readable.sum() < len(distinct) or (len(distinct) <= 4 and not readable.all())


def _spelt_alike(cells: Iterable[CellValue]) -> list[str]:
    """Return the cells as text, with one spelling for each number.

    So 1, 1.0 and "1" all become "1". Leading zeros are kept, because they are part of a code.
    Text such as "1.000" is also kept, because its point may separate thousands.
    """
    texts = [label(cell) for cell in cells]
    spellings: dict[str, str] = {}
    shortest: dict[tuple[str, str], str] = {}
    for text in sorted(dict.fromkeys(texts), key=len):
        if (parts := _NUMBER.fullmatch(text)) and not _THOUSANDS.fullmatch(text):
            whole, fraction = parts[1], (parts[2] or "").rstrip("0")
            spellings[text] = shortest.setdefault((whole, fraction), text) if fraction else whole
    return [spellings.get(text, text) for text in texts]


def _sorted_labels(texts: set[str], delimiter: str | None) -> list[str]:
    """Return the labels with numbers first, in rising order, and then names."""
    is_grouped = all(_THOUSANDS.fullmatch(text) for text in texts if re.search("[.,]", text))
    # A point is a decimal mark where commas separate the cells, and in tables that are not text.
    marks = "[,]" if delimiter in (",", None) else "[.,]"

    def key(text: str) -> tuple[bool, Decimal, str]:
        plain = (re.sub(marks, "", text) if is_grouped else text).replace(",", ".")
        is_number = bool(_NUMBER.fullmatch(plain))
        return not is_number, Decimal(plain if is_number else 0), text

    return sorted(texts, key=key)

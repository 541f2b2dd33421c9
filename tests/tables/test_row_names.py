"""Tables whose rows are one cell wider than their header."""

import csv

import pandas as pd
import pytest

from npg_jax import InputError
from npg_jax.estimation import sales

PRICES, SOLD = [2.5, 3.1, 4.75, 2.9, 5.2, 3.6, 4.1, 2.2], [910, 820, 515, 860, 430, 735, 640, 975]
FRAME = pd.DataFrame({"price": PRICES, "sold": SOLD}, index=range(1, 9)).assign(
    week=range(11, 19),
    heat=[20.5, 18.5, 21.5, 17.5, 22.5, 19.5, 16.5, 23.5],
    date=[f"2024-03-0{day}" for day in range(1, 9)],
    store=[1, 2] * 4,
    stock=1000,
    never=None,
    once=[None, None, 7, *[None] * 5],
)


@pytest.fixture
def read(tmp_path):
    def pairs(content):
        (tmp_path / "t").write_text(content)
        found = sales.read(tmp_path / "t", sales.TableOptions("price", "sold"))
        return found.price.tolist(), found.quantity.tolist()

    return pairs


def from_r(frame, delimiter, quote):
    """Return what R's `write.table(frame, sep=delimiter, quote=quote, na="")` writes."""
    mark, rows = '"' * quote, frame.to_csv(header=False, index=False, sep=delimiter).splitlines()
    head = delimiter.join(f"{mark}{name}{mark}" for name in frame)
    named = (f"{mark}{n}{mark}{delimiter}{row}" for n, row in zip(frame.index, rows, strict=True))
    return "\n".join([head, *named, ""])


def trailing(frame, delimiter, **options):
    head, *rows = frame.to_csv(index=False, sep=delimiter, **options).splitlines()
    return "\n".join([head, *(row + delimiter for row in rows), ""])


delimiters = pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])


@delimiters
@pytest.mark.parametrize("last", ["never", "once"])
@pytest.mark.parametrize(
    ("first", "quote"),
    [("", False), ("date", False), ("", True), ("week", True), ("heat", True), ("store", True)],
)
def test_row_names_before_an_empty_last_column(read, delimiter, last, first, quote):
    frame = FRAME[f"{first} price sold {last}".split()]
    assert read(from_r(frame, delimiter, quote)) == (PRICES, SOLD)


@delimiters
@pytest.mark.parametrize("names", [[9, 4, 17, 2, 30, 8, 5, 11], [f"w{n}" for n in range(8)]])
def test_row_names_that_do_not_count_the_rows(read, delimiter, names):
    frame = FRAME[["price", "sold", "never"]].set_axis(names)
    assert read(from_r(frame, delimiter, quote=True)) == (PRICES, SOLD)


def test_row_names_with_whole_prices_an_empty_middle_column_or_trimmed_lines(read):
    whole = FRAME[["price", "sold", "never"]].assign(price=[round(100 * p) for p in PRICES])
    assert read(from_r(whole, ",", quote=True)) == (whole["price"].tolist(), SOLD)
    assert read(from_r(FRAME[["price", "never", "sold"]], " ", quote=True)) == (PRICES, SOLD)
    trimmed = from_r(FRAME[["price", "sold", "once"]], "\t", quote=True).replace("\t\n", "\n")
    assert read(trimmed) == (PRICES, SOLD)


@delimiters
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL])
@pytest.mark.parametrize("last", ["", "stock"])
@pytest.mark.parametrize("first", ["", "week", "date", "store", "heat"])
def test_trailing_delimiters_are_not_row_names(read, delimiter, quoting, first, last):
    frame = FRAME[f"{first} price sold {last}".split()]
    assert read(trailing(frame, delimiter, quoting=quoting)) == (PRICES, SOLD)


@delimiters
def test_a_table_that_reads_both_ways_is_refused_and_the_advice_mends_it(read, delimiter):
    content = from_r(FRAME[["store", "price", "sold", "never"]], delimiter, quote=False)
    with pytest.raises(InputError, match=r"R's row names, or .* spare delimiter\. Add a name"):
        read(content)
    if delimiter != " ":
        assert read(f"row{delimiter}{content}") == (PRICES, SOLD)


def test_prices_that_rise_by_one_are_not_taken_for_row_names(read):
    frame = pd.DataFrame({"price": range(1, 9), "sold": sorted(SOLD)[::-1], "stock": 1000})
    assert read(trailing(frame[["price", "sold"]], ",")) == (list(range(1, 9)), sorted(SOLD)[::-1])
    with pytest.raises(InputError, match="spare delimiter"):
        read(trailing(frame, ","))


def test_a_remark_after_a_trailing_delimiter_does_not_shift_the_columns(read):
    content = trailing(FRAME[["week", "price", "sold", "stock"]], ",").rstrip() + "holiday\n"
    with pytest.raises(InputError, match="there are 5 cells, and the header has 4"):
        read(content)

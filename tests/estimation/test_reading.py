import re

import numpy as np
import openpyxl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from npg_jax import InputError
from npg_jax.estimation import sales
from npg_jax.tables.numbers import NumberColumn

CLEAN = "note,price,sold\né,1.5,1200\n,2.25,980\nx,3,15\n"
VALUES = [[1.5, 2.25, 3], [1200, 980, 15]]
GERMAN = "note;price;sold\né;1,50 €;1.200\n;2,25 €;980\nx;3,00 €;15\n"


@pytest.fixture
def read(tmp_path):
    def from_content(content, **options):
        (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
        return sales.read(tmp_path / "t", sales.TableOptions("price", "sold", **options))

    return from_content


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("1200", '"1,200"').replace("1.5", "$1.50"),
        CLEAN.replace("1200", "1\u202f200"),
        CLEAN.replace("1200", "1.2e3"),
        CLEAN.replace("x,", '"x,'),
        CLEAN.replace("price,sold", " Price ,SOLD"),
        CLEAN.replace("1.5", '"1,5"').replace("2.25", '"2,25"'),
        f"Sales, by price\n\n{CLEAN}",
        f"sep=;\n{GERMAN}",
        GERMAN.encode("cp1252"),
    ],
)
def test_ways_of_saving_the_same_table(read, content):
    assert np.array(read(content)[:2]).tolist() == VALUES


def test_skipped_rows_are_counted_by_reason(read):
    found = read(f"{CLEAN}\n,,\ny,,3\nz,4,NA\nTotal,6.75,2195\n")
    assert np.array(found[:2]).tolist() == VALUES
    assert found.skipped == {"blank": [5, 6], "no price": [7], "no sold": [8], "a total": [9]}


def test_workbooks(read, tmp_path):
    def saved():
        book.save(tmp_path / "b.xlsx")
        return (tmp_path / "b.xlsx").read_bytes()

    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for row in (
        ["Title"],
        [],
        [None, "Price", "Sold"],
        [None, 1.5, 1200],
        [1, "2.25", 980],
        [1, 3, 15],
    ):
        sheet.append(row)
    assert np.array(read(saved())[:2]).tolist() == VALUES
    book.copy_worksheet(sheet)["C6"] = True
    with pytest.raises(InputError, match="Choose with --sheet"):
        read(saved())
    with pytest.raises(InputError, match="row 6, column 'sold': 'True' is not a number"):
        read(saved(), sheet="data Copy")
    with pytest.raises(InputError, match="not a workbook that can be read"):
        read(saved()[:500])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("price;sold\n1,250;3\n2,500;1\n", "row 2, column 'price': '1,250' could be 1250 or 1.25"),
        ("price;sold\n1;1.200\n2;980\n", "row 2, column 'sold': '1.200' could be 1.2 or 1200"),
        (
            "price;sold\n1.5;3\n2,5;1\n",
            "row 3, column 'price': '2,5' does not suit the decimal point",
        ),
        (CLEAN.replace("980", "about 980"), "row 3, column 'sold': 'about 980' is not a number"),
        (CLEAN.replace("980", "98%"), "'98%' is not a number"),
        (CLEAN.replace("980", "9 80"), "'9 80' is not a number"),
        (CLEAN.replace("980", "1e999"), "row 3, column 'sold': inf is too large"),
        (CLEAN.replace("2.25", "2,25"), "row 3: there are 4 cells, and the header has 3"),
        ("price,sold,note\n1,9,\n2,5,7,\n", "row 3: there are 4 cells"),
        (CLEAN.replace("1.5", "$1.5").replace("2.25", "€2.25"), "'€2.25' is not in \\$"),
        (CLEAN.replace("2.25", "-2.25"), "negative price.*--log-price"),
        (CLEAN.replace("x,", '"x,y,'), "row 4: .*Check the quotes"),
        ("Title\n" + CLEAN.replace("sold", "sale"), "no column 'sold'.*are: note, price, sale"),
        (CLEAN.replace("note", "price"), "2 columns are called 'price'"),
        ("", "is empty"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_declarations(read):
    assert read("price;sold\n1,250;3\n", decimal="comma").price.tolist() == [1.25]
    logged = read(
        "price,sold,stock\n-1,2,2\n0,1,3\n", stock="stock", log_price=True, log_quantity=True
    )
    assert np.log(logged[:2]) == pytest.approx(np.array([[-1, 0], [2, 1]]))
    assert logged.sold_out.tolist() == [True, False]
    with pytest.raises(InputError, match="row 2, column 'sold': 5 is more than the stock"):
        read("price,sold,stock\n1,5,4\n", stock="stock")


@given(
    st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=4),
    st.integers(0, 4),
    st.sampled_from([",.", ".,", " ,", "'.", "\0.", "\0,"]),
)
@example([1234, 5], 0, ",.")
@example([1234, 1234567], 0, ".,")
@example([1234, 5], 3, ",.")
def test_a_column_is_read_rightly_or_refused(integers, decimals, marks):
    values = [integer / 10**decimals for integer in integers]
    style = str.maketrans(",.", marks)
    cells = [f"{value:,.{decimals}f}".translate(style).replace("\0", "") for value in values]
    assert NumberColumn(cells, str, marks[1], False).values(set(), False).tolist() == values
    # With no mark given, only a column that reads both ways, as 1,234 does, may be refused.
    marked = [cell for cell in cells if re.search("[.,]", cell)]
    if (
        marked
        and all(re.fullmatch(r"-?[1-9]\d?\d?[.,]\d{3}", cell) for cell in marked)
        and len({cell[-4] for cell in marked}) == 1
    ):
        with pytest.raises(InputError, match=r"could be .* or .*--decimal"):
            NumberColumn(cells, str, ".,", False).values(set(), False)
    else:
        assert NumberColumn(cells, str, ".,", False).values(set(), False).tolist() == values

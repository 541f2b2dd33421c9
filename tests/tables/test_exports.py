"""One invented table, as the world exports it."""

import bz2
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from npg_jax import InputError
from npg_jax.estimation import sales
from npg_jax.tables import files, totals

PRICES, SOLD = [2.5, 3.1, 4.75, 2.9, 5.2, 3.6, 4.1, 2.2], [910, 820, 515, 860, 430, 735, 640, 975]
FRAME = pd.DataFrame({"week": range(1, 9), "price": PRICES, "sold": SOLD})
HEAD, *ROWS = FRAME.to_csv(index=False).splitlines()


def text(*rows, head=HEAD):
    return "\n".join([head, *rows, ""])


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def zipped(**members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return saved(write)


def workbook(change):
    book = openpyxl.Workbook()
    for row in [list(FRAME), *FRAME.values.tolist()]:
        book.active.append(row)
    change(book, book.active)
    return saved(book.save)


def put(**cells):
    return workbook(lambda book, sheet: [sheet.__setitem__(at, x) for at, x in cells.items()])


def with_hidden_copy(book, sheet):
    book.copy_worksheet(sheet).sheet_state = "hidden"
    book.create_sheet("far")["XFD1048576"] = 1


def with_overflowing_duration(book, sheet):
    sheet["D2"] = 1e15
    sheet["D2"].number_format = "[h]:mm:ss"


@pytest.fixture
def read(tmp_path):
    def from_content(content, names=("price", "sold"), **options):
        (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
        return sales.read(tmp_path / "t", sales.TableOptions(*names, **options))

    return from_content


SAME = {
    "total": (text(*ROWS, "Σύνολο,3.54,5885"), 1),
    "unlabelled total": (text(*ROWS, "9,28.35,5885"), 1),
    "total on top": (text("All,3.54,5885", *ROWS), 1),
    "subtotals": (text(*ROWS[:3], ",3.45,2245", *ROWS[3:], ",3.6,3640", ",3.54,5885"), 3),
    "subtotals on top": (text("Q1,3.45,2245", *ROWS[:3], "Q2,3.6,3640", *ROWS[3:]), 2),
    "average": (text(*ROWS, "Total,,5885", "Average,3.54,735.6"), 2),
    "a product called Total": (text(*ROWS[:-1], "Total,2.2,975"), 0),
    "marks": (text(*ROWS, "9,3,\\N", "10,<NA>,5", "11,3,-999", "12,-99,5", "13,3,99999"), 5),
    "closed": (text(*ROWS, "9,0,0"), 1),
    "units": (text("no.,EUR,pieces", *ROWS), 1),
    "currency words": (FRAME.assign(price=[f"{p} руб." for p in PRICES]).to_csv(), 0),
    "joined": (
        text(*ROWS[:4]) + "\ufeff" + FRAME[4:][["sold", "week", "price"]].to_csv(index=False),
        1,
    ),
    "row names": (FRAME.to_csv(index_label=False), 0),
    "spaces": (FRAME.to_string(index=False), 0),
    "ditto marks": (text(*(row.replace(row[0], '"', 1) for row in ROWS)), 0),
    "escaped quotes": (text(*(row.replace(row[0], '"5\\", red"', 1) for row in ROWS)), 0),
    "trailing delimiters": (text(*(row + "," for row in ROWS), "Printed today"), 1),
    "a long cell": (text("x" * 300_000 + ROWS[0], *ROWS[1:]), 0),
    "gzip": (gzip.compress(text(*ROWS).encode()), 0),
    **{f"bzip2 -{n}": (bz2.compress(text(*ROWS).encode(), n), 0) for n in range(1, 10)},
    "a header that starts like bzip2": (text(*ROWS, head="BZh9,price,sold"), 0),
    "zip": (zipped(**{"a/t.csv": text(*ROWS), "__MACOSX/._t.csv": ""}), 0),
    "parquet": (saved(FRAME.to_parquet), 0),
    "stata": (saved(FRAME.to_stata), 0),
    "html": (FRAME.to_html(), 0),
    "hidden copy and far cell": (workbook(with_hidden_copy), 0),
    "far cell in the sheet": (put(Z20000="stray"), 1),
    "duration": (workbook(with_overflowing_duration), 0),
    "uncomputed total": (put(A10="Sum", C10="=SUM(C2:C9)"), 1),
}


@pytest.mark.parametrize("kind", SAME)
def test_it_reads_as_the_clean_table_and_counts_the_rest(read, kind):
    content, skipped = SAME[kind]
    found = read(content)
    assert (found.price.tolist(), found.quantity.tolist()) == (PRICES, SOLD)
    assert sum(map(len, found.skipped.values())) == skipped


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("cp1253", ("Τιμή", "Πωλήσεις")), ("gbk", ("价格", "销量")), ("cp949", ("가격", "수량"))],
)
def test_legacy_encodings(read, encoding, names):
    content = text(*ROWS, head=",".join(["n", *names])).encode(encoding)
    assert read(content, names).quantity.tolist() == SOLD
    assert read(content, names, encoding=encoding).quantity.tolist() == SOLD


def test_dashes_thousands_and_merged_cells(read):
    assert read(text(*ROWS, '9,9,"  -  "', "10,9,-")).quantity.tolist() == [*SOLD, 0]
    found = read(text(*ROWS, "9,1.5,1.050"))
    assert (found.quantity[-1], "is read as 1050" in found.warnings[0]) == (1050, True)
    assert "--decimal" in read(text("1,4.990,30", "2,12.500,20")).warnings[0]
    merged = read(workbook(lambda book, sheet: sheet.merge_cells("B2:B4")))
    assert merged.price.tolist() == [2.5] * 3 + PRICES[3:]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (put(B3="#DIV/0!"), "row 3, column 'price': '#DIV/0!' is not a number"),
        (put(B3="=1+1"), "row 3, column 'price': this formula has no stored value"),
        (zipped(a="1", b="2"), "a zip of a, b"),
        (gzip.compress(b"0" * 10**6), "unpacks to over"),
        (gzip.compress(text(*ROWS).encode())[:40], "whole archive"),
        (b"PAR1 and no more", "not a Parquet file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_refused(read, content, message, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 100_000)
    with pytest.raises(InputError, match=message):
        read(content)


def strict(content):
    """Return the workbook with the namespaces of ISO/IEC 29500 Strict, as Excel saves it."""
    old, new = b"http://schemas.openxmlformats.org/", b"http://purl.oclc.org/ooxml/"
    archive, members = zipfile.ZipFile(io.BytesIO(content)), {}
    for name in archive.namelist():
        part = archive.read(name).replace(b"<workbook ", b'<workbook conformance="strict" ')
        for kind in (b"spreadsheetml", b"officeDocument", b"drawingml"):
            part = part.replace(old + kind + b"/2006/", new + kind + b"/")
        members[name] = part
    assert new in members["xl/worksheets/sheet1.xml"]
    return zipped(**members)


@pytest.mark.parametrize("kind", ["hidden copy and far cell", "duration", "uncomputed total"])
def test_a_strict_workbook_reads_as_the_clean_table(read, kind):
    found = read(strict(SAME[kind][0]))
    assert (found.price.tolist(), found.quantity.tolist()) == (PRICES, SOLD)


def test_a_strict_workbook_keeps_its_merged_cells_errors_and_formulas(read):
    merged = read(strict(workbook(lambda book, sheet: sheet.merge_cells("B2:B4"))))
    assert merged.price.tolist() == [2.5] * 3 + PRICES[3:]
    for cell, message in (("#REF!", "'#REF!' is not a number"), ("=1+1", "this formula has no")):
        with pytest.raises(InputError, match=f"row 3, column 'price': {message}"):
            read(strict(put(B3=cell)))


def test_an_error_is_seen_in_a_workbook_with_backslashes_in_its_paths(read):
    archive = zipfile.ZipFile(io.BytesIO(put(B3="#REF!")))
    content = zipped(**{name.replace("/", "\\"): archive.read(name) for name in archive.namelist()})
    with pytest.raises(InputError, match="row 3, column 'price': '#REF!' is not a number"):
        read(content)


@pytest.mark.parametrize("role", ["controls", "categories"])
@pytest.mark.parametrize(("cell", "message"), [("#REF!", "'#REF!' is a"), ("=1+1", "this formula")])
def test_an_error_or_an_uncomputed_formula_is_no_category(read, role, cell, message):
    content = put(**{f"A{row}": "north" for row in range(2, 9)}, A9=cell)
    with pytest.raises(InputError, match=f"row 9, column 'week': {message}"):
        read(content, **{role: ["week"]})


@given(st.integers(0, 2**32), st.sampled_from([2, 5, 50]))
def test_small_sales_that_add_up_by_chance_are_kept(seed, mean):
    random = np.random.default_rng(seed)
    price, sold = random.uniform(2, 6, 30).round(2), random.poisson(mean, 30).astype(float)
    rows = [[str(cell) for cell in row] for row in zip(range(30), price, sold, strict=True)]
    assert not totals.find(rows, sold, price).any()

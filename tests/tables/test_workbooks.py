"""Errors, merged cells and strays in xls and ods."""

import io
import zipfile

import pytest
import xlwt

from npg_jax import InputError
from npg_jax.estimation import sales

ROWS = [["price", "sold"], [2.5, 910], [2.5, 820], [4.75, 515], [2.9, 860]]
SPACES = " ".join(
    f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
    for name in ("office", "table", "text")
)
SPACES += ' xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'


def xls(fault):
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("sales", cell_overwrite_ok=True)
    for index, row in enumerate(ROWS):
        for column, value in enumerate(row):
            sheet.write(index, column, value)
    if fault == "error":
        sheet.row(3).set_cell_error(0, "#DIV/0!")
    elif fault == "merged":
        sheet.write_merge(1, 2, 0, 0, 2.5)
    else:
        book.add_sheet("far").write(65535, 255, 1)
    book.save(file)
    return file.getvalue()


def ods(fault):
    def tag(name, inner="", attributes=""):
        return f"<{name} {attributes}>{inner}</{name}>"

    def cell(value, attributes=""):
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        return tag(
            "table:table-cell", tag("text:p", value), f"office:value-type={kind} {attributes}"
        )

    def row(*cells, repeats=1):
        attributes = f'table:number-rows-repeated="{repeats}"'
        return f"<table:table-row {attributes}>{''.join(cells)}</table:table-row>"

    def gap(width):
        return f'<table:table-cell table:number-columns-repeated="{width}"/>'

    cells, far = [list(map(cell, values)) for values in ROWS], row(cell(1))
    if fault == "error":
        stale = 'office:value-type="float" office:value="0" calcext:value-type="error"'
        cells[3][0] = tag("table:table-cell", tag("text:p", "#DIV/0!"), stale)
    elif fault == "merged":
        cells[1][0] = cell(2.5, 'table:number-rows-spanned="2"')
        cells[2][0] = "<table:covered-table-cell/>"
    else:
        far += row(gap(16384), repeats=1_048_574) + row(gap(16383), cell(1))
    tables = tag("table:table", "".join(row(*each) for each in cells), 'table:name="sales"')
    tables += tag("table:table", far, 'table:name="far"')
    body, file = tag("office:body", tag("office:spreadsheet", tables)), io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", tag("office:document-content", body, SPACES))
    return file.getvalue()


@pytest.fixture(params=[xls, ods])
def read(request, tmp_path):
    def with_fault(fault):
        (tmp_path / "t").write_bytes(request.param(fault))
        return sales.read(tmp_path / "t", sales.Layout("price", "sold"))

    return with_fault


@pytest.mark.parametrize("fault", ["merged", "far cell"])
def test_it_reads_as_the_clean_table(read, fault):
    found = read(fault)
    assert list(map(list, zip(found.price, found.quantity, strict=True))) == ROWS[1:]


def test_an_error_is_no_blank(read):
    with pytest.raises(InputError, match="row 4, column 'price': '#DIV/0!' is not a number"):
        read("error")

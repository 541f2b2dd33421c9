"""Errors, merged cells and strays in workbooks, and why each format has its own reader."""

import io
import struct
import zipfile

import openpyxl
import pytest
import xlrd
import xlwt
from python_calamine import CalamineError, CalamineWorkbook, MergedCellsNotSupported

from npg_jax import InputError
from npg_jax.estimation import sales

ROWS = [["price", "sold"], [2.5, 910], [2.5, 820], [4.75, 515], [2.9, 860]]
SPACES = " ".join(
    f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
    for name in ("office", "table", "text")
)
SPACES += ' xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'


def xlsx(fault):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in ROWS:
        book.active.append(row)
    if fault in ("error", "formula"):
        book.active["A4"] = "#DIV/0!" if fault == "error" else "=1+1"
    elif fault == "merged":
        # The sheet with the merge is second in the workbook, after a chart that has no cells.
        book.active.merge_cells("A2:A3")
        book.create_chartsheet("chart", 0).add_chart(openpyxl.chart.BarChart())
    elif fault == "duration":
        book.active["C2"] = 1e15
        book.active["C2"].number_format = "[h]:mm:ss"
    elif fault == "far cell":
        book.active["XFD10000"] = 1
    book.save(file)
    return file.getvalue()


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
    elif fault == "duration":
        sheet.write(1, 2, 1e15, xlwt.easyxf(num_format_str="[h]:mm:ss"))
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


def xlsb(fault, code=0x07):
    """Write the records that Microsoft's specification [MS-XLSB] defines."""

    def record(kind, body=b""):
        def seven_bits(number):
            return bytes([number] if number < 128 else [number & 127 | 128, number >> 7])

        return seven_bits(kind) + seven_bits(len(body)) + body

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    def cell(row, column, value):
        position = struct.pack("<II", column, 0)
        if (row, column) == (3, 0) and fault == "error":
            return record(3, position + bytes([code]))
        if (row, column) == (3, 0) and fault == "formula":
            return record(11, position + struct.pack("<BHIBBI", code, 0, 2, 0x1C, code, 0))
        if (row, column) == (2, 0) and fault == "merged":
            return record(1, position)
        if isinstance(value, str):
            return record(6, position + wide(value))
        return record(5, position + struct.pack("<d", value))

    sheet = record(129) + record(148, struct.pack("<4I", 0, 4, 0, 2)) + record(145)
    for index, row in enumerate(ROWS):
        sheet += record(0, struct.pack("<I13x", index))
        sheet += b"".join(cell(index, *each) for each in enumerate([*row, "a long note " * 20]))
    sheet += record(146)
    if fault == "merged":
        merge = record(176, struct.pack("<4I", 1, 2, 0, 0))
        sheet += record(177, struct.pack("<I", 1)) + merge + record(178)
    listed = record(156, struct.pack("<II", 0, 1) + wide("rId1") + wide("sales"))
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = '<Relationships><Relationship Id="rId1" Type="{}/{}" Target="{}"/></Relationships>'
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("[Content_Types].xml", "<Types/>")
        archive.writestr("_rels/.rels", link.format(kind, "officeDocument", "xl/workbook.bin"))
        archive.writestr(
            "xl/_rels/workbook.bin.rels", link.format(kind, "worksheet", "worksheets/sheet1.bin")
        )
        archive.writestr(
            "xl/workbook.bin", record(131) + record(143) + listed + record(144) + record(132)
        )
        archive.writestr("xl/worksheets/sheet1.bin", sheet + record(130))
    return file.getvalue()


@pytest.mark.parametrize("fault", ["error", "formula"])
def test_errors_in_xlsb_are_treated_as_in_xlsx(tmp_path, fault):
    path, options = tmp_path / "t", sales.TableOptions("price", "sold")
    for code, text in ((0x00, "#NULL!"), (0x07, "#DIV/0!"), (0x17, "#REF!"), (0x2B, "#DATA!")):
        path.write_bytes(xlsb(fault, code))
        with pytest.raises(InputError, match=f"row 4, column 'price': '{text}' is not a number"):
            sales.read(path, options)
    path.write_bytes(xlsb(fault, 0x2A))  # This is #N/A, which marks a missing value.
    found = sales.read(path, options)
    assert (found.quantity.tolist(), found.skipped) == ([910, 820, 860], {"no price": [4]})


@pytest.fixture(params=[xlsx, xls, ods])
def read(request, tmp_path):
    def with_fault(fault):
        (tmp_path / "t").write_bytes(request.param(fault))
        return sales.read(tmp_path / "t", sales.TableOptions("price", "sold"))

    return with_fault


@pytest.mark.parametrize("fault", ["merged", "far cell"])
def test_it_reads_as_the_clean_table(read, fault):
    found = read(fault)
    assert list(map(list, zip(found.price, found.quantity, strict=True))) == ROWS[1:]


def test_an_error_is_no_blank(read):
    with pytest.raises(InputError, match="row 4, column 'price': '#DIV/0!' is not a number"):
        read("error")


def by_calamine(content):
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    return book.get_sheet_by_index(0, load_merged_cells=False).to_python(preserve_errors=True)


@pytest.mark.parametrize(
    ("content", "price"),
    [
        pytest.param(xlsx("formula"), "", id="a formula with no result in xlsx"),
        pytest.param(ods("error"), 0, id="an error in ods"),
    ],
)
def test_calamine_alone_would_hide_a_broken_cell(tmp_path, content, price):
    assert by_calamine(content)[3][0] == price
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match="row 4, column 'price'"):
        sales.read(tmp_path / "t", sales.TableOptions("price", "sold"))


def test_calamine_alone_would_miss_merged_cells_in_ods():
    assert by_calamine(ods("merged"))[2][0] == ""
    book = CalamineWorkbook.from_filelike(io.BytesIO(ods("merged")))
    with pytest.raises(MergedCellsNotSupported):
        book.get_sheet_by_index(0, load_merged_cells=True)


def assert_reads_as_the_clean_table(path, content):
    path.write_bytes(content)
    found = sales.read(path, sales.TableOptions("price", "sold"))
    assert list(map(list, zip(found.price, found.quantity, strict=True))) == ROWS[1:]


@pytest.mark.parametrize(
    ("write", "fault"),
    [(xlsx, "duration"), (xls, "duration"), (xlsx, "far cell"), (ods, "far cell")],
)
def test_calamine_alone_would_refuse_a_good_table(tmp_path, write, fault):
    with pytest.raises((CalamineError, OverflowError)):
        by_calamine(write(fault))
    assert_reads_as_the_clean_table(tmp_path / "t", write(fault))


def test_merged_cells_in_xlsb_fill_their_rows(tmp_path):
    assert by_calamine(xlsb("merged"))[2][0] == ""
    assert_reads_as_the_clean_table(tmp_path / "t", xlsb("merged"))


def with_damaged_styles(content):
    return content.replace(b"\xe0\x00\x14\x00", b"\xe1\x7f\x14\x00")  # The XF records.


def renamed(content, old, new):
    archive, file = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    with zipfile.ZipFile(file, "w") as copy:
        for name in archive.namelist():
            copy.writestr(name.replace(old, new), archive.read(name))
    return file.getvalue()


def test_calamine_reads_an_xls_file_whose_styles_are_damaged(tmp_path):
    content = with_damaged_styles(xls("merged"))
    with pytest.raises(KeyError):
        xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
    assert_reads_as_the_clean_table(tmp_path / "t", content)


def test_calamine_reads_an_xlsx_file_whose_members_have_capitals(tmp_path):
    content = renamed(xlsx(None), "workbook", "Workbook")
    with pytest.raises(KeyError):
        openpyxl.load_workbook(io.BytesIO(content))
    assert_reads_as_the_clean_table(tmp_path / "t", content)


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(with_damaged_styles(xls("error")), id="xls with damaged styles"),
        pytest.param(renamed(xlsx("error"), "workbook", "Workbook"), id="xlsx with capitals"),
        pytest.param(renamed(xlsb("error"), "/", "\\"), id="xlsb with backslashes"),
    ],
)
def test_an_error_is_no_blank_in_a_malformed_workbook(tmp_path, content):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match="row 4, column 'price': '#DIV/0!' is not a number"):
        sales.read(tmp_path / "t", sales.TableOptions("price", "sold"))


def test_neither_openpyxl_nor_xlrd_opens_xlsb():
    with pytest.raises(OSError, match="no valid workbook"):
        openpyxl.load_workbook(io.BytesIO(xlsb(None, 0)))
    with pytest.raises(xlrd.XLRDError, match="not supported"):
        xlrd.open_workbook(file_contents=xlsb(None, 0))

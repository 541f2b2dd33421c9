"""Controls that hold dates or percentages, and labels that have more than one spelling."""

import json
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import npg_jax
from npg_jax import InputError
from npg_jax.estimation import sales

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FILES = Path(__file__).parents[1] / "fixtures" / "sales"
WEEKS = pd.read_csv(FILES / "dates.csv", parse_dates=["date"])
DATES = WEEKS["date"]


def fit(table, **keys):
    return npg_jax.fit(table, price="price", quantity="sold", **keys)


def control(cells, **options):
    table = pd.DataFrame({"price": 1.0, "sold": 1.0, "x": cells})
    return sales.read(table, sales.TableOptions("price", "sold", controls=["x"], **options))


@pytest.mark.parametrize(
    ("file", "name", "expected"),
    [("dates.csv", "date", (14.7423, 0.9713)), ("percentages.csv", "coverage", (21.3753, 1.2528))],
)
def test_dates_and_percentages_get_one_slope(file, name, expected):
    found = fit(FILES / file, control=name)
    assert (found["theta1"], found["stderr"]["theta1"]) == pytest.approx(expected, abs=1e-4)
    assert not found["warnings"]


@pytest.mark.parametrize(
    "cells",
    [
        *map(DATES.dt.strftime, ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%G-W%V"]),
        *map(DATES.dt.strftime, ["%d %b %Y", "%A, %B %d, %Y", "%d-%b-%y", "%d%b%Y"]),
        *map(DATES.dt.strftime, ["%Y年%m月%d日", "%Y-%m-%dT%H:%MZ", "%m/%d/%Y 1:30 PM"]),
        DATES,
        DATES.dt.date,
        DATES.dt.to_period("W"),
        DATES.dt.tz_localize("UTC").dt.tz_convert("America/New_York"),
        DATES - DATES[0],
    ],
    ids=lambda cells: str(cells[2]),
)
def test_dates_are_days_since_the_earliest(cells):
    found = control(cells[::-1].where(cells.index[::-1] != 5))
    assert found.controls["x"].tolist() == [7 * week for week in range(19, -1, -1) if week != 5]
    assert list(found.skipped) == ["no x"]


@pytest.mark.parametrize(
    ("cells", "days"),
    [
        (["2024-01", "2024-03"], 60),
        (["JAN 2024", "March 2024"], 60),
        (["12/31/68", "01/01/69"], 1),
        (["2023Q4", "Q1 2024"], 92),
        (["Sept 1st, 2024", "2024-09-02 12:00"], 1.5),
        (pd.period_range("2023", periods=2, freq="Y"), 365),
    ],
)
def test_other_lengths_of_time(cells, days):
    assert control(cells).controls["x"].tolist() == [0, days]


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_date_cells(tmp_path, kind):
    path = tmp_path / f"t.{kind}"
    WEEKS.to_excel(path) if kind == "xlsx" else WEEKS.set_index("date").to_parquet(path)
    assert fit(path, control="date")["theta1"] == pytest.approx(14.7423, abs=1e-4)
    options = sales.TableOptions("price", "sold", where={"date": "2024-01-08"})
    assert sales.read(path, options).price.tolist() == [4.04]


def test_the_order_of_day_and_month_is_never_guessed(npg):
    WEEKS[:12].assign(date=[f"01/{month:02}/2024" for month in range(1, 13)]).to_csv("t.csv")
    command = ["fit", "t.csv", "--price", "price", "--quantity", "sold", "--control", "date"]
    status, _, errors = npg(*command)
    assert status == 2
    assert "01 February 2024 or 02 January 2024. Give --date-order dmy or mdy" in errors
    found = json.loads(npg(*command, "--date-order", "mdy", "--json", "--no-plots")[1])
    assert found == fit(WEEKS[:12].assign(date=range(12)), control="date")
    assert control(["01/01/2024", "01/02/2024"], date_order="dmy").controls["x"][1] == 31


def test_financial_years_are_labels():
    years = ["2010-11", "2011-12", "2012-13"]
    assert control(years).controls["x"].tolist() == years


def test_dates_named_as_a_category_are_one():
    table = pd.concat([WEEKS, WEEKS.assign(price=WEEKS["price"] + 1)])
    assert len(fit(table, categories="date")["effects"]["date"]) == 19


@pytest.mark.parametrize(
    "cells", [["47%", "0", "-5.6 %"], ["47,0 %", "0 %", "(5,6%)"], ["%47", "０％", "−5.6％"]]
)
def test_a_percentage_is_a_share(cells):
    assert control(cells).controls["x"].tolist() == [0.47, 0, -0.056]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2024-01-30", "2024-01-31", "2024-02-30"], "row 4, .*'2024-02-30' is not a date"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "'01/15/2024' is not a date like the others"),
        (["13/01/2024", "14/01/2024", "2024-02-01"], "'2024-02-01' is not a date like the others"),
        (["24/01/30", "24/01/31"], "--date-order dmy or ymd"),
        (["47%", "5", "3%"], "row 3, .*'5' has no % sign"),
        (["47%", 5, "3%"], "row 3, .*5 has no % sign"),
        ([1, np.inf, 2, 3, 4], "row 3, .*infinite"),
    ],
)
def test_doubtful_cells_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        control(cells)


def test_dates_written_as_whole_numbers_are_warned_of():
    assert "look like dates" in control([20240130, 20240131, 20240201]).warnings[0]
    assert not control([20240130, 20240131, 20240132]).warnings


def test_a_label_for_nearly_every_row_is_warned_of_unless_it_was_asked_for():
    table = WEEKS.assign(size=[f"{row % 15} kg" for row in range(20)])
    doubt = "'size' is read as categories, with 15 labels such as '0 kg' in 20 rows"
    assert doubt in fit(table, control="size")["warnings"][0]
    assert doubt not in str(fit(table, categories="size")["warnings"])
    with pytest.raises(InputError, match="'size' is read as 15 categories"):
        fit(table[:15], control="size")


@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_both_spellings_of_an_accent_are_one(tmp_path, form):
    city, name, sheet = (unicodedata.normalize(form, x) for x in ("Köln", "Geschäft", "März"))
    table = pd.read_csv(FILES / "two_spellings.csv").rename(columns={"store": "Gescha\u0308ft"})
    table.assign(GESCHÄFT=1).to_excel(path := tmp_path / "t.xlsx", sheet_name="Ma\u0308rz")
    assert fit(path, where={name: city}, sheet=sheet)["rows"] == 16
    assert fit(table, by=name)["groups"]["Köln"]["rows"] == 16
    assert list(fit(table, control=name)["effects"][name]) == ["Köln", "South"]


@pytest.mark.parametrize(
    "keys", [{"where": {"store": "New York"}}, {"by": "store"}, {"control": "store"}]
)
def test_labels_that_differ_only_in_case_or_spaces_are_warned_of(keys):
    table = WEEKS.assign(store=["New York"] * 10 + ["new  york"] * 4 + ["Ulm"] * 6)
    doubt = "case or spaces: 'New York' (10 rows) and 'new  york' (4 rows)."
    assert doubt in fit(table, **keys)["warnings"][0]


def test_invisible_characters_do_not_split_a_label_in_silence():
    found = control(["Ulm", "Ulm\0\0", "Ulm\u200e"])
    assert "'Ulm' (2 rows) and 'Ulm\\u200e' (1 row)" in found.warnings[0]


def test_the_table_gives_the_unit_of_a_percentages_effect(npg):
    flags = ["--price=price", "--quantity=sold", "--control=coverage", "--no-plots"]
    table = npg("fit", FILES / "percentages.csv", *flags)[1]
    assert "The effect of coverage is that of going from 0% to 100%." in table

"""Whatever `npg fit` advises is accepted."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import npg_jax
from npg_jax import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
YEARS = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "sales" / "yearly_index.csv")


def fit(table, **keys):
    return npg_jax.fit(table, price="price", quantity="sold", **keys)


@pytest.mark.parametrize(
    ("table", "keys", "expected"),
    [
        (YEARS, {"categories": "year"}, {("by", "cpi")}),
        (YEARS, {"control": "cpi"}, {("by", "year")}),
        (YEARS.drop(columns="cpi"), {}, {("category", "year"), ("by", "year")}),
        (YEARS.assign(all=1), {"categories": "year", "by": "all"}, {("where", "cpi=100")}),
        (YEARS.rename(columns={"cpi": "year"}), {}, set()),
        (
            YEARS.drop(columns="cpi").assign(stock=YEARS["sold"] + (YEARS["year"] > 2021)),
            {"stock": "stock"},
            {("by", "year")},
        ),
    ],
    ids=["category", "control", "neither", "grouped", "one name twice", "a year sold out"],
)
def test_advice_on_pooled_markets(table, keys, expected):
    [text] = [text for text in fit(table, **keys)["warnings"] if "splits" in text]
    assert set(re.findall(r"--(\w+) (\S+)", text)) == expected
    for flag, value in expected:
        name, _, label = value.partition("=")
        keyword = "categories" if flag == "category" else flag
        found = fit(table, **keys | {keyword: {name: label} if label else name})
        assert all(each["theta1"] > 0 for each in found.get("groups", {"": found}).values())


def test_too_many_labels_are_not_advised_as_a_category():
    random = np.random.default_rng(0)
    store, price = np.arange(1250) % 250, random.uniform(3, 7, 1250)
    sold = 200 - 9 * price + 20 * (store % 2) + random.normal(size=1250)
    found = fit(pd.DataFrame({"store": store, "price": price, "sold": sold}), control="store")
    [text] = [text for text in found["warnings"] if "look like labels" in text]
    assert "--category" not in text


@pytest.mark.parametrize("has_zeros", [False, True])
def test_exponential_demand_is_advised_only_without_zeros(has_zeros):
    price = np.linspace(2, 8, 50)
    table = pd.DataFrame({"price": price, "sold": (np.exp(9 - price) - 4 * has_zeros).clip(0)})
    [text] = [text for text in fit(table)["warnings"] if "negative demand" in text]
    assert ("--demand exponential" in text) != has_zeros


@pytest.mark.parametrize(("sold", "is_advised"), [([9, 7, 4], True), ([4, 7, 9], False)])
def test_exponential_demand_is_advised_only_if_it_gives_a_config(tmp_path, sold, is_advised):
    table = pd.DataFrame({"price": [1, 2, 3], "sold": sold})
    with pytest.raises(InputError, match="No config") as caught:
        fit(table, demand="isoelastic", write_config=tmp_path / "c.yaml")
    assert ("--demand exponential" in str(caught.value)) == is_advised


@pytest.mark.parametrize(("heat", "advice"), [("2", "give --decimal comma."), ("2.5", "write all")])
def test_a_decimal_mark_is_advised_only_if_every_column_allows_it(tmp_path, heat, advice):
    path = tmp_path / "t.csv"
    path.write_text(f"price,sold,heat\n1,9.310,{heat}\n2,7.250,1\n3,5.100,4\n4,2.900,3\n")
    assert f"If that is wrong, {advice}" in fit(path, control="heat")["warnings"][0]


def test_long_names_stay_apart_in_the_config(tmp_path):
    table = YEARS.rename(columns={"year": (name := "y" * 120)})
    fit(table, categories=name, write_config=tmp_path / "c.yaml")
    names = re.findall(r'{name: "(y.*?)"', (tmp_path / "c.yaml").read_text())
    assert len(set(names)) == 3


def test_exponential_demand_has_a_markup_and_no_choke_price(npg):
    price = np.linspace(2, 3, 20)
    pd.DataFrame({"price": price, "sold": np.exp(5 - price / 10)}).to_csv("t.csv")
    found = fit("t.csv", demand="exponential")
    assert found["markup"] == found["choke_price"] == pytest.approx(10)
    flags = ["--price", "price", "--quantity", "sold", "--demand", "exponential", "--no-plots"]
    _, output, errors = npg("fit", "t.csv", *flags, "--write-config", "c.yaml")
    assert "The markup 1/theta1, 10, is far outside" in errors
    assert "(markup 10" in output
    assert "choke" not in output + errors + Path("c.yaml").read_text()

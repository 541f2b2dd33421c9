"""One effect for each value of a column, against statsmodels."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from ruamel.yaml import YAML
from scipy import optimize, stats
from statsmodels.sandbox.regression.gmm import IV2SLS

import npg_jax
from npg_jax import InputError

pytestmark = [
    pytest.mark.usefixtures("quick_compiler", "unoptimised"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
COMMAND = ["fit", "t.csv", "--price", "price", "--quantity", "sold", "--no-plots"]


def chain(stores=(2, 10, 31, 104), rows=480):
    """Busy stores charge more, and a store's number says nothing about how busy it is."""
    random = np.random.default_rng(1)
    which = np.arange(rows) % len(stores)
    busy = np.resize([0, 2, -1, 1, 0.5], len(stores))[which]
    waves, noise = random.normal(size=(2, rows))
    price = 5 + 0.5 * busy + 0.5 * waves + random.normal(0, 0.2, rows)
    table = pd.DataFrame({"store": np.array(stores)[which], "price": price, "waves": waves})
    table["heat"], table["sale"] = random.integers(10, 20, rows), random.integers(0, 2, rows)
    table["day"] = random.integers(1, 8, rows)
    table["sold"] = 300 - 30 * price + 25 * busy + 2 * table["heat"] + 9 * table["sale"] + 4 * noise
    return table


TABLE = chain()


def fit(table=TABLE, **keys):
    return npg_jax.fit(table, price="price", quantity="sold", **keys)


def assert_same(found, peer):
    """Compare a fit with that of a formula in which the categories are followed by the price."""
    effects, errors = (
        [x for column in found[key].values() for x in column.values()]
        for key in ("effects", "effects_stderr")
    )
    assert [found["theta0"], *effects, -found["theta1"]] == pytest.approx(peer.params.values)
    assert [*errors, found["stderr"]["theta1"]] == pytest.approx(peer.bse.values[1:])


@pytest.mark.parametrize("robust", [False, True])
def test_repeated_flags_and_a_column_that_is_also_a_control(npg, robust):
    TABLE.to_csv("t.csv", index=False)
    flags = ["--control", "Store", "--category", "store", "--category", "day", "--category", "day"]
    found = json.loads(npg(*COMMAND, *flags, "--json", *["--robust"] * robust)[1])
    model = smf.ols("sold ~ C(store) + C(day) + price", TABLE)
    assert_same(found, model.fit(cov_type="HC1" if robust else "nonrobust"))
    assert list(found["effects"]["store"]) == ["10", "31", "104"]


@pytest.mark.parametrize("kind", ["frame", "index", "parquet", "stata"])
def test_a_column_of_type_category_is_always_one(kind, tmp_path):
    order = [2, 10, 31, 104] if kind == "parquet" else [31, 2, 104, 10, 7]
    table = source = TABLE.assign(store=pd.Categorical(TABLE["store"], order))
    if kind == "index":
        source = table.set_index("store")
    elif kind != "frame":
        with warnings.catch_warnings(action="ignore"):
            getattr(table, f"to_{kind}")(source := tmp_path / "t")
    table = table.assign(store=table["store"].cat.remove_unused_categories())
    assert_same(fit(source, control="store"), smf.ols("sold ~ C(store) + price", table).fit())
    first = smf.ols("price ~ C(store)", table).fit()
    assert fit(source, instrument="store")["first_stage_f"] == pytest.approx(first.fvalue)


@pytest.mark.usefixtures("npg")
def test_spellings_of_a_number_are_one_value_and_missing_ones_are_counted():
    spellings = (int, float, str, "{}.0".format, " {}.00".format)
    mixed = [spellings[row % 5](store) for row, store in enumerate(TABLE["store"])]
    table = TABLE.assign(store=pd.Series([None, np.nan, "NA", *mixed[3:]], dtype=object))
    table.to_csv("t.csv", index=False)
    for source in (table, "t.csv"):
        found = fit(source, categories="store")
        assert_same(found, smf.ols("sold ~ C(store) + price", TABLE[3:]).fit())
        assert found["skipped_rows"] == 3
        assert fit(source, where={"store": np.float32(104)})["rows"] == 120
        assert fit(source, by="store")["groups"]["104"]["rows"] == 120


@pytest.mark.parametrize("mark", ".,")
def test_labels_with_thousands_separators_stay_apart_and_in_order(tmp_path, mark):
    table = chain((2, 31, 1000, 2000))
    written = table.assign(store=[f"{store:,}".replace(",", mark) for store in table["store"]])
    written.to_csv(tmp_path / "t", index=False, sep=";", decimal="," if mark == "." else ".")
    peer = smf.ols("sold ~ C(store) + price", table).fit()
    assert_same(fit(tmp_path / "t", categories="store"), peer)


def test_with_instruments():
    model = smf.ols("sold ~ C(store) + price", TABLE)
    outside = np.column_stack([model.exog[:, :-1], TABLE["waves"]])
    peer = IV2SLS(TABLE["sold"], pd.DataFrame(model.exog), outside).fit()
    assert_same(fit(categories=["store"], instrument="waves"), peer)


def test_with_stock():
    table = TABLE.assign(sold=TABLE["sold"].clip(upper=205), stock=205)
    model = smf.ols("sold ~ C(store) + price", table)

    def loss(theta):
        demand, sold = stats.norm(model.exog @ theta[:-1], np.exp(theta[-1])), model.endog
        return -np.where(sold >= 205, demand.logsf(sold), demand.logpdf(sold)).sum()

    peer = optimize.minimize(loss, [*model.fit().params, 2]).x
    found = fit(table, categories="store", stock="stock")
    values = [found["theta0"], *found["effects"]["store"].values(), -found["theta1"]]
    assert found["sold_out_rows"] > 50
    assert values == pytest.approx(peer[:-1], rel=1e-4)
    table["stock"] = np.where(table["store"] == 2, table["sold"], 205)
    with pytest.raises(InputError, match="Every row with store = '2' sold out"):
        fit(table, categories="store", stock="stock")


def test_groups_have_their_own_categories_even_if_only_one():
    table = TABLE.assign(region=np.where(TABLE["store"] == 2, "east", "west"))
    groups = fit(table, categories="store", by="region")["groups"]
    for name, rows in table.groupby("region"):
        peer = smf.ols("sold ~ C(store) + price", rows).fit()
        assert_same(groups[name], peer)
        assert_same(fit(table, categories="store", where={"region": name}), peer)


def advice(found):
    return [text for text in found["warnings"] if "--category" in text]


@pytest.mark.parametrize(
    "stores", [range(101, 105), range(1, 8), range(2019, 2024), (2134, 10001, 60614, 94110)]
)
@pytest.mark.parametrize("keys", [{}, {"instrument": "waves"}, {"stock": "stock"}])
def test_labels_given_as_a_control_are_warned_of(stores, keys):
    table = chain(stores).assign(stock=215)
    table["sold"] = table["sold"].clip(upper=215 if "stock" in keys else None)
    [text] = advice(fit(table, control=["store", "heat", "sale", "day"], **keys))
    assert "look like labels" in text
    assert "--category store" in text
    assert not advice(fit(table, control=["heat", "sale", "day"], categories="store", **keys))


def test_labels_are_warned_of_beside_a_category_that_contains_them():
    table = TABLE.assign(region=np.where(TABLE["store"] < 20, "east", "west"))
    [text] = advice(fit(table, control=["store", "region", "heat", "sale"]))
    assert "--category store in place of --control, and leave out 'region'" in text


def test_an_exactly_linear_control_draws_no_warning():
    table = TABLE.assign(sold=300 - 30 * TABLE["price"] + 2 * TABLE["heat"])
    assert not advice(fit(table, control="heat"))


def test_the_advice_on_pooled_markets_names_the_flag():
    assert any("splits" in text and "--category store" in text for text in advice(fit()))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--category", "stor"], "Did you mean 'store'"),
        (["--category", "price"], "'price' is named twice"),
        (["--category", "store", "--instrument", "store"], "'store' is named twice"),
        (["--category", "waves"], "from 2 to 200 categories"),
    ],
)
def test_refusals(npg, flags, message):
    TABLE.to_csv("t.csv", index=False)
    status, _, errors = npg(*COMMAND, *flags)
    assert status == 2
    assert message in " ".join(errors.split())


@pytest.mark.slow
@pytest.mark.parametrize("stores", [4, 30])
def test_the_config_plays_the_fitted_market(tmp_path, stores):
    path = tmp_path / "c.yaml"
    found = fit(chain(range(stores)), categories="store", control="heat", write_config=path)
    results = npg_jax.simulate(path, trials=64, horizon=200, policies=["oracle"])
    profit = found["equilibrium"]["riskless"]["leader_profit"]
    assert results["equilibrium_profit"].item() == pytest.approx(profit, rel=0.02)


@pytest.mark.parametrize("kind", [np.float32, np.float64, np.int64, np.array])
def test_numpy_scalars_give_the_same_config_as_python_numbers(tmp_path, kind):
    plain, other = tmp_path / "plain.yaml", tmp_path / "other.yaml"
    expected = fit(cost=2, salvage=1, robust=True, write_config=plain)
    found = fit(cost=kind(2), salvage=kind(1), robust=np.True_, write_config=other)
    assert json.loads(json.dumps(found)) == expected
    assert YAML(typ="safe").load(other) == YAML(typ="safe").load(plain)

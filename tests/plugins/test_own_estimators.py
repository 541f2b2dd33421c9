"""A user's estimator, and the keys `estimator` and `base` of a policy's entry."""

import re
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import npg_jax
from npg_jax import Estimate, Estimator, Fit, InputError, Leader, Metric
from npg_jax.agents.policies import POLICIES
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.plugins import pickling
from tests.helpers import OTHERS, PAPER, ROOT, normals, play, quick_jit, scenarios

MARKET = PAPER["fig8a"]
KEYS = {"scenarios": scenarios({"a": MARKET}), "trials": 16, "horizon": 20}
SALES = {"observe": "sales", "sigma_known": False}
EXPONENTIAL = {"demand": "exponential", "theta0": 4, "theta1": 0.3, "sigma": 0.2, "kappa": 0.1}
WINDOW = re.search(r"(?s)# window\.py\n.*?(?=```)", (ROOT / "docs/own-policies.md").read_text())[0]
SOLVE = quick_jit(lambda *system: Fit.solve(*system)._replace(coefficients=None))
slow = partial(pytest.param, marks=pytest.mark.slow)


def init(params):
    return {"V": params.ridge_matrix(), "b": jnp.zeros(params.feature_count + 2)}


def update(params, state, row):
    state["V"] += row.weight * jnp.outer(row.regressors, row.regressors)
    state["b"] += row.weight * row.regressors * row.reading
    return state


def fit(params, state, features):
    return Fit.solve(state["V"], state["b"], features)


def forget(params, state, kept):
    return {"V": kept * state["V"] + (1 - kept) * params.ridge_matrix(), "b": kept * state["b"]}


def line(params, state, features):
    """The least that a fit can return."""
    (weight, minus_prices), (_, squares) = state["V"]
    theta = jnp.linalg.solve(state["V"], state["b"])
    return Fit(Estimate(*theta, weight, -minus_prices / weight, squares - minus_prices**2 / weight))


RIDGE = Estimator(init, update, fit)


def leader(**options):
    return Leader(lambda _: (), lambda p, s, _: (s, sum(getattr(p, x) for x in options)), options)


def study(*policies, **keys):
    return plan(load(KEYS | {"policies": list(policies), **keys}))


@given(st.integers(0, 2**32))
def test_solve_gives_the_rounds_own_line_and_its_variance(seed):
    random = np.random.default_rng(seed)
    x = np.column_stack([np.ones(9), random.normal(2, 1, (9, 3))])
    matrix, moments = x.T @ x, random.normal(size=4)
    with jax.enable_x64(True):
        found = jax.device_get(SOLVE(matrix, moments, tuple(x[0, 1:3])))
    theta = np.linalg.solve(matrix, moments)
    assert found.estimate[:2] == pytest.approx((x[0, :3] @ theta[:3], theta[3]))
    assert found.estimate.leverage(-x[0, 3]) == pytest.approx(x[0] @ np.linalg.solve(matrix, x[0]))
    assert found.log_volume == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_solve_fits_one_row_though_float32_has_lost_the_ridge():
    x = np.float32([1, 30, -2, -700])
    found = SOLVE(np.outer(x, x), 50 * x, tuple(x[1:3])).estimate
    assert found.theta0 - 700 * found.theta1 == pytest.approx(50, rel=1e-3)
    assert found.spread > 0


@pytest.mark.parametrize(
    ("policy", "market", "estimator"),
    [
        ({"name": "lnpg"}, PAPER["fig5"], RIDGE),
        slow({"name": "thompson"}, OTHERS["noisy"], RIDGE),
        slow({"name": "oful"}, MARKET | {"price_max": 60}, replace(RIDGE, fit=line)),
        slow({"name": "unequal", "leader_history": 9}, MARKET | {"features": normals(3)}, RIDGE),
        slow(
            {"name": "cvp", "forgetting": 0.98}, EXPONENTIAL | SALES, replace(RIDGE, forget=forget)
        ),
    ],
)
def test_an_own_ridge_regression_plays_as_the_built_in_one(policy, market, estimator):
    expected, found = play(policy, market), play(policy | {"estimator": estimator}, market)
    for name, values in expected.items():
        assert found[name] == pytest.approx(values, rel=1e-5, abs=1e-5), name


@pytest.mark.slow
def test_an_agent_observes_the_own_estimate():
    fixed = replace(RIDGE, fit=lambda *_: Fit(Estimate(61.0, 6.5, 1.0, 0.0, 1.0), sigma=2.5))
    env = npg_jax.make_env("leader", {"name": "a", "estimator": fixed}, **MARKET, sigma_known=False)
    assert {61, 6.5, 2.5} <= {*quick_jit(env.reset)(jax.random.key(0))[0].tolist()}


@pytest.mark.slow
def test_the_manuals_window_is_least_squares_on_the_last_rows(tmp_path):
    (tmp_path / "window.py").write_text(WINDOW)
    policy = {"name": "cvp", "estimator": f"{tmp_path}/window.py:estimator", "window": 30}
    shown = {
        "theta0": Metric(lambda round: round.confidence_set.theta0),
        "theta1": Metric(lambda round: round.confidence_set.theta1),
    }
    rounds = play(policy | {"ridge": 1e-10}, MARKET | {"extra_metrics": shown})
    for t in range(40, 200):
        x = np.column_stack([np.ones(30), -rounds["retail_price"][t - 30 : t]])
        theta = np.linalg.lstsq(x, rounds["demand"][t - 30 : t])[0]
        assert (rounds["theta0"][t], rounds["theta1"][t]) == pytest.approx(theta, rel=1e-6)


@pytest.mark.slow
def test_check_passes_a_sound_estimator_and_fails_one_with_a_negative_spread():
    npg_jax.check(replace(RIDGE, forget=forget))
    with pytest.raises(InputError, match="weight and spread must be above 0"):
        npg_jax.check(replace(RIDGE, fit=lambda *_: Fit(Estimate(70, 7, 1, 5, -1))))


def unweighted(params, state, row):
    return update(params, state, row._replace(weight=1.0))


def featureless(params, state, features):
    return Fit(Estimate(state["b"][0], 7.0, 1.0, 0.0, 1.0))


@pytest.mark.parametrize(
    ("changes", "market", "message"),
    [
        ({"fit": lambda p, s, x: (70.0, 7.0)}, {}, "estimator's fit must return npg_jax.Fit"),
        ({"fit": lambda p, s, x: Fit(Estimate(s["b"], 1, 1, 1, 1))}, {}, "one number as theta0"),
        ({"fit": lambda p, s, x: Fit.solve(s["V"], s["V"], x)}, {}, r"line \d+.*takes the shapes"),
        ({"fit": lambda *a: fit(*a)._replace(coefficients=[1, 2])}, {}, "list of 2 numbers"),
        ({"update": lambda p, s, row: None}, {}, "estimator's update changed the state"),
        ({"init": lambda p: "empty"}, {}, "estimator's init returned a state that holds a str"),
        (
            {"update": lambda p, s, row: s if row.price else init(p)},
            {},
            "jnp.where in place of `if`",
        ),
        (
            {"fit": lambda *a: fit(*a)._replace(sigma=np.random.default_rng().uniform())},
            {},
            "estimator's fit is not pure",
        ),
        ({"forget": 0.99}, {}, "its forget must be a function"),
        ({"options": {"ridge": 1.0}}, {}, "cannot be called 'ridge'"),
        ({"update": unweighted}, {"observe": "sales"}, "ignores row.weight.*censoring: ignore"),
        ({"fit": featureless}, {"features": normals(1)}, "ignores the .*use_features: false"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(changes, market, message):
    with pytest.raises(InputError, match=message):
        npg_jax.make_game({"name": "a", "estimator": replace(RIDGE, **changes)}, **MARKET, **market)


def test_the_mends_that_the_refusals_name_work():
    plain = Estimator(init, unweighted, featureless)
    entry = {"name": "a", "estimator": plain, "censoring": "ignore", "use_features": False}
    npg_jax.make_game(entry, **MARKET, observe="sales", features=normals(1))


def test_forgetting_is_never_ignored_silently():
    entry, grid = {"name": "a", "estimator": RIDGE}, {"forgetting": [0.9]}
    with pytest.raises(InputError, match="Its estimator has no function `forget`"):
        study(entry | {"forgetting": 0.9})
    assert "does nothing in a, whose" in study("lnpg", entry, grid=grid).warnings[0]
    entry["estimator"] = replace(RIDGE, options={"forgetting": 0.5})
    assert "does nothing in lnpg." in study("lnpg", entry, grid=grid).warnings[0]


@pytest.mark.slow
def test_an_edit_changes_the_key_and_a_pickled_copy_does_not(tmp_path):
    keys = []
    for source in (WINDOW, WINDOW.replace("set(row.weight)", "set(row.weight / 2)")):
        (tmp_path / "window.py").write_text(source)
        planned = study({"name": "a", "estimator": f"{tmp_path}/window.py:estimator"})
        copy, traces = pickling.loads(pickling.dumps(planned))
        assert (copy.keys, copy.contents.traces) == (planned.keys, traces)
        keys += planned.keys
    assert keys[0] != keys[1]


def test_users_options_called_estimator_and_base_stay_theirs():
    entry = {"name": "a", "leader": leader(estimator=1, base=1.0), "estimator": 2, "base": "2.5"}
    (cell,) = study(entry).cells
    assert (cell.values.options["estimator"], cell.values.options["base"]) == (2, 2.5)
    assert not cell.structure.policy.estimator.is_own


def test_a_new_built_in_name_leaves_an_entry_with_an_own_leader_as_it_was(monkeypatch):
    entry = {"name": "Newer", "leader": leader(price=4.0)}
    before = study(entry)
    monkeypatch.setitem(POLICIES, "newer", POLICIES["cvp"])
    after, kept = study(entry), study(entry | {"base": "lnpg"})
    assert before.keys == after.keys == kept.keys
    assert before.resolved == after.resolved
    assert "Add `base: newer`" in after.warnings[0]
    assert not kept.warnings
    for new in ("newer", entry | {"base": "newer"}, {"name": "newer", "estimator": RIDGE}):
        planned = study(new)
        assert "dither" in planned.cells[0].values.options
        assert not planned.warnings


def test_base_is_a_name_with_a_label_and_survives_in_the_stored_config():
    planned = study({"name": "mine", "base": "CVP", "dither": 0.3})
    assert planned.keys == study({"name": "cvp", "label": "mine", "dither": 0.3}).keys
    assert list(planned.policies) == ["mine"]
    assert plan(load(planned.resolved)).resolved == planned.resolved
    with pytest.raises(InputError, match=r"base: unknown policy 'cpv'.*cvp"):
        study({"name": "mine", "base": "cpv"})

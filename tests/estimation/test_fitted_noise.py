"""`npg fit --noise`, and the warnings that lead to it."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import npg_jax
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.market.equilibrium import best_wholesale_price

RANDOM = np.random.default_rng(0)
PRICE, HEAT = RANDOM.uniform(2, 8, 600), RANDOM.normal(size=600)
MEAN = 100 - 10 * PRICE
POISSON, LUMPY = RANDOM.poisson(MEAN + 2 * HEAT), RANDOM.negative_binomial(MEAN / 1.5, 1 / 2.5)


def fitted(sold, **keys):
    """Return the fit, and its warnings as one text."""
    table = pd.DataFrame({"p": PRICE, "q": sold, "heat": HEAT, "stock": 70})
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = npg_jax.fit(table, price="p", quantity="q", **keys)
    return found, " ".join(found["warnings"])


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        (5 * RANDOM.normal(size=600), []),
        (5 * RANDOM.gamma(4, 0.5, 600), ["skewed"]),
        (np.outer([2, -2], RANDOM.exponential(size=300)).ravel(), ["heavy-tailed"]),
        (0.2 * MEAN * RANDOM.uniform(-1, 1, 600), ["grows with the mean"]),
    ],
)
def test_residuals_that_are_not_the_papers_noise_are_warned_of(errors, words):
    _, said = fitted(MEAN + errors)
    assert [x for x in ("skewed", "grows with the mean") if x in said] == [
        x for x in words if x != "heavy-tailed"
    ]
    assert all(word in said for word in words)
    assert bool(said) == bool(words)


@pytest.mark.parametrize("robust", [False, True])
def test_the_poisson_fit_is_the_generalised_linear_models(robust):
    found, said = fitted(POISSON, noise="poisson", control="heat", robust=robust)
    with warnings.catch_warnings(action="ignore"):
        family = sm.families.Poisson(sm.families.links.Identity())
        model = sm.GLM(POISSON, sm.add_constant(np.column_stack([HEAT, -PRICE])), family)
        expected = model.fit(method="newton", cov_type="HC0" if robust else "nonrobust")
    estimates = found["theta0"], found["effects"]["heat"], found["theta1"]
    assert estimates == pytest.approx(expected.params, rel=1e-5)
    errors = found["stderr"]["theta0"], found["effects_stderr"]["heat"], found["stderr"]["theta1"]
    assert errors == pytest.approx(expected.bse, rel=1e-3)
    assert (found["sigma"], said) == (None, "")


def test_the_negative_binomial_fit_has_the_highest_likelihood():
    def loss(x):
        return -stats.nbinom.logpmf(LUMPY, (x[0] - x[1] * PRICE) / (x[2] - 1), 1 / x[2]).sum()

    found, _ = fitted(LUMPY, noise="negative_binomial")
    expected = optimize.minimize(loss, [100, 10, 2.5], method="Nelder-Mead", tol=1e-8).x
    assert [found[x] for x in ("theta0", "theta1", "dispersion")] == pytest.approx(expected, 1e-5)
    assert abs(found["dispersion"] - 2.5) < 3 * found["stderr"]["dispersion"] < 0.6
    assert "Use --noise negative_binomial" in fitted(LUMPY, noise="poisson")[1]


@pytest.mark.parametrize("noise", ["poisson", "negative_binomial"])
def test_days_with_no_sales_count_even_above_the_choke_price(noise):
    sold = np.random.default_rng(1).poisson(np.maximum(6 - PRICE, 0))
    found, _ = fitted(sold, noise=noise)
    assert (found["rows"], (sold == 0).mean() > 0.4) == (600, True)
    assert abs(found["theta0"] - 6) < 3 * found["stderr"]["theta0"] < 1.2
    assert found["choke_price"] == pytest.approx(6, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["residuals", "poisson", "negative_binomial"])
def test_the_written_config_has_the_fitted_market(noise, tmp_path):
    path = tmp_path / "c.yaml"
    found, _ = fitted(LUMPY, noise=noise, control="heat", cost=1, write_config=path)
    cell = plan(load(path)).cells[0]
    model, curve = cell.structure.market.on_host([cell.values.scenario])
    price = pytest.approx(best_wholesale_price(model, "riskless", curve).item(), rel=1e-5)
    assert found["equilibrium"]["riskless"]["wholesale_price"] == price
    assert (
        fitted(LUMPY, control="heat", cost=1)[0]["equilibrium"]["riskless"]["wholesale_price"]
        != price
    )
    assert f"--noise {noise}" in path.read_text()


@pytest.mark.parametrize(
    ("sold", "keys", "message"),
    [
        (LUMPY, {"noise": "poisson", "demand": "exponential"}, "lognormal noise of its own"),
        (LUMPY, {"noise": "poison"}, "Did you mean 'poisson'"),
        (LUMPY + 0.5, {"noise": "poisson"}, "needs whole numbers"),
        (0 * LUMPY, {"noise": "poisson"}, "Every row has no sales"),
        (LUMPY.clip(max=70), {"noise": "residuals", "stock": "stock"}, "rows that sold out"),
        (LUMPY, {"noise": "poisson", "instrument": "heat"}, "--instrument"),
    ],
)
def test_noise_that_cannot_be_fitted_is_refused(sold, keys, message):
    with pytest.raises(npg_jax.InputError, match=message):
        fitted(sold, **keys)


@pytest.mark.slow
def test_the_command_prints_the_dispersion_and_draws_the_fit(npg):
    pd.DataFrame({"p": PRICE, "q": LUMPY}).to_csv("s.csv")
    status, out, _ = npg("fit", "s.csv", "--price=p", "--quantity=q", "--noise=negative_binomial")
    assert (status, "dispersion" in out, "sigma" in out) == (0, True, False)
    assert Path("results/s-fit/fit.png").exists()

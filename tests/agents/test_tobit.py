"""Learning from sales alone."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import experiments.censoring.__main__ as censoring
import npg_jax
from tests.helpers import PAPER, scenarios

UNTUNED = {
    "bakery": {"theta0": 260, "theta1": 45, "sigma": 22, "kappa": 3},
    "rough": {"theta0": 9, "theta1": 0.6, "sigma": 2, "kappa": 0.05},
    "costly": {"theta0": 900, "theta1": 30, "sigma": 25, "kappa": 1, "cost": 15, "salvage": 5},
}
IGNORING = {"name": "lnpg", "censoring": "ignore", "label": "ignore"}


@pytest.mark.slow
def test_sales_cost_little_more_than_demand_unless_censoring_is_ignored():
    def regrets(policies, **information):
        return censoring.regrets(UNTUNED, policies, 512, **information)

    both = ["lnpg", "greedy"]
    seen, sales = regrets(both), regrets(both, observe="sales")
    assert ((sales / seen).max(axis=(1, 2)) <= [2, 1.5]).all()
    assert (regrets(both, observe="sales", sigma_known=False) / seen)[1].max() <= 2.5
    ignoring = regrets([IGNORING], observe="sales")
    assert (ignoring[1, 0] >= 10 * seen[1, 0]).all()


@pytest.mark.slow
def test_a_long_spiral_loses_trials_and_the_warning_names_it():
    market = scenarios({"costly": UNTUNED["costly"] | {"observe": "sales"}})
    with pytest.warns(UserWarning, match="Trials were lost in costly/ignore .*censoring: ignore"):
        results = npg_jax.simulate(
            scenarios=market, policies=["lnpg", IGNORING], trials=64, horizon=200_000
        )
    assert results["lost_share"].sel(policy="lnpg") == 0


@pytest.mark.slow
def test_one_low_draw_on_the_ladder_loses_no_trial_in_noisy_markets():
    noisy = {"theta0": 30, "theta1": 1, "kappa": 0.2, "observe": "sales", "sigma_known": False}
    markets = {"free": noisy | {"sigma": 8}, "costly": noisy | {"sigma": 4, "cost": 10}}
    results = npg_jax.simulate(
        scenarios=scenarios(markets), policies=["lnpg"], trials=8192, horizon=2000
    )
    assert results["lost_share"].max() < 3e-4


@pytest.mark.slow
@pytest.mark.parametrize("sigma_known", [True, False])
@pytest.mark.usefixtures("unoptimised")
def test_the_running_estimate_is_near_the_maximum_likelihood(npg, sigma_known):
    market = PAPER["fig8c"] | {"observe": "sales", "sigma_known": sigma_known}
    keys = {
        "horizon": 3000,
        "policies": ["cvp"],
        "scenarios": scenarios({"a": market}),
        "figures": {},
    }
    flags = [word for key, value in keys.items() for word in ("--set", f"{key}={value}")]
    trace = pd.read_csv(io.StringIO(npg("trace", "paper", *flags)[1]))
    rows = trace[:-1].query("order > 0 and not (opening and sales >= order)")
    price, sales, sold_out = rows["retail_price"], rows["sales"], rows["sales"] >= rows["order"]
    assert 0.3 < sold_out.mean() < 0.7

    def deviance(theta0, theta1, sigma):
        demand = stats.norm(theta0 - theta1 * price, 5.8 if sigma_known else sigma)
        seen = np.where(sales > 0, demand.logpdf(sales), demand.logcdf(0))
        return -2 * np.where(sold_out, demand.logsf(sales), seen).sum()

    best = optimize.minimize(lambda x: deviance(*x), [40, 5, 5.8], method="Nelder-Mead")
    last = trace.iloc[-1]
    running = deviance(last["theta0_hat"], last["theta1_hat"], last.get("sigma_hat"))
    assert 0 <= running - best.fun < stats.chi2(3).ppf(0.95)  # Inside the fit's own confidence set.

"""Markets unlike the paper's: other units, logarithms, and much noise."""

import numpy as np
import pytest

import npg_jax
from npg_jax.store.earlier_releases import REGRETS
from tests.helpers import scenarios

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
LINE = {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1}
LOGS = {"demand": "exponential", "theta0": 5, "theta1": 0.4, "sigma": 0.6, "kappa": 0.05}


def finals(results):
    return results[list(REGRETS)].sel(statistic="mean").isel(round=-1).to_dataarray()


def test_ofuls_regrets_stay_bounded_under_exponential_demand():
    keys = {"trials": 1000, "horizon": 1000, "grid": {"sigma": [0.05, 0.3, 0.6, 1, 1.4, 1.5]}}
    markets = scenarios({"a": LOGS, "b": LOGS | {"theta0": -3, "theta1": 1.5}})
    results = npg_jax.simulate(scenarios=markets, policies=["oful", "lnpg"], **keys)
    oful, lnpg = abs(finals(results)).transpose("policy", ...)
    limit = np.maximum(10 * lnpg, 1000 * results["equilibrium_profit"].isel(policy=0) / 4)
    assert (oful < limit).all()


@pytest.mark.parametrize("market", [LINE, LOGS])
def test_units_do_not_change_the_answer(market):
    def rescaled(price, quantity):
        if market is LOGS:
            keys = {"theta0": 5 + np.log(quantity), "theta1": 0.4 / price}
        else:
            keys = {
                "theta0": 73 * quantity,
                "theta1": 7 * quantity / price,
                "sigma": 3.2 * quantity,
            }
        return market | keys | {"price_max": 50 * price}

    scales = [(1, 1), (1e-3, 1), (1e3, 1), (1, 1e-3), (1, 1e3), (1e-3, 1e3)]
    markets = scenarios({str(scale): rescaled(*scale) for scale in scales})
    policies = ["oful", "cvp", "greedy", "thompson"]
    results = npg_jax.simulate(scenarios=markets, policies=policies, trials=1000, horizon=1000)
    regrets = finals(results).values[::2] / np.prod(scales, axis=1)[:, None]
    errors = abs(regrets / regrets[:, :1] - 1).max(axis=(0, 1))
    # In logarithms rounding sends OFUL's trials their own ways, and its means have errors of 1%.
    assert (errors < [0.04 if market is LOGS else 0.01, 0.01, 0.01, 0.01]).all()


def test_the_careful_opening_loses_few_trials():
    policies = ["lnpg", {"name": "lnpg", "label": "careful", "opening": "careful"}]
    keys = {"trials": 2000, "horizon": 5000, "grid": {"sigma": [36, 18, 9]}, "quantile_trials": 0}
    markets = {
        str(slope): {"theta0": 18, "theta1": slope, "kappa": slope / 7} for slope in (3, 7, 0.5, 30)
    }
    results = npg_jax.simulate(
        scenarios=scenarios(markets), policies=policies, metrics=["leader_regret"], **keys
    )
    assert results["lost_share"].sel(policy="careful").max() <= 0.02
    assert results["lost_share"].sel(policy="lnpg", scenario="3", sigma=18) > 0.25

"""The markets that several experiments play: Fig. 8a, its extensions, and random ones."""

from typing import Any

import numpy as np

SCENARIO = {"name": "fig8a", "theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1}
"""The market of the paper's Fig. 8a, in which all timings are made."""


def with_features(count: int) -> dict[str, Any]:
    """Return the scenario keys that add this many standard normal features to a market."""
    return {"features": [{"name": f"x{i}", "kind": "normal", "effect": 2} for i in range(count)]}


WIDER: dict[str, dict[str, Any]] = {
    "costs": {"cost": 3, "salvage": 1, "sigma_known": False},
    "sales": {"observe": "sales"},
    **{f"{count}_features": with_features(count) for count in (2, 8)},
}
"""Scenario keys that extend the paper's market, each set under a short name."""

_PRIORS = {"theta0": [60, 90], "theta1": [6, 9], "sigma": [3, 4.5]}
_COSTS = {"cost": 2, "salvage": 0.5}
MARKETS: dict[str, dict[str, Any]] = {
    "the paper's": {},
    "costs and an unknown σ": WIDER["costs"],
    "only sales": WIDER["sales"],
    **{f"{count} features": with_features(count) for count in (2, 8, 16)},
    "three priors": {key: {"uniform": ends} for key, ends in _PRIORS.items()},
    "a jump": {"drift": [{"kind": "jump", "at": 400, "theta0": 0.7}]},
    "a cycle": {"drift": [{"kind": "cycle", "period": 500, "theta0": 0.2}]},
    "a walk": {"drift": [{"kind": "walk", "theta0": 0.004, "theta1": 0.002}]},
    "a buy-back": _COSTS | {"buyback": 0.6},
    "revenue sharing": _COSTS | {"revenue_share": 0.4},
    "a shortage penalty": _COSTS | {"shortage": 2},
    "all three payments": _COSTS | {"buyback": 0.6, "revenue_share": 0.4, "shortage": 2},
    "a fixed price": _COSTS | {"fixed_price": 7},
    "a fixed price and a buy-back": _COSTS | {"fixed_price": 7, "buyback": 0.6},
    "exponential": {
        "demand": "exponential",
        "theta0": 4,
        "theta1": 0.3,
        "sigma": 0.3,
        "kappa": 0.05,
    },
    "logit": {"demand": "logit", "theta1": 0.8, "midpoint": 5},
}
"""Scenario keys for each kind of market that the benchmark times."""


def random_markets(count: int, seed: int) -> list[dict[str, Any]]:
    """Draw scenarios whose choke price, θ0/σ, θ0 and κ/θ1 are log-uniform."""
    low, high = np.log([[0.5, 3, 10, 0.01], [50, 100, 1000, 0.43]])
    draws = np.exp(np.random.default_rng(seed).uniform(low, high, (count, 4))).tolist()
    return [
        {"name": str(i), "theta0": d, "theta1": d / h, "sigma": d / s, "kappa": k * d / h}
        for i, (h, s, d, k) in enumerate(draws)
    ]

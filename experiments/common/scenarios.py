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


def random_markets(count: int, seed: int) -> list[dict[str, Any]]:
    """Draw scenarios whose choke price, θ0/σ, θ0 and κ/θ1 are log-uniform."""
    low, high = np.log([[0.5, 3, 10, 0.01], [50, 100, 1000, 0.43]])
    draws = np.exp(np.random.default_rng(seed).uniform(low, high, (count, 4))).tolist()
    return [
        {"name": str(i), "theta0": d, "theta1": d / h, "sigma": d / s, "kappa": k * d / h}
        for i, (h, s, d, k) in enumerate(draws)
    ]

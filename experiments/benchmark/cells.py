"""The parts of the benchmark that time whole cells, as multiples of a cell of plain LNPG.

The cells record every usual metric, and take no quartiles. Compiling is not counted.
"""

import time
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import npg_jax
from experiments.benchmark.timing import in_new_process
from experiments.common.scenarios import MARKETS, SCENARIO
from npg_jax.cli import console
from npg_jax.report.wording import number

_EXACT = {"name": "lnpg", "label": "exact follower", "follower": "exact"}
_BUYBACK = {"cost": 2, "buyback": 0.5}
_CORNERS: dict[str, tuple[Any, dict[str, Any], str]] = {  # The policy, the market and the limit.
    "lnpg": ("lnpg", {}, ""),
    "follower: exact": (_EXACT, {}, "5"),
    "the same with a cost": (_EXACT, {"cost": 2}, "20"),
    "the same with a buy-back too": (_EXACT, _BUYBACK, "20"),
    "the same with a walk too": (
        _EXACT,
        _BUYBACK | {"drift": [{"kind": "walk", "theta0": 0.01}]},
        "50",
    ),
    "oful": ("oful", {}, "10"),
    "piyavskii": ("piyavskii", {}, "10"),
}
_SKEWED = {"noise": {"kind": "gamma", "a": 2}}
_NOISES: dict[str, tuple[Any, dict[str, Any], str]] = {
    "lnpg": ("lnpg", {}, ""),
    "a shape": ("lnpg", _SKEWED, "4"),
    "proportional noise": (
        "lnpg",
        {"sigma": 0.2, "noise": {"kind": "norm", "proportional": True}},
        "4",
    ),
    **{
        f"a shape, assumed_noise: {x}": ({"name": "lnpg", "assumed_noise": x}, _SKEWED, "")
        for x in ("normal", "scarf", "empirical")
    },
    "poisson": ("lnpg", {"sigma": None, "noise": "poisson"}, "25"),
    "negative_binomial": (
        "lnpg",
        {"sigma": None, "noise": {"kind": "negative_binomial", "dispersion": 2.5}},
        "25",
    ),
}
_DURABLE = {"carryover": 1, "holding": 0.5}
_STOCKS: dict[str, tuple[Any, dict[str, Any], str]] = {
    "lnpg": ("lnpg", {}, ""),
    "goods that keep": ("lnpg", _DURABLE, "3"),
    "goods that partly spoil, with costs": (
        "lnpg",
        {"carryover": 0.8, "cost": 2, "salvage": 1},
        "3",
    ),
    "goods that keep, under a contract": ("lnpg", _DURABLE | MARKETS["all three payments"], "3"),
    "goods that keep, follower: exact": (_EXACT, _DURABLE, ""),
}
_NOISY_COST = {"cost": 2, "sigma": 8}
_PULLED = f"{Path(__file__).parents[2]}/configs/pull_to_centre.py:follower"
_MENUS: dict[str, tuple[Any, dict[str, Any], str]] = {
    "one contract": ("lnpg", _NOISY_COST | {"buyback": 0.4}, ""),
    **{
        f"a menu of {size}": (
            "lnpg",
            _NOISY_COST | {"buyback": {"menu": [*np.arange(size) / size]}},
            f"{1.25 * size:g}",
        )
        for size in (2, 4, 16)
    },
}
_RETAILERS: dict[str, tuple[Any, dict[str, Any], str]] = {
    "lnpg": ("lnpg", {}, ""),
    "risk: 0.5": ({"name": "lnpg", "risk": 0.5}, {}, ""),
    "the same, anticipated": ({"name": "lnpg", "risk": 0.5, "anticipate": True}, {}, ""),
    "a user's retailer, anticipated": (
        {"name": "lnpg", "follower": _PULLED, "anticipate": True},
        {},
        "40",
    ),
}
_LOGIT = {"demand": "logit", "midpoint": 7, "theta1": 0.7}
_COMPETING: dict[str, tuple[Any, dict[str, Any], str]] = {
    "lnpg": ("lnpg", {}, ""),
    **{
        f"{n} retailers": ("lnpg", {"retailers": n, "substitution": 2}, f"{2 * (n + 1)}")
        for n in (2, 3, 8)
    },
    "2 with a cost, an unknown σ and a prior": (
        "lnpg",
        {"retailers": 2, "substitution": 2, "cost": 2, "sigma_known": False}
        | {"theta0": {"uniform": [60, 90]}},
        "6",
    ),
    "2 under logit demand": ("lnpg", _LOGIT | {"retailers": 2}, "6"),
}
_LARGE: dict[str, Any] = {"trials": 20_000, "horizon": 1000}
_SMALL: dict[str, Any] = {"trials": 200, "horizon": 200, "metrics": ["leader_regret"]}
_KINDS = (
    *("the paper's", "costs and an unknown σ", "only sales", "2 features", "three priors"),
    *("a walk", "all three payments", "a fixed price", "exponential", "logit"),
)


def _seconds(policies: list[Any], market: dict[str, Any], **keys: Any) -> float:
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of slow learners.
        scenario = {key: x for key, x in (SCENARIO | market).items() if x is not None}
        npg_jax.simulate(policies=policies, scenarios=[scenario], quantile_trials=0, **keys)
    return time.perf_counter() - started


def _time_cases(
    cases: dict[str, Any], device: str, repeats: int, size: dict[str, Any]
) -> np.ndarray:
    def time_each_once() -> list[float]:
        return [_seconds([x], market, device=device, **size) for x, market, _ in cases.values()]

    time_each_once()  # This compiles.
    return np.min([time_each_once() for _ in range(repeats)], axis=0)


def corners(device: str, repeats: int) -> None:
    """Print the cost of the policies and retailers that search, in a large and a small study."""
    large, small = (
        in_new_process(_time_cases, _CORNERS, device, repeats, x) for x in (_LARGE, _SMALL)
    )
    rows = [
        [name, f"{x:.2f}", f"{x / large[0]:.1f}", limit, f"{y:.2f}", f"{y / small[0]:.1f}"]
        for (name, (*_, limit)), x, y in zip(_CORNERS.items(), large, small, strict=True)
    ]
    header = ["", "large, s", "× lnpg", "at most", "small, s", "× lnpg"]
    note = "Large is 20,000 trials of 1,000 rounds. Small is 200 of 200, with one metric.\n"
    console.print_table("The slow corners", note, header, rows, labels=1)


def noises(device: str, repeats: int) -> None:
    """Print the cost of other noise than the paper's, and of each assumption about it."""
    _compare("Other noise", _NOISES, device, repeats)


def stock(device: str, repeats: int) -> None:
    """Print the cost of stock that carries over."""
    _compare("Stock", _STOCKS, device, repeats)


def offers(device: str, repeats: int) -> None:
    """Print the cost of choosing from a menu, and of anticipating another retailer."""
    _compare("Menus", _MENUS, device, repeats)
    _compare("Other retailers", _RETAILERS, device, repeats)


def retailers(device: str, repeats: int) -> None:
    """Print the cost of several retailers who run LNPG."""
    _compare("Competing retailers", _COMPETING, device, repeats)


def _compare(title: str, cases: dict[str, Any], device: str, repeats: int) -> None:
    seconds = in_new_process(_time_cases, cases, device, repeats, _LARGE)
    rows = [
        [name, f"{x:.2f}", f"{x / seconds[0]:.1f}", limit]
        for (name, (*_, limit)), x in zip(cases.items(), seconds, strict=True)
    ]
    note = "Each is 20,000 trials of 1,000 rounds.\n"
    console.print_table(title, note, ["", "s", "× the first", "at most"], rows, labels=1)


def _time_market(kind: str, device: str) -> dict[str, float]:
    """Return the cost of each policy in one kind of market. Plain LNPG is timed between them."""
    from npg_jax.agents.policies import POLICIES
    from npg_jax.run import jobs

    keys: dict[str, Any] = {"trials": 10_240, "device": device}
    policies = {**{name: name for name in POLICIES}, _EXACT["label"]: _EXACT}
    found, plain = {}, []
    # A short sweep of all the policies then compiles the same code as theirs, on every core.
    with mock.patch.multiple(jobs, WORTH_FULL_EFFORT={"cpu": 0, "gpu": 0}, WORTH_OWN_SHAPE=0):
        _seconds([*policies.values()], MARKETS[kind], **keys, horizon=1)
        for name, policy in policies.items():
            found[name] = _seconds([policy], MARKETS[kind], **keys, horizon=1000)
            plain.append(_seconds(["lnpg"], {}, **keys, horizon=1000))
    return {name: seconds / float(np.median(plain)) for name, seconds in found.items()}


def costs(device: str, repeats: int) -> None:
    """Print the cost of every built-in policy in every kind of market. Each is timed once."""
    columns = [in_new_process(_time_market, kind, device) for kind in _KINDS]
    rows = [[name, *(number(column[name], 2) for column in columns)] for name in columns[0]]
    note = "Each is 10,240 trials of 1,000 rounds. None should cost more than 50.\n"
    console.print_table("A cell, over one of plain LNPG", note, ["", *_KINDS], rows, labels=1)

"""Everything about a game that stays fixed while it is played."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

from npg_jax.agents.beliefs import ORACLE
from npg_jax.agents.parts import Params
from npg_jax.agents.policies import Policy
from npg_jax.market.benchmark import Benchmark, benchmarks
from npg_jax.market.demand import Curve, Demand
from npg_jax.market.newsvendor import Rule
from npg_jax.numerics.arrays import Array
from npg_jax.threads import in_parallel

_MARKETS_PER_SOLVE = 80


class Rules(NamedTuple):
    """What decides the compiled code. Games with equal rules share one kernel."""

    policy: Policy
    demand: Demand
    static: tuple[tuple[str, Any], ...]

    @property
    def follower_rule(self) -> Rule:
        """The follower whose equilibrium regret is measured against."""
        return dict(self.static).get("follower", "riskless")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Game:
    """A market and a policy, as a pytree. Its arrays are traced, so new values compile nothing."""

    rules: Rules = field(metadata={"static": True})
    market: Curve
    settings: dict[str, Array]
    benchmark: Benchmark
    seed: tuple[Array, Array]

    @property
    def params(self) -> Params:
        """What the players know."""
        known = {"demand": self.rules.demand, "sigma": self.market.sigma}
        if self.rules.policy.belief is ORACLE:
            known["market"] = self.market
        return SimpleNamespace(**known, **dict(self.rules.static), **self.settings)


def stack_games(rules: Rules, cells: Sequence[Mapping[str, Any]], seed: int) -> Game:
    """The games of these settings along a first axis, as NumPy arrays in JAX's precision."""

    def column(name: str, whole: bool = False) -> Array:
        return np.array([cell[name] for cell in cells], np.int32 if whole else float)

    markets = np.stack([column(name) for name in ("theta0", "theta1", "sigma", "price_max")])
    distinct, which = np.unique(markets, axis=1, return_inverse=True)

    def solve(part: np.ndarray) -> Benchmark:
        curves = rules.demand.curve(*part[:3, :, None])
        return benchmarks(rules.demand, rules.follower_rule, curves, part[3, :, None])

    parts = np.array_split(distinct, math.ceil(distinct.shape[1] / _MARKETS_PER_SOLVE), axis=1)
    solved = in_parallel(solve, parts)
    options = rules.policy.options.items()
    game = Game(
        rules=rules,
        market=rules.demand.curve(*markets[:3]),
        settings={
            "kappa": column("kappa"),
            "price_max": column("price_max"),
            "grid_step": column("price_max") / (column("grid_points") - 1),
            **{name: column(name, option.whole) for name, option in options if not option.static},
        },
        benchmark=jax.tree.map(lambda *tables: np.concatenate(tables)[which.ravel()], *solved),
        seed=(np.full(len(cells), seed >> 32, "u4"), np.full(len(cells), seed % 2**32, "u4")),
    )
    return jax.tree.map(lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), game)

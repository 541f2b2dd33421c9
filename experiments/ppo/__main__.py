"""`python -m experiments.ppo` trains Stable-Baselines3's PPO in each seat, and judges it.

It needs the extra `trainers`. PPO has its default settings, and the environment has no wrappers.
"""

from collections.abc import Callable
from typing import Annotated, Any

import gymnasium
import numpy as np
import typer

import npg_jax
from experiments.common.trainers import imported
from npg_jax import cli
from npg_jax.cli import console
from npg_jax.rl.seat import ACTION_SIZES

MARKETS: dict[str, dict[str, Any]] = {
    "fig8a": {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1},
    "100 × its demand": {"theta0": 7300, "theta1": 700, "sigma": 320, "kappa": 100},
    "100 × its prices": {
        **{"theta0": 73, "theta1": 0.07, "sigma": 3.2},
        **{"kappa": 0.01, "price_max": 5000},  # κ is in the units of θ1.
    },
}
_ROLLOUT = 2048  # PPO collects so many steps before each update.
_OPENING, _HORIZON = 20, 1000  # Every opening in these markets is over by round 20.


def train(seat: str, market: dict[str, Any], steps: int, seed: int) -> Any:
    """Return PPO's model after at most so many steps in one seat."""
    imported("torch").set_num_threads(1)  # Its default network is too small to gain from more.
    env = gymnasium.make(f"npg_jax.gym:Newsvendor{seat.title()}-v1", **market)
    model = imported("stable_baselines3").PPO("MlpPolicy", env, seed=seed, device="cpu")
    return model.learn(steps // _ROLLOUT * _ROLLOUT)


def shares(
    seat: str, market: dict[str, Any], agents: list[Callable[..., Any]], trials: int = 2000
) -> np.ndarray:
    """Return the firm's share of its equilibrium profit under LNPG, and then with each agent.

    The profit is the mean over the trials of the rounds after the opening.
    """
    policies = [
        {"name": "lnpg", "label": f"agent {index}", seat: npg_jax.Agent(function)}
        for index, function in enumerate(agents)
    ]
    metric = f"{seat}_profit"
    results = npg_jax.simulate(
        scenarios=[{"name": "market", **market}],
        policies=["lnpg", *policies],
        metrics=[metric],
        trials=trials,
        horizon=_HORIZON,
    )
    totals = results[metric].sel(scenario="market", statistic="mean")
    a_round = (totals.sel(round=_HORIZON) - totals.sel(round=_OPENING)) / (_HORIZON - _OPENING)
    curve = {key: x for key, x in market.items() if key != "kappa"}
    return a_round.values / npg_jax.equilibrium(**curve)["riskless"][metric]


def ppo(
    steps: Annotated[int, typer.Option(min=_ROLLOUT, help="The most steps of training.")] = 100_000,
    seeds: Annotated[int, typer.Option(min=1, help="The agents to train in each case.")] = 1,
    trials: Annotated[int, typer.Option(min=2, help="The trials that judge an agent.")] = 2000,
) -> None:
    """Train an agent in each seat of each market, and print what share of its profit it earns."""
    rows = []
    for index, (name, market) in enumerate(MARKETS.items()):
        for seat, size in ACTION_SIZES.items():
            models = [train(seat, market, steps, index * seeds + seed) for seed in range(seeds)]
            agents = [lambda _, size=size: np.zeros(size), *(model.predict for model in models)]
            lnpg, untrained, *trained = (f"{x:.1%}" for x in shares(seat, market, agents, trials))
            rows.append([name, seat, ", ".join(trained), untrained, lnpg])
    title = f"The firm's share of its equilibrium profit in rounds {_OPENING + 1} to {_HORIZON:,}"
    header = ["market", "seat", "PPO", "always 0", "lnpg"]
    note = "LNPG plays the other firm. An untrained agent's mean action is about 0."
    console.print_table(title, note, header, rows, labels=2)


if __name__ == "__main__":
    cli.run(ppo)

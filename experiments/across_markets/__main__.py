"""`python -m experiments.across_markets` trains one agent on a prior of markets, with rejax's PPO.

The agent is then ranked beside the built-in policies, in markets that it has not seen. The command
needs the extra `trainers`.
"""

from collections.abc import Callable
from typing import Annotated, Any

import jax
import typer
import xarray as xr
from jax import Array

import npg_jax
from experiments.common.trainers import imported
from npg_jax import cli
from npg_jax.cli import console

PRIOR: dict[str, Any] = {
    "theta0": {"uniform": [50, 100]},
    "theta1": {"log_uniform": [4, 12]},
    "sigma": {"uniform": [2, 6]},
    "kappa": 1,
}
"""The markets of the preset `prior`, of which each episode of training draws a new one."""
UNSEEN: dict[str, dict[str, Any]] = {
    "new draws of the prior": PRIOR,
    "fig5": {"theta0": 18, "theta1": 7, "sigma": 3.2, "kappa": 1},
    "noisy": {"theta0": 30, "theta1": 1, "sigma": 8, "kappa": 0.2},
    "thousands": {"theta0": 5000, "theta1": 250, "sigma": 300, "kappa": 30},
    "falling by 30%": PRIOR | {"drift": [{"kind": "jump", "at": 300, "theta0": 0.7}]},
}
RIVALS = ["lnpg", "cvp", "track"]
_HORIZON = 1000


def train(seat: str, steps: int, seed: int = 0) -> Callable[[Array], Array]:
    """Train on the prior, and return the mean action as a function of an observation."""
    # A sweep's trials have the seed 0, so training meets none of their markets.
    env = npg_jax.make_env(f"{seat}-v1", horizon=_HORIZON, seed=1, **PRIOR)
    algorithm = imported("rejax").PPO.create(
        env=env,
        total_timesteps=steps,
        eval_freq=steps,
        num_envs=256,
        num_epochs=4,
        gamma=0.9,  # A price pays at once, so distant rewards add little but noise.
        ent_coef=0.0,
    )
    state, _ = jax.jit(algorithm.train)(jax.random.key(seed))

    def mean_action(observation: Array) -> Array:
        return algorithm.actor.apply(
            state.actor_ts.params,
            observation[None],
            method=lambda actor, x: actor.action_mean(actor.features(x))[0],
        )

    return mean_action


def judge(seat: str, function: Callable[[Array], Array], trials: int) -> xr.Dataset:
    """Play the agent with an LNPG partner, and each rival, in every market that it has not seen."""
    return npg_jax.simulate(
        scenarios=[{"name": name, **market} for name, market in UNSEEN.items()],
        policies=[{"name": "lnpg", "label": "agent", seat: npg_jax.Agent(function)}, *RIVALS],
        metrics=[f"{seat}_regret", f"{seat}_profit"],
        trials=trials,
        horizon=_HORIZON,
    )


def across_markets(
    steps: Annotated[int, typer.Option(min=16_384, help="The steps of training.")] = 4_000_000,
    trials: Annotated[int, typer.Option(min=2, help="The trials in each market.")] = 4000,
) -> None:
    """Train an agent in each seat, and print its firm's regret and profit beside the rivals'."""
    names = ["agent", *RIVALS]
    for seat in ("leader", "follower"):
        results = judge(seat, train(seat, steps), trials)
        for metric in (f"{seat}_regret", f"{seat}_profit"):
            ranking = npg_jax.rank(results, metric).set_index(["scenario", "policy"])
            rows = [
                [market, *(_shown(ranking.loc[market, name]) for name in names)]
                for market in UNSEEN
            ]
            title = f"{metric} after {_HORIZON:,} rounds, with the agent as the {seat}"
            note = "Mean ± standard error, and the rank. The opening's rounds are included."
            console.print_table(title, note, ["market", *names], rows, labels=1)
            print()


def _shown(cell: Any) -> str:
    return f"{cell['mean']:,.0f} ± {cell['stderr']:,.0f} ({cell['rank']})"


if __name__ == "__main__":
    cli.run(across_markets)

"""`python -m experiments.tune` tunes LNPG's κ by gradient descent, and checks it against a grid."""

from functools import partial
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import typer
from jax import Array

import npg_jax
from npg_jax import cli
from npg_jax.cli import console
from npg_jax.engine.devices import Devices
from npg_jax.errors import RunError

MARKET: dict[str, Any] = {"theta0": 18, "theta1": 7, "sigma": 3.2, "grid_points": "continuous"}
_START, _GRID = 3.0, {"from": 0.02, "to": 4, "points": 24, "scale": "log"}


def mean_regret(log_kappa: Array, trials: int, horizon: int) -> Array:
    """Return the leader's mean final regret, as a differentiable function of ln κ."""
    game = npg_jax.make_game("lnpg", kappa=jnp.exp(log_kappa), **MARKET)

    def regret(trial: Array) -> Array:
        start, rounds = npg_jax.init_state(game, trial), jnp.arange(1, horizon + 1)
        return jax.lax.scan(partial(npg_jax.play_round, game), start, rounds)[1]["leader_regret"][
            -1
        ]

    return jax.vmap(regret)(jnp.arange(trials)).mean()


def tune(
    trials: Annotated[int, typer.Option(min=2, help="The same ones at every step.")] = 1000,
    horizon: Annotated[int, typer.Option(min=1, help="Rounds in a trial.")] = 200,
    steps: Annotated[int, typer.Option(min=1, help="Of Adam.")] = 50,
) -> None:
    """Minimise the leader's mean regret over κ, in the market of Fig. 5."""
    Devices.find()
    adam = optax.adam(
        optax.cosine_decay_schedule(0.25, steps), b1=0.6, b2=0.7
    )  # Gradients shrink fast.
    with jax.enable_x64(True):
        descend = jax.jit(jax.value_and_grad(partial(mean_regret, trials=trials, horizon=horizon)))
        log_kappa = jnp.log(jnp.asarray(_START, float))
        state, first = adam.init(log_kappa), float(descend(log_kappa)[0])
        for _ in range(steps):
            update, state = adam.update(descend(log_kappa)[1], state)
            log_kappa = optax.apply_updates(log_kappa, update)
        kappa, tuned = float(jnp.exp(log_kappa)), float(descend(log_kappa)[0])

    keys = {"trials": trials, "horizon": horizon, "policies": ["lnpg"], "grid": {"kappa": _GRID}}
    swept = npg_jax.simulate(keys, scenarios=[{"name": "fig5", **MARKET}], precision="float64")
    means, errors = swept["leader_regret"].isel(round=-1).squeeze().values.T[:2]
    best = int(np.argmin(means))
    rows = [
        ["start", f"{_START:.3g}", f"{first:.2f}"],
        [f"{steps} steps of Adam", f"{kappa:.3g}", f"{tuned:.2f}"],
        [
            "best of the grid",
            f"{swept['kappa'].values[best]:.3g}",
            f"{means[best]:.2f} ± {errors[best]:.2f}",
        ],
    ]
    console.print_table(
        f"Leader's regret at round {horizon}", "", ["", "κ", "mean"], rows, labels=1
    )
    if tuned > means[best] + 2 * errors[best]:
        raise RunError("The descent stopped short of the grid's best. Give it more --steps.")


if __name__ == "__main__":
    cli.run(tune)

"""`python -m experiments.reinforce` trains a small network to play the leader, by REINFORCE."""

from functools import partial
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import optax
import typer
from jax import Array

import npg_jax
from npg_jax import cli
from npg_jax.cli import console
from npg_jax.rl.environment import Environment

MARKETS: dict[str, dict[str, Any]] = {
    "fig8a, trained on": {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1},
    "fig8c, never seen": {"theta0": 40, "theta1": 5, "sigma": 5.8, "kappa": 0.05},
}
HORIZON, _EPISODES, _HIDDEN, _EXPLORATION = 200, 256, 16, 0.1
Weights = dict[str, Array]


def _share(weights: Weights, seen: dict[str, Array]) -> Array:
    """The price, as the logit of its share of the estimated choke price."""
    noise = seen["sigma"] / jnp.maximum(seen["theta0_hat"], seen["sigma"])
    inputs = jnp.stack([jnp.sqrt(seen["progress"]), 5 * noise, jnp.ones(())])
    return jnp.tanh(inputs @ weights["in"]) @ weights["out"] + weights["bias"]


def episode(env: Environment, weights: Weights, spread: float, key: Array) -> tuple[Array, Array]:
    """Play one trial, and return each round's reward and the log-density of its action."""

    def step(carry: tuple[Array, Any], key: Array) -> tuple[Any, tuple[Array, Array]]:
        seen = dict(zip(env.observation_names, carry[0], strict=True))
        mean = _share(weights, seen)
        drawn = jax.lax.stop_gradient(mean + spread * jax.random.normal(key))
        choke_price = seen["theta0_hat"] / jnp.maximum(seen["theta1_hat"], 1e-3)
        observation, state, reward, _, _ = env.step_env(
            key, carry[1], choke_price * jax.nn.sigmoid(drawn)
        )
        density = -0.5 * ((drawn - mean) / _EXPLORATION) ** 2 * (1 - seen["is_opening"])
        return (observation, state), (reward, density)

    return jax.lax.scan(step, env.reset(key), jax.random.split(key, HORIZON))[1]


def train(env: Environment, updates: int) -> Weights:
    """Train the network. A price pays at once, so each action gets its own round's reward."""

    def loss(weights: Weights, key: Array) -> Array:
        play = partial(episode, env, weights, _EXPLORATION)
        rewards, densities = jax.vmap(play)(jax.random.split(key, _EPISODES))
        return -((rewards - rewards.mean(0, keepdims=True)) * densities).mean()

    @jax.jit
    def update(weights: Weights, state: Any, key: Array) -> tuple[Any, Any]:
        changes, state = adam.update(jax.grad(loss)(weights, key), state)
        return optax.apply_updates(weights, changes), state

    adam, first = optax.adam(optax.cosine_decay_schedule(0.03, updates)), jax.random.key(0)
    weights = {
        "in": jax.random.normal(first, (3, _HIDDEN)),
        "out": jnp.zeros(_HIDDEN),
        "bias": -jnp.ones(()),
    }
    state = adam.init(weights)
    for key in jax.random.split(jax.random.key(1), updates):
        weights, state = update(weights, state, key)
    return weights


def reinforce(updates: Annotated[int, typer.Option(min=1, help="Of Adam.")] = 200) -> None:
    """Train against LNPG's retailer, then compare the leader's profit on fresh trials."""
    scenarios = [{"name": name, **market} for name, market in MARKETS.items()]
    rivals = npg_jax.simulate(
        trials=4000, horizon=HORIZON, policies=["lnpg", "ucb"], scenarios=scenarios
    )
    envs = {
        name: npg_jax.make_env("leader", horizon=HORIZON, **market)
        for name, market in MARKETS.items()
    }
    weights, rows = train(next(iter(envs.values())), updates), []
    for name, env in envs.items():
        keys = jax.random.split(jax.random.key(2), 4000)
        profits = jax.jit(jax.vmap(partial(episode, env, weights, 0.0)))(keys)[0].mean(1)
        cells = rivals.sel(scenario=name, round=HORIZON)
        regrets = cells["leader_regret_realized"].values[:, :2] / HORIZON
        best = float(cells["equilibrium_profit"][0])
        found = [
            (profits.mean(), profits.std() / len(keys) ** 0.5),
            *((best - m, e) for m, e in regrets),
        ]
        rows.append([name, *(f"{mean:.2f} ± {error:.2f}" for mean, error in found)])
    note = "Mean ± standard error. The agent is given the players' estimate, and UCB is not."
    title = f"The leader's profit a round, over {HORIZON} rounds"
    console.print_table(title, note, ["", "agent", "lnpg", "ucb"], rows, labels=1)


if __name__ == "__main__":
    cli.run(reinforce)

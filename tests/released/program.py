"""A user's program for release 0.1.0. It reads every field that the manual then documented."""

import jax
import jax.numpy as jnp

import npg_jax


def leader_init(params):
    return {"recent": jnp.zeros(params.window), "turns": 0}


def leader_step(params, state, view):
    last, belief, random = view.last, view.belief, view.random
    answer = view.anticipate(belief.choke_price / 3)
    seen = [
        *(params.sigma, params.kappa, params.price_max, params.grid_step),
        *(params.cost, params.opening, params.midpoint, view.turn.astype(float), view.viable_price),
        *(last.wholesale_price, last.retail_price, last.order, last.demand, last.leader_reward),
        *(belief.theta0, belief.theta1, belief.choke_price, answer.retail_price, answer.order),
        *(random.uniform(0), random.uniform(1), random.normal(0), random.normal(1)),
        *(jax.random.uniform(random.key(), dtype="float32").astype(float), state["recent"].sum()),
        state["turns"].astype(float),
    ]
    blend = sum(jnp.arcsinh(value) / (5 + place) for place, value in enumerate(seen))
    recent = jnp.roll(state["recent"], 1).at[0].set(blend)
    return {"recent": recent, "turns": state["turns"] + 1}, params.cost + blend / 2


def belief_step(params, calls, evidence):
    estimate, last, random = evidence.estimate, evidence.last, evidence.random
    seen = [
        *(params.sigma, params.kappa, params.price_max, params.grid_step, params.salvage, calls),
        *(evidence.round.astype(float), estimate.weight, estimate.mean_price, estimate.spread),
        *(estimate.top_price, last.wholesale_price, last.retail_price, last.order, last.demand),
        *(last.leader_reward, random.uniform(0), random.normal(1)),
    ]
    blend = sum(jnp.arcsinh(value) / (5 + place) for place, value in enumerate(seen))
    return calls + 1, (estimate.theta0 * (1 + blend / 100), estimate.theta1)


# Later releases have keys of their own with the first three names, and with `salvage`.
OPTIONS = {"cost": 0.5, "opening": 2.0, "midpoint": 3.0, "window": 3}
leader = npg_jax.Leader(leader_init, leader_step, OPTIONS)
belief = npg_jax.Belief(lambda params: 0.0, belief_step, options={"salvage": 0.25})

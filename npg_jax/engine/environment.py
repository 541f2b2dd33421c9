"""The round with an agent in one seat. It is the sweeps' own round."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from npg_jax.agents.players import Beliefs, Memory, Players, Stage
from npg_jax.engine.game import Game
from npg_jax.engine.round import State, conclude, init_state, play
from npg_jax.market.market import Answer, Context
from npg_jax.market.truth import MarketStructure
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.compiler import select
from npg_jax.numerics.draws import RoundId

_SHARED = (
    *("progress", "is_opening", "last_wholesale_price", "last_retail_price", "last_order"),
    *("last_demand", "theta0_hat", "theta1_hat", "sigma"),
)


def observation_names(seat: str, form: MarketStructure) -> tuple[str, ...]:
    """The entries of this seat's observations in this kind of market, in order."""
    features = (f"feature_{source.name}" for source in form.sources)
    return (*_SHARED, *["wholesale_price"] * (seat == "follower"), *features)


@dataclass(frozen=True)
class _Seated(Players):
    """The policy's players, with one's action replaced. The opening still overrules both."""

    seat: str
    action: Array

    def post(
        self, memory: Memory, outlooks: Beliefs, stage: Stage, now: Context
    ) -> tuple[Memory, Real]:
        memory, price = super().post(memory, outlooks, stage, now)
        if self.seat == "leader":
            price = jnp.clip(self.action[0], self.params.cost, self.params.price_max)
        return memory, price

    def answer(
        self, memory: Memory, outlooks: Beliefs, wholesale_price: Real, stage: Stage, now: Context
    ) -> tuple[Memory, Beliefs, Answer]:
        memory, outlooks, answer = super().answer(memory, outlooks, wholesale_price, stage, now)
        if self.seat == "follower":
            price, order = self.action
            answer = Answer(jnp.clip(price, 0.0, self.params.price_max), jnp.maximum(order, 0.0))
        return memory, outlooks, answer


class EnvState(NamedTuple):
    played: Array
    game: State

    @property
    def trial(self) -> Array:
        return self.game.trial


Step = tuple[Array, EnvState, Array, Array, dict[str, Array]]


@dataclass(frozen=True, eq=False)
class Environment:
    """The leader's action is her price. The follower's is his price and his order."""

    seat: str
    default_params: Game
    horizon: int

    def __iter__(self) -> Iterator[Callable[..., Any]]:
        return iter((self.reset, self.step))

    @property
    def action_size(self) -> int:
        return 1 if self.seat == "leader" else 2

    @property
    def observation_names(self) -> tuple[str, ...]:
        """The entries of an observation, in order."""
        return observation_names(self.seat, self.default_params.structure.market)

    def reset(
        self, key: Any, params: Game | None = None, *, trial: ArrayLike | None = None
    ) -> tuple[Array, EnvState]:
        """Start the trial that the key picks, or the one with this index."""
        game = params or self.default_params
        index = jax.random.bits(key, dtype=jnp.uint32) if trial is None else trial
        state = EnvState(jnp.int32(0), init_state(game, index))
        return self._observe(game, state), state

    def step(self, key: Array, state: EnvState, action: Any, params: Game | None = None) -> Step:
        """Returns the observation, state, reward, whether the episode is done, and its metrics.

        A new episode follows a finished one, as in gymnax. The metrics are not for the agent.
        """
        observation, state, reward, done, info = self.step_env(key, state, action, params)
        observation, state = select(done, self.reset(key, params), (observation, state))
        return observation, state, reward, done, info

    def step_env(self, key: Any, state: EnvState, action: Any, params: Game | None = None) -> Step:
        """`step`, with no new episode. The noise comes from the trial, so the key is not used."""
        game, t = params or self.default_params, state.played + 1
        action, opened = jnp.asarray(action, float).reshape(self.action_size), game.players
        seated = _Seated(**vars(opened.players), seat=self.seat, action=action)
        played, outlooks = play(game, state.game, t, replace(opened, players=seated))
        played, info = conclude(game, played, outlooks, t)
        state = EnvState(t, played)
        reward = getattr(played.players.memory.last, f"{self.seat}_reward")
        return self._observe(game, state), state, reward, t >= self.horizon, info

    def _observe(self, game: Game, state: EnvState) -> Array:
        """Of the next round: the seat's own estimate, and no belief, which may be an oracle's."""
        opened, (memory, climb) = game.players, state.game.players
        _, now = game.market.reveal(RoundId(game.seed, state.trial, state.played + 1))
        own = -1 if self.seat == "leader" else 0
        learner, knowledge = opened.players.learners[own], memory.knowledge[own]
        estimate = learner.estimate(knowledge, now.features[: learner.information.features])
        seen = [state.played.astype(float) / self.horizon, climb.lasts, *memory.last[:4]]
        seen += [estimate.theta0, estimate.theta1, learner.sigma(knowledge)]
        if self.seat == "follower":
            seen.append(opened.post(*opened.believe(state.game.players, now), now)[1])
        return jnp.stack([jnp.asarray(x).astype(float) for x in (*seen, *now.features)])

"""The round as a reinforcement-learning environment, with an agent in one player's seat.

It plays the same round as a sweep does. `npg_jax.make_env` builds it, and `npg_jax.gym` wraps it
for Gymnasium.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from npg_jax.agents.players import Beliefs, Players, PlayersState
from npg_jax.engine.game import Game
from npg_jax.engine.round import State, finish_round, init_state, move_market, play
from npg_jax.market.market import Answer, Context
from npg_jax.market.truth import MarketStructure
from npg_jax.numerics.arrays import PyTree, Real
from npg_jax.numerics.compiler import select
from npg_jax.numerics.draws import RoundId

_SEEN_BY_BOTH = (
    *("progress", "is_opening", "last_wholesale_price", "last_retail_price", "last_order"),
    *("last_demand", "theta0_hat", "theta1_hat", "sigma"),
)


class EnvState(NamedTuple):
    """The number of rounds played, and the trial's state. It is not for the agent to see."""

    played: Array
    game: State

    @property
    def trial(self) -> Array:
        """The index of the trial that this episode plays."""
        return self.game.trial


Step: TypeAlias = tuple[Array, EnvState, Array, Array, dict[str, Array]]
"""The next observation and state, the reward, whether the episode is over, and its metrics."""


@dataclass(frozen=True, eq=False)
class Environment:
    """Pure `reset` and `step` functions for one seat, as `make_env` returns them.

    The supplier's action is her wholesale price. The retailer's is his retail price and his order.
    The reward is that player's profit in the round. Unpacking it gives `reset` and `step`.
    """

    seat: str
    default_params: Game
    horizon: int

    def __iter__(self) -> Iterator[Callable[..., PyTree]]:
        return iter((self.reset, self.step))

    @property
    def action_size(self) -> int:
        """The number of values in an action."""
        return 1 if self.seat == "leader" else 2

    @property
    def observation_names(self) -> tuple[str, ...]:
        """The names of the entries of an observation, in order."""
        return observation_names(self.seat, self.default_params.structure.market)

    def reset(
        self, key: Array | None, params: Game | None = None, *, trial: ArrayLike | None = None
    ) -> tuple[Array, EnvState]:
        """Start an episode.

        Args:
            key: A key of `jax.random`, which picks the trial. It may be None if `trial` is given.
            params: A game to play in place of `default_params`.
            trial: The index of a sweep's trial to play.

        Returns:
            The first observation, and the state.
        """
        game = params or self.default_params
        if trial is None:
            trial = jax.random.bits(jnp.asarray(key), dtype=jnp.uint32)
        state = EnvState(jnp.int32(0), init_state(game, trial))
        return self._observe(game, state), state

    def step(
        self, key: Array, state: EnvState, action: ArrayLike, params: Game | None = None
    ) -> Step:
        """Play one round. After the last round of an episode, start a new one, as gymnax does.

        Args:
            key: A key of `jax.random`, which picks the next episode's trial.
            state: The state that `reset` or the last step returned.
            action: The agent's action. The policy's opening overrules it in the first rounds.
            params: A game to play in place of `default_params`.

        Returns:
            The observation, the state, the reward, whether the episode has ended, and the round's
            metrics. The metrics use the true market, so they are not for the agent.
        """
        observation, state, reward, done, info = self.step_env(key, state, action, params)
        observation, state = select(done, self.reset(key, params), (observation, state))
        return observation, state, reward, done, info

    def step_env(
        self, key: Array | None, state: EnvState, action: ArrayLike, params: Game | None = None
    ) -> Step:
        """Play one round as `step` does, but start no new episode. The key is not used."""
        game, t = params or self.default_params, state.played + 1
        chosen = jnp.asarray(action, float).reshape(self.action_size)

        def with_agent(players: Players) -> Players:
            return _PlayersWithAgent(**vars(players), seat=self.seat, action=chosen)

        played, info = finish_round(game, *play(game, state.game, t, with_agent), t)
        state = EnvState(t, played)
        reward = getattr(played.last_trade, f"{self.seat}_reward")
        return self._observe(game, state), state, reward, t >= self.horizon, info

    def _observe(self, game: Game, state: EnvState) -> Array:
        """Show the seat's estimate for the next round. A belief is hidden: it may be the truth."""
        game, _ = move_market(game, state.game, state.played + 1)
        players, kept = game.players, state.game.players
        _, now = game.market.reveal(RoundId(game.seed, state.trial, state.played + 1))
        own = -1 if self.seat == "leader" else 0
        estimate, sigma = players.learners[own].estimate(kept.learners[own], now.features)
        seen = [state.played.astype(float) / self.horizon, kept.opening.lasts, *kept.last[:4]]
        seen += [estimate.theta0, estimate.theta1, sigma]
        if self.seat == "follower":
            seen.append(players.post(*players.believe(kept, now), now)[1])
        return jnp.stack([jnp.asarray(x).astype(float) for x in (*seen, *now.features)])


def observation_names(seat: str, market: MarketStructure) -> tuple[str, ...]:
    """Return the names of the entries of a seat's observations in this kind of market."""
    posted = ("wholesale_price",) if seat == "follower" else ()
    return (
        *_SEEN_BY_BOTH,
        *posted,
        *(f"feature_{source.name}" for source in market.feature_structures),
    )


@dataclass(frozen=True)
class _PlayersWithAgent(Players):
    """The policy's players, with the agent's action in place of one's once the opening is over."""

    seat: str
    action: Array

    def post(
        self, state: PlayersState, beliefs: Beliefs, now: Context
    ) -> tuple[PlayersState, Real]:
        state, price = super().post(state, beliefs, now)
        if self.seat == "leader":
            chosen = jnp.clip(self.action[0], self.params.wholesale_min, self.params.wholesale_max)
            price = jnp.where(state.opening.lasts, price, chosen)
        return state, price

    def answer(
        self, state: PlayersState, beliefs: Beliefs, wholesale_price: Real, now: Context
    ) -> tuple[PlayersState, Beliefs, Answer]:
        state, beliefs, answer = super().answer(state, beliefs, wholesale_price, now)
        if self.seat == "follower":
            price, order = self.action
            price = self.params.terms.retail_price(jnp.clip(price, 0.0, self.params.price_max))
            chosen = Answer(price, jnp.maximum(order, 0.0))
            answer = select(state.opening.lasts, answer, chosen)
        return state, beliefs, answer

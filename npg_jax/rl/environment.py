"""The round as a reinforcement-learning environment, with an agent in one player's seat.

It plays the same round as a sweep does. This file has what all environments share, and version 0,
which counts in the market's own units. Version 1 is in `scaled_environment.py`.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from npg_jax.agents.players import Beliefs, Players, PlayersState
from npg_jax.engine.game import Game, GameStructure
from npg_jax.engine.round import State, move_market, play
from npg_jax.engine.trials import finish_round, init_state
from npg_jax.errors import InputError
from npg_jax.market.market import Answer, Context
from npg_jax.market.terms import NO_PAYMENTS, Terms
from npg_jax.numerics.arrays import PyTree, Real, namespace
from npg_jax.numerics.compiler import select
from npg_jax.numerics.draws import RoundId
from npg_jax.rl.seat import ACTION_SIZES, observation_names

T = TypeVar("T")

_LARGEST_ORDER, _LARGEST_OBSERVATION = 1e13, 1e30  # The bounds of version 0's spaces.
_OBSERVED = (
    *("progress", "is_opening", "last_wholesale_price", "last_retail_price", "last_order"),
    *("last_demand", "theta0_hat", "theta1_hat", "sigma"),
)


class Episode(NamedTuple):
    """The state of one episode. It holds the true market, so it is not for an agent to see."""

    time: Array
    """The number of steps that the agents have taken."""
    played: Array
    """The number of rounds played, which includes those of the opening."""
    game: State

    @property
    def trial(self) -> Array:
        """The index of the trial that this episode plays."""
        return self.game.trial


class Spaces(NamedTuple):
    """What a seat observes, and the bounds of its observations and actions."""

    observation_names: tuple[str, ...]
    largest_observation: float
    lowest_action: Real
    highest_action: Real


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EnvParams(Game):
    """A game and the length of its episodes, which is what gymnax calls `params`."""

    max_steps_in_episode: int = field(metadata={"static": True})

    def replace(self, **changes: Any) -> "EnvParams":
        """Return a copy with these fields changed, as gymnax's parameters do."""
        return replace(self, **changes)


def in_seat(state: State, seat: str) -> tuple[PyTree, Array]:
    """Return the state of the part in a seat, and its firm's profit in the last round."""
    role, _, number = seat.partition("_")
    own = state.retailers[int(number) - 1] if number else state.players
    return getattr(own, role), getattr(own.last if number else state.last_trade, f"{role}_reward")


Played: TypeAlias = tuple[Episode, dict[str, Array], dict[str, Array]]
"""The next state, each seat's reward, and the round's metrics in the market's own units."""


@dataclass(eq=False)
class PureEnvironment(ABC):
    """An environment of pure functions. Unpacking it gives `reset` and `step`.

    It is not frozen, because gymnax's vector wrapper replaces those two in a deep copy of it.
    """

    seats: tuple[str, ...]
    default_params: Game
    horizon: int
    returns_six_values: bool = False

    def __iter__(self) -> Iterator[Callable[..., PyTree]]:
        return iter((self.reset, self.step))

    def __deepcopy__(self, memo: object) -> Self:
        return copy.copy(self)  # Nothing in its game can change, so copies share that.

    def __eq__(self, other: object) -> bool:
        """A copy equals its original until one is changed, so JAX compiles once for both."""
        if type(other) is not type(self) or vars(other).keys() != vars(self).keys():
            return False
        return all(vars(other)[name] is value for name, value in vars(self).items())

    def __hash__(self) -> int:
        return id(self.default_params)

    def reset(
        self, key: Array | None, params: Game | None = None, *, trial: ArrayLike | None = None
    ) -> tuple[Array, Episode]:
        """Start an episode.

        Args:
            key: A key of `jax.random`, which picks the trial. It may be None if `trial` is given.
            params: A game to play in place of `default_params`.
            trial: The index of a sweep's trial to play.

        Returns:
            The first observation, and the state.
        """
        if trial is None:
            trial = jax.random.bits(jnp.asarray(key), dtype=jnp.uint32)
        game = params or self.default_params
        state = self.start(game, trial)
        return self.observe(game, state, self.seats[0]), state

    reset_env = reset

    def step(
        self, key: Array, state: Episode, action: Any, params: Game | None = None
    ) -> tuple[Any, ...]:
        """Play one round. After the last round of an episode, start a new one, as gymnax does.

        Args:
            key: A key of `jax.random`, which picks the next episode's trial.
            state: The state that `reset` or the last step returned.
            action: The agent's action.
            params: A game to play in place of `default_params`.

        Returns:
            The observation, the state, the reward, whether the episode has ended, and the round's
            metrics. The metrics use the true market, so they are not for the agent.
        """
        final, state, reward, done, info = self.step_env(key, state, action, params)
        reset = partial(type(self).reset, self, key, params)  # A wrapper may batch `self.reset`.
        observation, state = self._restart(done, reset, (final, state))
        if not self.returns_six_values:
            return observation, state, reward, done, info
        never = jnp.zeros_like(done)
        info |= {"terminated": never, "truncated": done, "final_observation": final}
        return observation, state, reward, never, done, info

    def step_env(
        self, key: Array | None, state: Episode, action: Any, params: Game | None = None
    ) -> tuple[Array, Episode, Any, Array, dict[str, Array]]:
        """Play one round as `step` does, but start no new episode. The key is not used."""
        game, first = params or self.default_params, self.seats[0]
        state, rewards, info = self.advance(game, state, self._by_seat(action))
        reward = rewards[first] if len(rewards) == 1 else rewards
        done = state.time >= self._steps(game)
        return self.observe(game, state, first), state, reward, done, info

    def start(self, game: Game, trial: ArrayLike) -> Episode:
        """Return the state of a trial before its first round."""
        return Episode(jnp.int32(0), jnp.int32(0), init_state(game, trial))

    def advance(self, game: Game, state: Episode, actions: Mapping[str, Array]) -> Played:
        """Play one round with the action of each seat, whose reward is its profit."""
        t = state.played + 1
        played, beliefs, *_ = self._play(game, state, actions)
        played, metrics = finish_round(game, played, beliefs, t)
        profits = {seat: in_seat(played, seat)[1] for seat in self.seats}
        return Episode(state.time + 1, t, played), profits, metrics

    @abstractmethod
    def observe(self, game: Game, state: Episode, seat: str) -> Array:
        """Return a seat's observation before the next round."""

    @abstractmethod
    def _play(self, game: Game, state: Episode, actions: Mapping[str, Array]) -> tuple[Any, ...]:
        """Play the next round with these actions. The result starts with what `play` returns."""

    def _by_seat(self, action: Any) -> dict[str, Array]:
        """Return each seat's action as a vector, given the argument of `step`."""
        return {self.seats[0]: jnp.asarray(action, float).reshape(ACTION_SIZES[self.seats[0]])}

    def _restart(self, done: Array, reset: Callable[[], T], current: T) -> T:
        """Return `reset()` if the episode is done, and otherwise `current`."""
        return select(done, reset(), current)

    def _steps(self, game: Game) -> int:
        """Return the number of steps in an episode of this game."""
        return game.max_steps_in_episode if isinstance(game, EnvParams) else self.horizon


class GymnaxEnvironment(PureEnvironment):
    """An environment of one seat, with the methods that a trainer for gymnax calls.

    Only `action_space` and `observation_space` need gymnax to be installed.
    """

    @staticmethod
    @abstractmethod
    def spaces(seat: str, structure: GameStructure, terms: Terms, highest_price: Real) -> Spaces:
        """Describe a seat's observations and actions. Given floats, it does not start JAX."""

    def _observed(self) -> Spaces:  # The terms and the highest price bear only on actions.
        return self.spaces(self.seat, self.default_params.structure, NO_PAYMENTS, 0.0)

    @property
    def seat(self) -> str:
        """The agent's role, `leader` or `follower`."""
        return self.seats[0]

    @property
    def name(self) -> str:
        """The environment's name."""
        return f"Newsvendor{self.seat.title()}"

    @property
    def action_size(self) -> int:
        """The number of values in an action."""
        return ACTION_SIZES[self.seat]

    num_actions = action_size  # This is gymnax's name for it.

    @property
    def observation_names(self) -> tuple[str, ...]:
        """The names of the entries of an observation, in order."""
        return self._observed().observation_names

    def action_space(self, params: Game | None = None) -> Any:
        """Return the range of an action, as a `Box` of gymnax."""
        game = params or self.default_params
        *_, low, high = self.spaces(self.seat, game.structure, game.terms, game.known["price_max"])
        return _box(low, high, self.action_size)

    def observation_space(self, params: Game | None = None) -> Any:
        """Return the range of an observation, as a `Box` of gymnax."""
        names, largest, *_ = self._observed()
        return _box(-largest, largest, len(names))

    def for_gymnax_1(self) -> Self:
        """Return the environment whose `step` gives six values, as gymnax's has since version 1.

        They are the observation, the state, the reward, `terminated`, `truncated` and the metrics.
        The horizon truncates an episode, and its last observation is in `final_observation`.
        """
        return replace(self, returns_six_values=True)


def _box(low: ArrayLike, high: ArrayLike, size: int) -> Any:
    """Return gymnax's space of vectors of this size between these bounds."""
    try:
        from gymnax.environments.spaces import Box
    except ModuleNotFoundError:
        raise InputError("The spaces are gymnax's. Install it: `pip install gymnax`.") from None
    return Box(low, high, (size,), jnp.float32)


class Environment(GymnaxEnvironment):
    """Version 0 of one seat, whose observations, actions and rewards are in the market's units.

    The supplier's action is her wholesale price. The retailer's is his retail price and his order.
    The policy's opening overrules either in the first rounds. The reward is that player's profit.
    """

    @staticmethod
    def spaces(seat: str, structure: GameStructure, terms: Terms, highest_price: Real) -> Spaces:
        """Describe a seat, whose action is a wholesale price, or a retail price and an order."""
        features = [feature.name for feature in structure.market.feature_structures]
        low, high = terms.wholesale_price(terms.cost), terms.wholesale_price(highest_price)
        if seat == "follower":
            low, high = 0.0, namespace(highest_price).array([highest_price, _LARGEST_ORDER])
        names = observation_names(_OBSERVED, seat, features, structure.market.has_stock)
        return Spaces(names, _LARGEST_OBSERVATION, low, high)

    def _play(self, game: Game, state: Episode, actions: Mapping[str, Array]) -> tuple[Any, ...]:
        def with_agent(players: Players) -> Players:
            return _PlayersWithAgent(**vars(players), seat=self.seat, action=actions[self.seat])

        return play(game, state.game, state.played + 1, with_agent)

    def observe(self, game: Game, state: Episode, seat: str) -> Array:
        """Show the seat's estimate for the next round. A belief is hidden: it may be the truth."""
        progress = state.played.astype(float) / self._steps(game)
        game, _ = move_market(game, state.game, state.played + 1)
        players, kept = game.players, state.game.players
        _, now = game.market.reveal(
            RoundId(game.seed, state.trial, state.played + 1), state.game.stock
        )
        own = -1 if seat == "leader" else 0
        estimate, sigma = players.learners[own].estimate(kept.learners[own], now.features)
        seen = [progress, kept.opening.lasts, *kept.last[:4]]
        seen += [estimate.theta0, estimate.theta1, sigma]
        if seat == "follower":
            seen.append(players.post(*players.believe(kept, now), now)[1])
        seen += [*now.features, *([] if now.stock is None else [now.stock])]
        return jnp.stack([jnp.asarray(x).astype(float) for x in seen])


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

"""The round as a reinforcement-learning environment, with an agent in one player's seat.

It plays the same round as a sweep does. This file has gymnax's interface, which all environments
share, and version 0, which counts in the market's own units. Version 1 is in
`scaled_environment.py`. `npg_jax.make_env` builds both, and `npg_jax.gym` wraps them for Gymnasium.
"""

import contextlib
import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from npg_jax.agents.players import Beliefs, Players, PlayersState
from npg_jax.agents.seat import ACTION_SIZES
from npg_jax.engine.game import Game, is_traced
from npg_jax.engine.round import State, finish_round, init_state, move_market, play
from npg_jax.errors import Caution, InputError, quote
from npg_jax.market.market import Answer, Context
from npg_jax.market.truth import MarketStructure
from npg_jax.numerics.arrays import PyTree, Real
from npg_jax.numerics.compiler import select
from npg_jax.numerics.draws import RoundId

T = TypeVar("T")

V0_LARGEST_ORDER, V0_LARGEST_OBSERVATION = 1e13, 1e30  # The bounds of version 0's spaces.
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

    @property
    def time(self) -> Array:
        """The number of steps taken in this episode, under gymnax's name."""
        return self.played


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EnvParams(Game):
    """A game and the length of its episodes, which is what gymnax calls `params`."""

    max_steps_in_episode: int = field(metadata={"static": True})

    def replace(self, **changes: Any) -> "EnvParams":
        """Return a copy with these fields changed, as gymnax's parameters do."""
        return replace(self, **changes)


Step: TypeAlias = tuple[Array, Any, Array, Array, dict[str, Array]]
"""The next observation and state, the reward, whether the episode is over, and its metrics."""


def checked_trials(given: Any, count: int = 1) -> np.ndarray:
    """Return the indices of `count` trials as a vector of integers, or else refuse them."""
    with contextlib.suppress(ValueError):  # NumPy refuses a list of lists of several lengths.
        trials = np.atleast_1d(given)
        if trials.dtype.kind in "iuf" and trials.shape == (count,):
            exact = trials.astype(float)
            if ((exact >= 0) & (exact < 2**32) & (exact == np.floor(exact))).all():
                return trials.astype(np.int64)
    wanted = "a whole number" if count == 1 else f"a list of {count} whole numbers"
    raise InputError(f"The option trial must be {wanted} from 0 to 2³² − 1, not {quote(given)}.")


@dataclass(eq=False)
class GymnaxEnvironment(ABC):
    """An environment of pure functions, with the methods that a trainer for gymnax calls.

    Unpacking it gives `reset` and `step`. Only `action_space` and `observation_space` need gymnax
    to be installed. It is not frozen, because gymnax's vector wrapper replaces `reset` and `step`
    in a deep copy of it.
    """

    seat: str
    default_params: Game
    horizon: int
    returns_six_values: bool = False

    def __iter__(self) -> Iterator[Callable[..., PyTree]]:
        return iter((self.reset, self.step))

    def __deepcopy__(self, memo: object) -> Self:
        return copy.copy(self)  # Nothing in its game can change, so copies share that.

    def __eq__(self, other: object) -> bool:
        """A copy equals its original until one is changed, so JAX compiles once for both."""
        return isinstance(other, type(self)) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return id(self.default_params)

    def _identity(self) -> tuple[type, dict[str, int]]:
        return type(self), {name: id(value) for name, value in vars(self).items()}

    @property
    def name(self) -> str:
        """The environment's name."""
        return f"Newsvendor{self.seat.title()}"

    @property
    def action_size(self) -> int:
        """The number of values in an action."""
        return ACTION_SIZES[self.seat]

    @property
    def num_actions(self) -> int:
        """The number of values in an action, under gymnax's name."""
        return self.action_size

    @property
    @abstractmethod
    def observation_names(self) -> tuple[str, ...]:
        """The names of the entries of an observation, in order."""

    @abstractmethod
    def action_space(self, params: Game | None = None) -> Any:
        """Return the range of an action, as a `Box` of gymnax."""

    @abstractmethod
    def observation_space(self, params: Game | None = None) -> Any:
        """Return the range of an observation, as a `Box` of gymnax."""

    def for_gymnax_1(self) -> Self:
        """Return the environment whose `step` gives six values, as gymnax's has since version 1.

        They are the observation, the state, the reward, `terminated`, `truncated` and the metrics.
        The horizon truncates an episode, and its last observation is in `final_observation`.
        """
        return replace(self, returns_six_values=True)

    def reset(
        self, key: Array | None, params: Game | None = None, *, trial: ArrayLike | None = None
    ) -> tuple[Array, Any]:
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
        elif not is_traced(trial):
            trial = np.uint32(checked_trials(trial)[0])
        elif not jnp.issubdtype(jnp.result_type(trial), jnp.integer):
            message = "trial is a traced float, so any fraction is dropped. Give it as an integer."
            warnings.warn(message, Caution, stacklevel=2)
        return self._start(params or self.default_params, trial)

    reset_env = reset

    def step(
        self, key: Array, state: Any, action: Any, params: Game | None = None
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

    @abstractmethod
    def step_env(
        self, key: Array | None, state: Any, action: Any, params: Game | None = None
    ) -> Step:
        """Play one round as `step` does, but start no new episode. The key is not used."""

    @abstractmethod
    def _start(self, game: Game, trial: ArrayLike) -> tuple[Array, Any]:
        """Return the first observation and the state of a trial."""

    def _restart(self, done: Array, reset: Callable[[], T], current: T) -> T:
        """Return `reset()` if the episode is done, and otherwise `current`."""
        return select(done, reset(), current)

    def _steps(self, game: Game) -> int:
        """Return the number of steps in an episode of this game."""
        return game.max_steps_in_episode if isinstance(game, EnvParams) else self.horizon


def gymnax_box(low: ArrayLike, high: ArrayLike, size: int) -> Any:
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

    @property
    def observation_names(self) -> tuple[str, ...]:
        """The names of the entries of an observation, in order."""
        return observation_names(self.seat, self.default_params.structure.market)

    def action_space(self, params: Game | None = None) -> Any:
        """Return the range of an action, as a `Box` of gymnax."""
        known = (params or self.default_params).players.params
        if self.seat == "leader":
            return gymnax_box(known.wholesale_min, known.wholesale_max, 1)
        return gymnax_box(0.0, jnp.array([known.price_max, V0_LARGEST_ORDER]), 2)

    def observation_space(self, params: Game | None = None) -> Any:
        """Return the range of an observation, as a `Box` of gymnax."""
        return gymnax_box(
            -V0_LARGEST_OBSERVATION, V0_LARGEST_OBSERVATION, len(self.observation_names)
        )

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
        return self._observe(game, state), state, reward, t >= self._steps(game), info

    def _start(self, game: Game, trial: ArrayLike) -> tuple[Array, EnvState]:
        state = EnvState(jnp.int32(0), init_state(game, trial))
        return self._observe(game, state), state

    def _observe(self, game: Game, state: EnvState) -> Array:
        """Show the seat's estimate for the next round. A belief is hidden: it may be the truth."""
        progress = state.played.astype(float) / self._steps(game)
        game, _ = move_market(game, state.game, state.played + 1)
        players, kept = game.players, state.game.players
        _, now = game.market.reveal(RoundId(game.seed, state.trial, state.played + 1))
        own = -1 if self.seat == "leader" else 0
        estimate, sigma = players.learners[own].estimate(kept.learners[own], now.features)
        seen = [progress, kept.opening.lasts, *kept.last[:4]]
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

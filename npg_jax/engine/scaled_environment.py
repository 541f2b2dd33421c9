"""Version 1 of the environments, in which every number is of order one and every action counts.

Their game has the part of `agents/seat.py` in each agent's seat, which is also the part that plays
a trained `Agent` in a sweep. A step plays a round with that part's action given from outside. The
next observation is what the part would be shown if the next round were played, and the compiler
drops the rest of that round.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from npg_jax.agents import seat as seats
from npg_jax.agents.players import Beliefs, Players
from npg_jax.agents.seat import ACTION_SIZES, LARGEST_OBSERVATION, Scales, seated
from npg_jax.engine.environment import EnvParams, GymnaxEnvironment, Step, gymnax_box
from npg_jax.engine.game import Game, GameStructure, is_traced
from npg_jax.engine.round import State, finish_round, fold, init_state, play
from npg_jax.errors import InputError
from npg_jax.numerics.arrays import PyTree
from npg_jax.numerics.draws import Draws

T = TypeVar("T")

_LONGEST_OPENING = 20_000  # No ladder lasts so long, unless a user's estimator has given it NaN.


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


def start(game: Game, trial: ArrayLike) -> Episode:
    """Play a trial's opening, and return the episode before its first step."""

    def lasts(now: Episode) -> Array:
        return now.game.players.opening.lasts & (now.played < _LONGEST_OPENING)

    def play_next(now: Episode) -> Episode:
        t = now.played + 1
        return Episode(now.time, t, fold(game, play(game, now.game, t)[0], t))

    zero = jnp.int32(0)
    return lax.while_loop(lasts, play_next, Episode(zero, zero, init_state(game, trial)))


def observe(game: Game, episode: Episode, seat: str, leader_action: Array | None = None) -> Array:
    """Return a seat's observation. The retailer's needs the action of an agent who leads."""
    actions = {"leader": leader_action} if leader_action is not None else {}
    return _play(game, episode, {seat: jnp.zeros(ACTION_SIZES[seat]), **actions})[2][seat]


def advance(
    game: Game, episode: Episode, actions: Mapping[str, Array]
) -> tuple[Episode, dict[str, Array], dict[str, Array]]:
    """Play one round with the action of each seat.

    Returns:
        The episode, each seat's reward, and the round's metrics in the market's own units.
    """
    t = episode.played + 1
    state, metrics = finish_round(game, *_play(game, episode, actions)[:2], t)
    rewards, info = {}, {"round": t}
    for seat in actions:
        scales: Scales = getattr(state.players, seat)
        rewards[seat] = getattr(state.last_trade, f"{seat}_reward") / scales.profit
        info[f"{seat}_reward_scale"] = jnp.asarray(scales.profit)
    return Episode(episode.time + 1, t, state), rewards, info | metrics


def observation_names(seat: str, structure: GameStructure) -> tuple[str, ...]:
    """Return the names of the entries of a seat's observations in this kind of game."""
    uses_features = structure.policy.choice("use_features", dict(structure.static))
    features = structure.market.feature_structures if uses_features else ()
    return seats.observation_names(seat, [feature.name for feature in features])


def _play(
    game: Game, episode: Episode, actions: Mapping[str, Array]
) -> tuple[State, Beliefs, dict[str, Array]]:
    """Play the next round with these actions, and also return what each of their seats observed."""
    if not {*actions} <= {*game.structure.policy.agent_seats}:
        raise InputError("params must be the default_params of an environment of the same seat.")
    observed = {}

    def act(seat: str, observation: Array, random: Draws) -> Array:
        observed[seat] = observation
        return actions[seat]

    def with_actions(players: Players) -> Players:
        parts = {
            seat: replace(getattr(players, seat), part=seated(seat, partial(act, seat)))
            for seat in actions
        }
        return replace(players, **parts)

    return *play(game, episode.game, episode.played + 1, with_actions), observed


def _only_if(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Return `compute()` if the condition holds, and do none of its work if it does not.

    Under `vmap`, `lax.cond` computes both branches, but a loop runs only if some trial needs it.
    """
    unmet = jnp.zeros_like(condition)
    return lax.while_loop(lambda x: x[0], lambda _: (unmet, compute()), (condition, otherwise))[1]


def checked_action(seat: str, action: Any, count: int | None = None) -> Any:
    """Return an action as a vector of floats, or `count` of them as a table, or else refuse it.

    A traced action that is NaN can be refused only when the compiled code runs.
    """
    size = ACTION_SIZES[seat]
    wanted = (size,) if count is None else (count, size)
    has_tracers = any(map(is_traced, jax.tree.leaves(action, lambda x: isinstance(x, dict))))
    try:
        values = (jnp if has_tracers else np).asarray(action, float)
    except (TypeError, ValueError):
        values = None
    if action is None or values is None:
        raise InputError(f"The {seat}'s action must be numbers of shape {wanted}, not {action!r}.")
    if values.shape != wanted and (size > 1 or values.shape != wanted[:-1]):
        raise InputError(f"The {seat}'s action must have the shape {wanted}, not {values.shape}.")
    if has_tracers:
        _refuse_when_run(jnp.isnan(lax.stop_gradient(values)).any())
    else:
        _refuse_nan(np.isnan(values).any())
    return values.reshape(wanted)


def _refuse_nan(has_nan: ArrayLike = True) -> None:
    if has_nan:
        raise InputError("An action is NaN. Check whether the agent's training has diverged.")


@custom_vmap
def _refuse_when_run(has_nan: Array) -> Array:
    """Stop compiled code with `_refuse_nan`'s message. Python is called only if there is a NaN."""
    lax.cond(has_nan, lambda: jax.debug.callback(_refuse_nan), lambda: None)
    return has_nan


@_refuse_when_run.def_vmap
def _refuse_any(size: int, is_batched: list[bool], has_nan: Array) -> tuple[Array, bool]:
    return _refuse_when_run(has_nan.any()), False


class ScaledEnvironment(GymnaxEnvironment):
    """Version 1 of one seat, as `make_env("leader-v1")` or `make_env("follower-v1")` returns it.

    `reset` plays the opening. An action lies in [−1, 1], and one outside that range is clipped. The
    reward is the firm's profit, divided by a scale that the opening has shown.
    """

    @property
    def observation_names(self) -> tuple[str, ...]:
        """The names of the entries of an observation, in order."""
        return observation_names(self.seat, self.default_params.structure)

    def action_space(self, params: Game | None = None) -> Any:
        """Return the range of an action, as a `Box` of gymnax."""
        return gymnax_box(-1.0, 1.0, self.action_size)

    def observation_space(self, params: Game | None = None) -> Any:
        """Return the range of an observation, as a `Box` of gymnax."""
        return gymnax_box(-LARGEST_OBSERVATION, LARGEST_OBSERVATION, len(self.observation_names))

    def step_env(
        self, key: Array | None, state: Episode, action: ArrayLike, params: Game | None = None
    ) -> Step:
        """Play one round as `step` does, but start no new episode. The key is not used."""
        game, seat = params or self.default_params, self.seat
        state, rewards, info = advance(game, state, {seat: checked_action(seat, action)})
        done = state.time >= self._steps(game)
        return observe(game, state, seat), state, rewards[seat], done, info

    def _start(self, game: Game, trial: ArrayLike) -> tuple[Array, Episode]:
        state = start(game, trial)
        return observe(game, state, self.seat), state

    def _restart(self, done: Array, reset: Callable[[], T], current: T) -> T:
        return _only_if(done, reset, current)  # An opening takes as long as a dozen steps or more.


@dataclass(frozen=True, eq=False)
class TwoSeatEnvironment:
    """Both seats at once, as `make_env("both")` returns them.

    The supplier moves first, so `reset` and `step` return her observation. The retailer's depends
    on her action, and comes from `observe_follower`. Both are as in a `ScaledEnvironment`.
    Unpacking the environment gives `reset` and `step`.
    """

    default_params: EnvParams
    horizon: int

    def __iter__(self) -> Iterator[Callable[..., PyTree]]:
        return iter((self.reset, self.step))

    @property
    def observation_names(self) -> dict[str, tuple[str, ...]]:
        """For each seat, the names of the entries of its observation."""
        return {x: observation_names(x, self.default_params.structure) for x in ACTION_SIZES}

    def reset(
        self, key: Array | None, params: EnvParams | None = None, *, trial: ArrayLike | None = None
    ) -> tuple[Array, Episode]:
        """Play the opening, and return the supplier's first observation and the state.

        Args:
            key: A key of `jax.random`, which picks the trial. It may be None if `trial` is given.
            params: A game to play in place of `default_params`.
            trial: The index of a sweep's trial to play.
        """
        leader = ScaledEnvironment("leader", self.default_params, self.horizon)
        return leader.reset(key, params, trial=trial)

    def observe_follower(
        self, state: Episode, leader_action: ArrayLike, params: EnvParams | None = None
    ) -> Array:
        """Return what the retailer observes once the supplier has taken this action."""
        action = checked_action("leader", leader_action)
        return observe(params or self.default_params, state, "follower", action)

    def step(
        self,
        key: Array,
        state: Episode,
        actions: Mapping[str, ArrayLike],
        params: EnvParams | None = None,
    ) -> tuple[Array, Episode, dict[str, Array], Array, dict[str, Array]]:
        """Play one round. After the last round of an episode, start a new one.

        Args:
            key: A key of `jax.random`, which picks the next episode's trial.
            state: The state that `reset` or the last step returned.
            actions: The actions under the keys `leader` and `follower`.
            params: A game to play in place of `default_params`.

        Returns:
            The supplier's next observation, the state, the rewards under the same two keys, whether
            the episode has ended, and the round's metrics.
        """
        if not isinstance(actions, Mapping) or actions.keys() != ACTION_SIZES.keys():
            raise InputError('Give both actions, as in {"leader": 0.0, "follower": [0.5, 0.0]}.')
        game = params or self.default_params
        chosen = {seat: checked_action(seat, action) for seat, action in actions.items()}
        state, rewards, info = advance(game, state, chosen)
        done, current = (
            state.time >= game.max_steps_in_episode,
            (observe(game, state, "leader"), state),
        )
        observation, state = _only_if(done, partial(self.reset, key, params), current)
        return observation, state, rewards, done, info

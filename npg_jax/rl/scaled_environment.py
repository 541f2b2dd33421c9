"""Version 1 of the environments, in which every number is of order one and every action counts.

Their game has the part of `seat.py` in each agent's seat, which is also the part that plays a
trained `Agent` in a sweep. A step plays a round with that part's action given from outside. The
next observation is what the part would be shown if the next round were played, and the compiler
drops the rest of that round.
"""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

from npg_jax.agents.opening import LONGEST_OPENING
from npg_jax.agents.parts import Follower, FollowerList
from npg_jax.agents.players import Beliefs
from npg_jax.engine.game import Game, GameStructure, is_traced
from npg_jax.engine.round import State
from npg_jax.engine.trials import rules_of
from npg_jax.errors import InputError
from npg_jax.market.terms import Terms
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.draws import Draws
from npg_jax.rl.environment import (
    Episode,
    GymnaxEnvironment,
    Played,
    PureEnvironment,
    Spaces,
    in_seat,
)
from npg_jax.rl.seat import (
    ACTION_SIZES,
    LARGEST_OBSERVATION,
    OBSERVED,
    all_seats,
    observation_names,
    role_of,
    seated,
)

T = TypeVar("T")


class _Scaled(PureEnvironment):
    """The play of version 1, in one seat or in both."""

    def start(self, game: Game, trial: ArrayLike) -> Episode:
        """Play a trial's opening, and return the episode before its first step."""

        def lasts(now: Episode) -> Array:
            return now.game.players.opening.lasts & (now.played < LONGEST_OPENING)

        def play_next(now: Episode) -> Episode:
            t, rules = now.played + 1, rules_of(game.structure)
            return Episode(now.time, t, rules.fold(game, rules.play(game, now.game, t)[0], t))

        return lax.while_loop(lasts, play_next, super().start(game, trial))

    def observe(self, game: Game, state: Episode, seat: str, **earlier: Array) -> Array:
        """Return a seat's observation. The retailer's needs the action of an agent who leads."""
        return self._play(game, state, {seat: jnp.zeros(ACTION_SIZES[role_of(seat)]), **earlier})[
            2
        ][seat]

    def advance(self, game: Game, state: Episode, actions: Mapping[str, Array]) -> Played:
        """Play one round with the action of each seat, and scale the rewards."""
        state, profits, metrics = super().advance(game, state, actions)
        scales = {x: jnp.asarray(in_seat(state.game, x)[0].profit) for x in self.seats}
        info = {"round": state.played, **{f"{x}_reward_scale": scales[x] for x in self.seats}}
        return state, {x: profits[x] / scales[x] for x in self.seats}, info | metrics

    def _play(
        self, game: Game, state: Episode, actions: Mapping[str, Array]
    ) -> tuple[State, Beliefs, dict[str, Array]]:
        """Play the next round with these actions, and also return what their seats observed."""
        policy, retailers = game.structure.policy, game.structure.market.retailers
        if not {*map(role_of, actions)} <= {*policy.agent_seats} or actions.keys() - all_seats(
            retailers
        ):
            raise InputError(
                "params must be the default_params of an environment of the same seat."
            )
        observed = {}

        def act(seat: str, observation: Array, random: Draws) -> Array:
            observed[seat] = observation
            return actions[seat]

        usual = zip(
            all_seats(retailers), [policy.leader, *policy.followers(retailers)], strict=True
        )
        leader, *followers = (
            seated(role_of(seat), partial(act, seat)) if seat in actions else part
            for seat, part in usual
        )
        follower = (
            FollowerList.of(cast(list[Follower], followers)) if retailers > 1 else followers[0]
        )
        game = game.with_parts(leader=leader, follower=follower)
        return *rules_of(game.structure).play(game, state.game, state.played + 1), observed

    def _by_seat(self, action: Any) -> dict[str, Array]:
        actions = action if len(self.seats) > 1 else {self.seats[0]: action}
        if not isinstance(actions, Mapping) or actions.keys() != {*self.seats}:
            example = json.dumps({x: 0.0 if x == "leader" else [0.5, 0.0] for x in self.seats})
            raise InputError(
                f"Give {'both' if len(self.seats) == 2 else 'all'} actions, as in {example}."
            )
        return {seat: checked_action(seat, actions[seat]) for seat in self.seats}

    def _restart(self, done: Array, reset: Callable[[], T], current: T) -> T:
        """Play a new opening only if it is needed, as it takes as long as a dozen steps or more.

        Under `vmap`, `lax.cond` computes both branches, but a loop runs only if a trial needs it.
        """
        unmet = jnp.zeros_like(done)
        return lax.while_loop(lambda x: x[0], lambda _: (unmet, reset()), (done, current))[1]


def checked_action(seat: str, action: Any, count: int | None = None) -> Any:
    """Return an action as a vector of floats, or `count` of them as a table, or else refuse it.

    A traced action that is NaN can be refused only when the compiled code runs.
    """
    size = ACTION_SIZES[role_of(seat)]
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


class ScaledEnvironment(_Scaled, GymnaxEnvironment):
    """Version 1 of one seat, as `make_env("leader-v1")` or `make_env("follower-v1")` returns it.

    `reset` plays the opening. An action lies in [−1, 1], and one outside that range is clipped. The
    reward is the firm's profit, divided by a scale that the opening has shown.
    """

    @staticmethod
    def spaces(seat: str, structure: GameStructure, terms: Terms, highest_price: Real) -> Spaces:
        """Describe a seat, which observes only the features that the policy uses."""
        uses_features = structure.policy.choice("use_features", dict(structure.static))
        features = [x.name for x in structure.market.feature_structures if uses_features]
        market = structure.market
        names = observation_names(OBSERVED, seat, features, market.has_stock, market.retailers)
        return Spaces(names, LARGEST_OBSERVATION, -1.0, 1.0)


class TwoSeatEnvironment(_Scaled):
    """Both seats at once, as `make_env("both")` returns them.

    The supplier moves first, so `reset` and `step` return her observation. The retailer's depends
    on her action, and comes from `observe_follower`. Both are as in a `ScaledEnvironment`.
    Unpacking the environment gives `reset` and `step`. Several retailers have a seat each, named
    `follower_1`, `follower_2` and so on.
    """

    @property
    def observation_names(self) -> dict[str, tuple[str, ...]]:
        """For each seat, the names of the entries of its observation."""
        game, horizon = self.default_params, self.horizon
        return {x: ScaledEnvironment((x,), game, horizon).observation_names for x in self.seats}

    def observe_follower(
        self,
        state: Episode,
        leader_action: ArrayLike,
        params: Game | None = None,
        *,
        seat: str = "follower",
    ) -> Array:
        """Return what the retailer in a seat observes once the supplier has taken this action."""
        if seat not in self.seats[1:]:
            raise InputError(f"seat must be one of {', '.join(self.seats[1:])}, not {seat!r}.")
        action = checked_action("leader", leader_action)
        return self.observe(params or self.default_params, state, seat, leader=action)

    def step(
        self, key: Array, state: Episode, actions: Mapping[str, Any], params: Game | None = None
    ) -> tuple[Any, ...]:
        """Play one round as `PureEnvironment.step` does, with an action for each seat.

        `actions`, and the rewards that come back, have the seats' names as their keys.
        """
        return super().step(key, state, actions, params)

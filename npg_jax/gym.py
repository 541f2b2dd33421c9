"""The game as Gymnasium environments, for libraries of reinforcement learning.

Importing this module registers `NewsvendorLeader-v1` and `NewsvendorFollower-v1`, whose numbers are
of order one and which have a native vector environment. It also registers their `-v0` forms, which
count in the market's own units. The module needs the extra `rl`.
"""

import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import gymnasium
import jax
import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from npg_jax.agents import seat as seats
from npg_jax.api.episodes import (
    Episodes,
    checked_cell,
    chosen_trials,
    horizon_and_length,
    on_cpu,
    refuse_rendering,
    split_limit,
    warn_if_over,
    with_default_market,
)
from npg_jax.api.games import make_env
from npg_jax.engine.environment import (
    V0_LARGEST_OBSERVATION,
    V0_LARGEST_ORDER,
    EnvState,
    Step,
    observation_names,
)
from npg_jax.engine.scaled_environment import checked_action
from npg_jax.errors import InputError

_LIMIT = "max_episode_steps"


def scaled_spaces(episodes: Episodes, seat: str) -> tuple[Box, Box]:
    """Return a seat's space of observations and its space of actions, in version 1."""
    largest, length = seats.LARGEST_OBSERVATION, len(episodes.observation_names[seat])
    return Box(-largest, largest, (length,)), Box(-1.0, 1.0, (seats.ACTION_SIZES[seat],))


def _check_seat(seat: str) -> None:
    if seat not in ("leader", "follower"):
        raise InputError(f"The seat must be leader or follower, not {seat!r}.")


def _limit_of_make(env: gymnasium.Env[Any, Any]) -> int | None:
    """Return the `max_episode_steps` of the `gymnasium.make` that is building this environment.

    Gymnasium gives that number only to a wrapper, which can shorten an episode but not lengthen it.
    A wrapper of ours could read it, but registering one would forbid the native vector environment.
    So it is read from the variables of the call.
    """
    frame = sys._getframe(1)
    while frame.f_back and frame.f_locals.get("self") is env:  # These frames are its constructors.
        frame = frame.f_back
    if frame.f_code is not gymnasium.envs.registration.make.__code__:
        return None
    limit = frame.f_locals.get(_LIMIT)
    if limit is None:
        return getattr(frame.f_locals.get("env_spec"), _LIMIT, None)
    return None if limit == -1 else limit


class ScaledEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """Version 1 of one seat. `reset` plays the opening, and an action lies in [−1, 1].

    Args:
        seat: The agent's role, `"leader"` or `"follower"`.
        policy: The policy that plays the other firm and keeps the estimate.
        horizon: The number of steps in an episode. The default is 1,000, or Gymnasium's
            `max_episode_steps` if that is higher.
        render_mode: It must be None, because nothing is drawn.
        **keys: The other arguments of `npg_jax.make_game`. Unless `theta0` is among them, they
            change the market of the paper's Fig. 8a.
    """

    def __init__(
        self,
        seat: str,
        policy: str | Mapping[str, object] = "lnpg",
        *,
        horizon: int | None = None,
        render_mode: str | None = None,
        **keys: Any,
    ):
        refuse_rendering(render_mode)
        _check_seat(seat)
        _, length = horizon_and_length(horizon, _limit_of_make(self), _LIMIT)
        self._seat, self._episodes = seat, Episodes((seat,), policy, length, keys)
        self.observation_names = self._episodes.observation_names[seat]
        self.observation_space, self.action_space = scaled_spaces(self._episodes, seat)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, int]]:
        """Start an episode. `options={"trial": k}` picks a sweep's trial `k`."""
        super().reset(seed=seed)
        trials = chosen_trials(options, [self.np_random])
        return self._episodes.start(trials)[0], {"trial": trials.item()}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, float]]:
        """Play one round. The horizon truncates an episode, and `info` is in the market's units."""
        actions = {self._seat: checked_action(self._seat, action)[None]}
        observations, rewards, is_over, metrics = self._episodes.advance(actions)
        info = {name: values.item() for name, values in metrics.items()}
        return observations[0], rewards[self._seat].item(), False, is_over, info


class ScaledVectorEnv(VectorEnv):
    """Many copies of `ScaledEnv`, which one compiled function plays side by side.

    Given the same seed, it plays the same trials as Gymnasium's own vector environments would. All
    of its episodes end together, and the step after that ignores its actions and starts new ones.

    Args:
        num_envs: The number of copies.
        seat: The agent's role, `"leader"` or `"follower"`.
        policy: The policy that plays the other firm and keeps the estimate.
        horizon: The number of steps in an episode. The default is 1,000, or Gymnasium's
            `max_episode_steps` if that is higher.
        render_mode: It must be None, because nothing is drawn.
        **keys: The scenario, as for `ScaledEnv`, and `max_episode_steps`.
    """

    def __init__(
        self,
        num_envs: int,
        seat: str,
        policy: str | Mapping[str, object] = "lnpg",
        *,
        horizon: int | None = None,
        render_mode: str | None = None,
        **keys: Any,
    ):
        refuse_rendering(render_mode)
        _check_seat(seat)
        if not isinstance(num_envs, int | np.integer) or num_envs < 1:
            raise InputError(f"num_envs must be a whole number of at least 1, not {num_envs!r}.")
        self.num_envs, self.metadata = int(num_envs), {"autoreset_mode": AutoresetMode.NEXT_STEP}
        limit, keys = split_limit(_LIMIT, policy, keys)
        _, length = horizon_and_length(horizon, None if limit == -1 else limit, _LIMIT)
        self._seat, self._episodes = seat, Episodes((seat,), policy, length, keys)
        self.observation_names = self._episodes.observation_names[seat]
        self.single_observation_space, self.single_action_space = scaled_spaces(
            self._episodes, seat
        )
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._generators = [seeding.np_random()[0] for _ in range(self.num_envs)]
        self._is_over = False

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Start every episode. `options={"trial": [...]}` picks a sweep's trial for each."""
        if not np.all((options or {}).get("reset_mask", True)):
            raise InputError('All episodes start together. For reset_mask, use the mode "sync".')
        if seed is not None:
            self._seed(seed)
        trials = chosen_trials(options, self._generators, known=("trial", "reset_mask"))
        self._is_over = False
        return self._episodes.start(trials), self._with_masks({"trial": trials})

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Play one round of every episode, or start new episodes if the last step ended them."""
        count = self.num_envs
        chosen = {self._seat: checked_action(self._seat, actions, count)}
        if self._is_over:
            observations, info = self.reset()
            return observations, np.zeros(count), np.zeros(count, bool), np.zeros(count, bool), info
        observations, rewards, self._is_over, metrics = self._episodes.advance(chosen)
        flags = np.zeros(count, bool), np.full(count, self._is_over)
        return observations, rewards[self._seat].astype(float), *flags, self._with_masks(metrics)

    def _seed(self, seed: int | Sequence[int | None]) -> None:
        """Seed the copies as Gymnasium does: one seed counts up, and None leaves a copy alone."""
        seeds: Sequence[int | None]
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seeds = range(seed, seed + self.num_envs)
        else:
            seeds = seed
        if len(seeds) != self.num_envs:
            raise InputError(f"Give one seed, or a list of {self.num_envs}, not of {len(seeds)}.")
        self._generators = [
            generator if each is None else seeding.np_random(each)[0]
            for each, generator in zip(seeds, self._generators, strict=True)
        ]

    def _with_masks(self, info: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Add the entries by which Gymnasium marks that every copy has each value."""
        everywhere = np.ones((len(info), self.num_envs), bool)
        return info | {f"_{name}": mask for name, mask in zip(info, everywhere, strict=True)}


class NewsvendorEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """Version 0 of one seat, whose numbers are in the market's units.

    The game is built on first use. So making an environment of built-in parts does not start JAX,
    and Gymnasium can still fork its workers afterwards.

    Args:
        seat: The agent's role, `"leader"` or `"follower"`.
        policy: The policy that plays the other firm and sets the opening.
        horizon: The number of rounds in an episode. The default is 1,000, or Gymnasium's
            `max_episode_steps` if that is higher.
        render_mode: It must be None, because nothing is drawn.
        **keys: The other arguments of `npg_jax.make_game`. Unless `theta0` is among them, they
            change the market of the paper's Fig. 8a.
    """

    def __init__(
        self,
        seat: str,
        policy: str | Mapping[str, object] = "lnpg",
        *,
        horizon: int | None = None,
        render_mode: str | None = None,
        **keys: Any,
    ):
        refuse_rendering(render_mode)
        _check_seat(seat)
        self._seat, self._policy = seat, policy
        self._horizon, self._length = horizon_and_length(horizon, _limit_of_make(self), _LIMIT)
        self._keys, self._steps = with_default_market(keys), 0
        self._state: EnvState | None = None
        cell = checked_cell(policy, self._keys)
        self.observation_names = observation_names(seat, cell.structure.market)
        scenario = cell.values.scenario
        kept = 1 - scenario.revenue_share
        low, high = [kept * scenario.cost], [kept * scenario.highest_price]
        if seat == "follower":
            low, high = [0, 0], [scenario.highest_price, V0_LARGEST_ORDER]
        self.action_space = Box(np.array(low, "f4"), np.array(high, "f4"))
        shape = [len(self.observation_names)]
        self.observation_space = Box(-V0_LARGEST_OBSERVATION, V0_LARGEST_OBSERVATION, shape)

    @cached_property
    def _compiled(self) -> tuple[Callable[..., tuple[jax.Array, EnvState]], Callable[..., Step]]:
        """The pure environment's `reset` and `step_env`, compiled."""
        with warnings.catch_warnings(
            action="ignore", category=UserWarning
        ):  # `__init__` gave them.
            env = make_env(self._seat, self._policy, horizon=self._horizon, **self._keys)
        return (
            jax.jit(lambda trial: env.reset(None, trial=trial)),
            jax.jit(lambda state, action: env.step_env(None, state, action)),
        )

    def __getstate__(self) -> dict[str, object]:
        """Leave the compiled code out of a copy, which goes on from the same round."""
        kept = {name: value for name, value in vars(self).items() if name != "_compiled"}
        return kept | {"_state": jax.device_get(self._state)}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, int]]:
        """Start an episode. `options={"trial": k}` picks the noise of a sweep's trial `k`."""
        super().reset(seed=seed)
        (trial,) = chosen_trials(options, [self.np_random])
        with on_cpu():
            reset, _ = self._compiled
            observation, self._state = reset(np.uint32(trial))
        self._steps = 0
        return np.array(observation, np.float32), {"trial": int(trial)}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, float]]:
        """Play one round. The horizon truncates an episode, and `info` holds the metrics."""
        action = np.asarray(action, float)
        size = 1 if self._seat == "leader" else 2
        if self._state is None:
            raise InputError("Call reset before step.")
        if action.size != size or not np.isfinite(action).all():
            raise InputError(f"An action is {size} finite numbers, not {action}.")
        warn_if_over(self._steps, self._length)
        with on_cpu():
            _, step = self._compiled
            observation, self._state, *rest = step(self._state, action)
        self._steps += 1
        reward, done, info = jax.tree.map(np.ndarray.item, jax.device_get(rest))
        return np.array(observation, np.float32), reward, False, done, info


for _seat in ("leader", "follower"):
    _name, _keys = f"Newsvendor{_seat.title()}", {"seat": _seat}
    gymnasium.register(f"{_name}-v0", f"{__name__}:NewsvendorEnv", kwargs=_keys)
    gymnasium.register(
        f"{_name}-v1",
        f"{__name__}:ScaledEnv",
        vector_entry_point=f"{__name__}:ScaledVectorEnv",
        kwargs=_keys,
    )

"""The game as Gymnasium environments, for libraries of reinforcement learning.

Importing this module registers `NewsvendorLeader-v1` and `NewsvendorFollower-v1`, whose numbers are
of order one and which have a native vector environment. It also registers their `-v0` forms, which
count in the market's own units. The module needs the extra `rl`.
"""

import sys
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from npg_jax.errors import InputError
from npg_jax.rl.episodes import Episodes, chosen_trials, split_limit
from npg_jax.rl.scaled_environment import checked_action
from npg_jax.rl.seat import ACTION_SIZES, SEATS, role_of

_LIMIT = "max_episode_steps"


def spaces(episodes: Episodes, seat: str) -> tuple[Box, Box]:
    """Return a seat's space of observations and its space of actions."""
    names, largest, *bounds = episodes.spaces[seat]
    low, high = (np.full(ACTION_SIZES[role_of(seat)], bound, np.float32) for bound in bounds)
    return Box(-largest, largest, (len(names),)), Box(low, high)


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


class _SingleEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """One episode at a time, in either version."""

    _is_scaled = True

    def __init__(
        self,
        seat: str,
        policy: str | Mapping[str, object] = "lnpg",
        *,
        horizon: int | None = None,
        render_mode: str | None = None,
        **keys: Any,
    ):
        self._seat, limit = seat, (_LIMIT, _limit_of_make(self))
        episodes = Episodes((seat,), policy, horizon, render_mode, keys, limit, self._is_scaled)
        self._episodes, self.observation_names = episodes, episodes.spaces[seat].observation_names
        self.observation_space, self.action_space = spaces(episodes, seat)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, int]]:
        """Start an episode. `options={"trial": k}` picks a sweep's trial `k`."""
        super().reset(seed=seed)
        trials = chosen_trials(options, [self.np_random])
        return self._episodes.start(trials).ravel(), {"trial": trials.item()}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, float]]:
        """Play one round. The horizon truncates an episode, and `info` is in the market's units."""
        observation, rewards, metrics = self._episodes.advance({self._seat: self._checked(action)})
        info = {name: values.item() for name, values in metrics.items()}
        return observation.ravel(), rewards[self._seat].item(), False, self._episodes.is_over, info

    def _checked(self, action: np.ndarray) -> np.ndarray:
        return checked_action(self._seat, action)[None]


class ScaledEnv(_SingleEnv):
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


class NewsvendorEnv(_SingleEnv):
    """Version 0 of one seat, whose numbers are in the market's units.

    It takes the arguments of `ScaledEnv`. The rounds of the opening are among an episode's steps.
    """

    _is_scaled = False

    def _checked(self, action: np.ndarray) -> np.ndarray:
        action, size = np.asarray(action, float), ACTION_SIZES[self._seat]
        if action.size != size or not np.isfinite(action).all():
            raise InputError(f"An action is {size} finite numbers, not {action}.")
        return action.reshape(size)


class ScaledVectorEnv(VectorEnv):
    """Many copies of `ScaledEnv`, which one compiled function plays side by side.

    Given the same seed, it plays the same trials as Gymnasium's own vector environments would. All
    of its episodes end together, and the step after that ignores its actions and starts new ones.
    `num_envs` is the number of copies. The other arguments are those of `ScaledEnv`, and
    `max_episode_steps`.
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
        if not isinstance(num_envs, int | np.integer) or num_envs < 1:
            raise InputError(f"num_envs must be a whole number of at least 1, not {num_envs!r}.")
        self.num_envs, self.metadata = int(num_envs), {"autoreset_mode": AutoresetMode.NEXT_STEP}
        most, keys = split_limit(_LIMIT, policy, keys)
        self._seat, limit = seat, (_LIMIT, None if most == -1 else most)
        self._episodes = Episodes((seat,), policy, horizon, render_mode, keys, limit)
        self.observation_names = self._episodes.spaces[seat].observation_names
        self.single_observation_space, self.single_action_space = spaces(self._episodes, seat)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._generators: list[np.random.Generator] = []

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Start every episode. `options={"trial": [...]}` picks a sweep's trial for each."""
        if not np.all((options or {}).get("reset_mask", True)):
            raise InputError('All episodes start together. For reset_mask, use the mode "sync".')
        if seed is not None or not self._generators:
            self._seed(seed)
        trials = chosen_trials(options, self._generators, known=("trial", "reset_mask"))
        return self._episodes.start(trials), self._with_masks({"trial": trials})

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Play one round of every episode, or start new episodes if the last step ended them."""
        count = self.num_envs
        chosen = {self._seat: checked_action(self._seat, actions, count)}
        if self._episodes.is_over:
            observations, info = self.reset()
            return observations, np.zeros(count), np.zeros(count, bool), np.zeros(count, bool), info
        observations, rewards, metrics = self._episodes.advance(chosen)
        flags = np.zeros(count, bool), np.full(count, self._episodes.is_over)
        return observations, rewards[self._seat].astype(float), *flags, self._with_masks(metrics)

    def _seed(self, seed: Any) -> None:
        """Seed the copies as Gymnasium does: one seed counts up, and None leaves a copy alone."""
        seeds: Any = [None] * self.num_envs if seed is None else seed
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seeds = range(seed, seed + self.num_envs)
        if len(seeds) != self.num_envs:
            raise InputError(f"Give one seed, or a list of {self.num_envs}, not of {len(seeds)}.")
        self._generators = [
            seeding.np_random(each)[0] if each is not None or old is None else old
            for each, old in zip_longest(seeds, self._generators)
        ]

    def _with_masks(self, info: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Add the entries by which Gymnasium marks that every copy has each value."""
        everywhere = np.ones((len(info), self.num_envs), bool)
        return info | {f"_{name}": mask for name, mask in zip(info, everywhere, strict=True)}


for _seat in SEATS:
    _name, _keys = f"Newsvendor{_seat.title()}", {"seat": _seat}
    _single, _vector = "npg_jax.gym:ScaledEnv", "npg_jax.gym:ScaledVectorEnv"
    gymnasium.register(f"{_name}-v0", "npg_jax.gym:NewsvendorEnv", kwargs=_keys)
    gymnasium.register(f"{_name}-v1", _single, vector_entry_point=_vector, kwargs=_keys)

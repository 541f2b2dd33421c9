"""Gymnasium's `NewsvendorLeader-v0` and `NewsvendorFollower-v0`. Needs the extra `rl`."""

from typing import Any

import gymnasium
import jax
import numpy as np

from npg_jax.api.environments import make_env
from npg_jax.engine.environment import EnvState
from npg_jax.errors import InputError

_FIG_8A: dict[str, Any] = {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1}
_LARGEST_ORDER, _LARGEST = 1e13, 1e30


class NewsvendorEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """`npg_jax.make_env`, with its state kept here. The default market is the paper's Fig. 8a."""

    def __init__(self, seat: str, **keys: Any):
        self._env = make_env(seat, **(keys if "theta0" in keys else _FIG_8A | keys))
        self._reset = jax.jit(lambda trial: self._env.reset(None, trial=trial))
        self._step = jax.jit(lambda state, action: self._env.step_env(None, state, action))
        self._state: EnvState | None = None
        params = self._env.default_params.players.params
        self.observation_names = self._env.observation_names
        low, high = [params.cost], [params.price_max]
        if seat == "follower":
            low, high = [0, 0], [params.price_max, _LARGEST_ORDER]
        self.action_space = gymnasium.spaces.Box(np.array(low, "f4"), np.array(high, "f4"))
        self.observation_space = gymnasium.spaces.Box(
            -_LARGEST, _LARGEST, [len(self.observation_names)]
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """The option `trial` picks a trial of a sweep."""
        super().reset(seed=seed)
        trial = (options or {}).get("trial", self.np_random.integers(2**32))
        observation, self._state = self._reset(np.uint32(trial))
        return np.array(observation, np.float32), {"trial": int(trial)}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        action = np.asarray(action, float)
        if action.size != self._env.action_size or not np.isfinite(action).all():
            raise InputError(f"An action is {self._env.action_size} finite numbers, not {action}.")
        observation, self._state, *rest = self._step(self._state, action)
        reward, done, info = jax.tree.map(np.ndarray.item, jax.device_get(rest))
        return np.array(observation, np.float32), reward, False, done, info


for _seat in ("leader", "follower"):
    gymnasium.register(
        f"Newsvendor{_seat.title()}-v0", f"{__name__}:NewsvendorEnv", kwargs={"seat": _seat}
    )

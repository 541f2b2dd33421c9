"""The game as Gymnasium environments, for libraries of reinforcement learning.

Importing this module registers `NewsvendorLeader-v0` and `NewsvendorFollower-v0`. Both wrap the
pure functions of `npg_jax.make_env`. The module needs the extra `rl`.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import gymnasium
import jax
import numpy as np
from gymnasium.spaces import Box

from npg_jax.api.games import checked_horizon, make_env, planned_game
from npg_jax.engine.environment import EnvState, Step, observation_names
from npg_jax.engine.machine import is_forked_from_jax, refuse_fork
from npg_jax.errors import InputError

_FIG_8A: dict[str, Any] = {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1}
_LARGEST_ORDER = 1e13
_LARGEST_OBSERVATION = 1e30


class _NoRendering(InputError, TypeError):
    """A refused render mode. After a `TypeError`, Stable-Baselines3 tries again without one."""


class NewsvendorEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """The environment of `npg_jax.make_env`, with its state kept in the object.

    The game is built on first use. So making an environment of built-in parts does not start JAX,
    and Gymnasium can still fork its workers afterwards.

    Args:
        seat: The agent's role, `"leader"` or `"follower"`.
        policy: The policy that plays the other firm and sets the opening.
        horizon: The number of rounds in an episode.
        render_mode: It must be None, because nothing is drawn.
        **keys: The other arguments of `npg_jax.make_game`. Unless `theta0` is among them, they
            change the market of the paper's Fig. 8a.
    """

    def __init__(
        self,
        seat: str,
        policy: str | Mapping[str, object] = "lnpg",
        *,
        horizon: int = 1000,
        render_mode: str | None = None,
        **keys: Any,
    ):
        if render_mode is not None:
            raise _NoRendering(f"render_mode must be None, not {render_mode!r}: nothing is drawn.")
        self._seat, self._policy = seat, policy
        self._horizon = checked_horizon(seat, horizon)
        self._keys = keys if "theta0" in keys else _FIG_8A | keys
        self._state: EnvState | None = None
        # A worker that cannot use JAX says so in `reset`, whose errors Gymnasium passes on.
        study = planned_game(policy, self._keys, checks_markets=not is_forked_from_jax())
        for warning in study.warnings:
            warnings.warn(warning, stacklevel=2)
        (cell,) = study.cells
        self.observation_names = observation_names(seat, cell.structure.market)
        scenario = cell.values.scenario
        kept = 1 - scenario.revenue_share
        low, high = [kept * scenario.cost], [kept * scenario.highest_price]
        if seat == "follower":
            low, high = [0, 0], [scenario.highest_price, _LARGEST_ORDER]
        self.action_space = Box(np.array(low, "f4"), np.array(high, "f4"))
        shape = [len(self.observation_names)]
        self.observation_space = Box(-_LARGEST_OBSERVATION, _LARGEST_OBSERVATION, shape)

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
        refuse_fork()
        super().reset(seed=seed)
        trial = (options or {}).get("trial", self.np_random.integers(2**32))
        reset, _ = self._compiled
        observation, self._state = reset(np.uint32(trial))
        return np.array(observation, np.float32), {"trial": int(trial)}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, float]]:
        """Play one round. The horizon truncates an episode, and `info` holds the metrics."""
        refuse_fork()
        action = np.asarray(action, float)
        size = 1 if self._seat == "leader" else 2
        if self._state is None:
            raise InputError("Call reset before step.")
        if action.size != size or not np.isfinite(action).all():
            raise InputError(f"An action is {size} finite numbers, not {action}.")
        _, step = self._compiled
        observation, self._state, *rest = step(self._state, action)
        reward, done, info = jax.tree.map(np.ndarray.item, jax.device_get(rest))
        return np.array(observation, np.float32), reward, False, done, info


for _seat in ("leader", "follower"):
    gymnasium.register(
        f"Newsvendor{_seat.title()}-v0", f"{__name__}:NewsvendorEnv", kwargs={"seat": _seat}
    )

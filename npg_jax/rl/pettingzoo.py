"""The game as a turn-based PettingZoo environment, in which agents play both firms.

The agents are called `leader` and `follower`. Each observes, acts and is rewarded as in its own
`-v1` environment of Gymnasium. Several retailers are `follower_1`, `follower_2` and so on. They act
in turn, but each sees only the others' prices of the last round. The module needs the extra `rl`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import seeding
from pettingzoo import AECEnv
from pettingzoo.utils import OrderEnforcingWrapper

from npg_jax.errors import InputError
from npg_jax.rl.building import checked_horizon
from npg_jax.rl.episodes import Episodes, chosen_trials, split_limit
from npg_jax.rl.gym import spaces
from npg_jax.rl.scaled_environment import checked_action
from npg_jax.rl.seat import SEATS


def env(policy: str | Mapping[str, object] = "lnpg", **scenario: Any) -> AECEnv:
    """Build the environment in which the supplier and the retailer act in turn.

    Args:
        policy: The policy whose estimator and opening both agents use.
        **scenario: `horizon` or PettingZoo's `max_cycles`, which is the number of rounds after the
            opening, and the other arguments of `npg_jax.make_game`. Unless `theta0` is among them,
            they change the market of the paper's Fig. 8a.

    Returns:
        The environment, in PettingZoo's wrapper that refuses a step before `reset`.

    Raises:
        InputError: If an argument is not valid.
    """
    return _Ordered(TurnBasedEnv(policy, **scenario))


class _Ordered(OrderEnforcingWrapper):
    """PettingZoo's wrapper, except that setting `max_cycles` reaches the environment inside it."""

    @property
    def max_cycles(self) -> int:
        return self.env.max_cycles

    @max_cycles.setter
    def max_cycles(self, limit: int) -> None:
        self.env.max_cycles = limit

    def __str__(self) -> str:
        return str(self.env)


class TurnBasedEnv(AECEnv):
    """The environment of `env`. All firms are paid once the last retailer has acted."""

    def __init__(
        self,
        policy: str | Mapping[str, object] = "lnpg",
        *,
        horizon: int | None = None,
        render_mode: str | None = None,
        **keys: Any,
    ):
        super().__init__()
        self.metadata = {"name": "newsvendor_v1", "render_modes": [], "is_parallelizable": False}
        limit, keys = split_limit("max_cycles", policy, keys)
        self._episodes = Episodes(SEATS, policy, horizon, render_mode, keys, ("max_cycles", limit))
        seats = self._episodes.seats
        self.possible_agents, self.render_mode = list(seats), None
        self.observation_names = {x: self._episodes.spaces[x].observation_names for x in seats}
        self._spaces = {seat: spaces(self._episodes, seat) for seat in seats}
        self._generator, _ = seeding.np_random()

    @property
    def max_cycles(self) -> int:
        """The number of rounds in an episode. Some of PettingZoo's tools set it."""
        return self._episodes.length

    @max_cycles.setter
    def max_cycles(self, limit: int) -> None:
        self._episodes.horizon = self._episodes.limit = checked_horizon(limit, "max_cycles")

    def _known(self, agent: str) -> str:
        """Return an agent's name, or refuse it if there is no such agent."""
        if agent not in (seats := self._episodes.seats):
            raise InputError(
                f"The agents are {', '.join(seats[:-1])} and {seats[-1]}, and not {agent!r}."
            )
        return agent

    def observation_space(self, agent: str) -> Box:
        """Return the range of an agent's observations."""
        return self._spaces[self._known(agent)][0]

    def action_space(self, agent: str) -> Box:
        """Return the range of an agent's actions."""
        return self._spaces[self._known(agent)][1]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        """Play the opening of a new episode. `options={"trial": k}` picks a sweep's trial `k`."""
        if seed is not None:
            self._generator, _ = seeding.np_random(seed)
        trials = chosen_trials(options, [self._generator])
        seats, self._leader_sees = self._episodes.seats, self._episodes.start(trials)
        self._actions = {"leader": np.zeros((1, 1))}
        self.agents, self.agent_selection = list(seats), "leader"
        self.rewards = dict.fromkeys(seats, 0.0)
        self._cumulative_rewards = dict.fromkeys(seats, 0.0)
        self.terminations = dict.fromkeys(seats, False)
        self.truncations = dict.fromkeys(seats, False)
        self.infos = {seat: {"trial": trials.item()} for seat in seats}

    def observe(self, agent: str) -> np.ndarray:
        """Return an agent's observation. Out of turn, a retailer sees her last price again."""
        if self._known(agent) == "leader":
            return self._leader_sees[0].copy()
        return self._episodes.observe_follower(self._actions["leader"], agent)[0]

    def step(self, action: np.ndarray | None) -> None:
        """Take the action of the agent whose turn it is, which is None after the last round."""
        if not getattr(self, "agents", None):
            raise InputError("No episode is under way. Call reset before step.")
        agent = self.agent_selection
        if self.truncations[agent]:
            self._was_dead_step(action)
            return
        seats, self._actions[agent] = (
            self._episodes.seats,
            checked_action(agent, action)[None].copy(),
        )
        self._cumulative_rewards[agent] = 0.0
        self.agent_selection = seats[(seats.index(agent) + 1) % len(seats)]
        if agent != seats[-1]:
            self._clear_rewards()
            return
        self._leader_sees, rewards, metrics = self._episodes.advance(self._actions)
        self.rewards = {seat: reward.item() for seat, reward in rewards.items()}
        self.truncations = dict.fromkeys(seats, self._episodes.is_over)
        info = {name: values.item() for name, values in metrics.items()}
        self.infos = {seat: dict(info) for seat in seats}
        self._accumulate_rewards()

    def render(self) -> None:
        """Draw nothing, since there is no render mode."""

    def close(self) -> None:
        """Release nothing, since the environment holds no window, file or process."""

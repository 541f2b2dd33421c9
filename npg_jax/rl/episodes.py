"""Episodes whose state is kept in an object, for libraries that work in NumPy.

`gym.py` and `pettingzoo.py` both build on `Episodes`, and add only what their libraries' interfaces
ask for. Their environments compute on the CPU. Trainers start one in each of many processes, and
each of those would otherwise reserve most of a GPU's memory.
"""

import contextlib
import re
import warnings
from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import is_dataclass
from functools import cache, cached_property
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from npg_jax.config.game_study import GameCell
from npg_jax.config.single_game import planned_game
from npg_jax.engine.devices import Devices
from npg_jax.engine.machine import is_forked_from_jax, refuse_fork
from npg_jax.engine.trials import checked_trials
from npg_jax.errors import Caution, InputError, quote, suggest
from npg_jax.market.scenario import COUNTS, kind_of
from npg_jax.rl.building import build, checked_horizon, seats_in, with_open_seats
from npg_jax.rl.environment import Environment
from npg_jax.rl.scaled_environment import ScaledEnvironment
from npg_jax.rl.seat import SEATS

_FIG_8A: dict[str, Any] = {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1}
_USUAL_HORIZON = 1000
_Columns: TypeAlias = dict[str, np.ndarray]


class _NoRendering(InputError, TypeError):
    """A refused render mode. After a `TypeError`, Stable-Baselines3 tries again without one."""


def _with_default_market(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return a scenario's keys. Without `theta0`, they are changes to the market of Fig. 8a."""
    unused = {"sigma"} if kind_of(keys.get("noise")) in COUNTS else set()
    defaults = {key: x for key, x in _FIG_8A.items() if key not in unused and "theta0" not in keys}
    return defaults | dict(keys)


@cache
def _cpu() -> jax.Device:
    return Devices.find("cpu").mesh.devices.flat[0]


def _on_cpu() -> contextlib.AbstractContextManager[object]:
    """Start JAX for work on the CPU if it has not started, and return a context that uses it."""
    refuse_fork()
    return jax.default_device(_cpu())


def _has_users_code(value: object) -> bool:
    """Tell whether an argument holds a user's part or function, or names one as `file.py:name`."""
    if isinstance(value, Mapping):
        return any(_has_users_code(x) for key, x in value.items() if key != "label")
    if isinstance(value, list | tuple):
        return any(map(_has_users_code, value))
    if isinstance(value, str):
        return bool(re.search(r":[\w.]+$", value))
    return callable(value) or is_dataclass(value)


def _checked_cell(policy: str | Mapping[str, object], keys: Mapping[str, Any]) -> GameCell:
    """Check a game's arguments and give its warnings, without starting JAX for built-in parts."""
    # A worker that cannot use JAX says so in `reset`, whose errors Gymnasium passes on.
    can_use_jax = not is_forked_from_jax()
    needs_jax = can_use_jax and _has_users_code([policy, keys])
    with _on_cpu() if needs_jax else contextlib.nullcontext():
        study = planned_game(policy, keys, checks_markets=can_use_jax)
    for warning in study.warnings:
        warnings.warn(warning, stacklevel=3)
    (cell,) = study.cells
    return cell


def split_limit(name: str, policy: Any, keys: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Separate a library's keyword for the length of an episode from the scenario's keys.

    If the user's demand curve has an option of that name, the keyword stays among the keys.
    """
    if name in keys and _has_users_code(keys.get("demand")):
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            _checked_cell(policy, _with_default_market(keys))
            return None, dict(keys)
    return keys.get(name), {key: value for key, value in keys.items() if key != name}


def chosen_trials(
    options: Mapping[str, Any] | None,
    generators: Sequence[np.random.Generator],
    known: Collection[str] = ("trial",),
) -> np.ndarray:
    """Return each episode's trial: as `options["trial"]` says, or else drawn by its generator.

    An option that is not `known` gets only a warning, because PettingZoo's own test passes one.
    """
    for name in options or ():
        if name not in known:
            message = f"reset ignores the unknown option {quote(name)}. {suggest(str(name), known)}"
            warnings.warn(message, Caution, stacklevel=3)
    drawn = np.array([generator.integers(2**32) for generator in generators])
    return checked_trials((options or {}).get("trial", drawn), len(drawn))


class Episodes:
    """Some episodes of one game, which are played side by side and end together.

    The first axis of each array is the episode. Version 0 plays one episode and has no such axis.
    The game is built on first use. So making episodes of built-in parts does not start JAX, and
    Gymnasium can still fork its workers afterwards.

    Args:
        seats: The roles that agents play, in the order of their moves.
        policy: The policy that plays any other firm and keeps the estimate.
        horizon: The user's horizon. None stands for 1,000, or for the limit if that is higher.
        render_mode: It must be None, because nothing is drawn.
        keys: The other arguments of `npg_jax.make_game`.
        limit: The library's keyword for the most steps of an episode, and its value or None.
        is_scaled: Whether to play version 1, and not version 0.

    Attributes:
        seats: The agents' seats. With several retailers, each of them has one.
    """

    def __init__(
        self,
        seats: tuple[str, ...],
        policy: str | Mapping[str, object],
        horizon: int | None,
        render_mode: str | None,
        keys: Mapping[str, Any],
        limit: tuple[str, int | None],
        is_scaled: bool = True,
    ):
        if render_mode is not None:
            raise _NoRendering(f"render_mode must be None, not {render_mode!r}: nothing is drawn.")
        if seats[0] not in SEATS:
            raise InputError(f"The seat must be leader or follower, not {seats[0]!r}.")
        self._seats, self._policy, self._keys = seats, policy, _with_default_market(keys)
        self.is_scaled, (name, most) = is_scaled, limit
        self.limit = most = 0 if most is None else checked_horizon(most, name)  # 0 is none.
        self.horizon = max(_USUAL_HORIZON, most) if horizon is None else checked_horizon(horizon)
        if most > self.horizon:
            message = f"An episode ends after horizon={self.horizon} steps, and never reaches"
            remedy = "Raise horizon, or leave it out."
            warnings.warn(f"{message} {name}={most}. {remedy}", Caution, stacklevel=3)
        kind = ScaledEnvironment if is_scaled else Environment
        cell = _checked_cell(with_open_seats(policy, seats) if is_scaled else policy, self._keys)
        structure, scenario = cell.structure, cell.values.scenario
        terms, highest_price = structure.market.terms(scenario.payments), scenario.highest_price
        self.seats = seats_in(structure, seats)
        self.spaces = {x: kind.spaces(x, structure, terms, highest_price) for x in self.seats}
        self._state: list[Any] | None = None
        self._steps = 0

    def __getstate__(self) -> dict[str, object]:
        """Leave the compiled code out of a copy, which goes on from the same round."""
        kept = {name: value for name, value in vars(self).items() if name != "_compiled"}
        return kept | {"_state": jax.device_get(self._state)}

    @property
    def length(self) -> int:
        """The number of steps after which an episode ends."""
        return min(self.horizon, self.limit or self.horizon)

    @property
    def is_over(self) -> bool:
        """Whether the episodes are truncated. Version 0 leaves the limit to Gymnasium's wrapper."""
        return self._steps >= (self.length if self.is_scaled else self.horizon)

    def start(self, trials: np.ndarray) -> np.ndarray:
        """Start these trials, and return the first seat's observations."""
        observations, self._state = self._call("start", trials.astype(np.uint32))
        self._steps = 0
        return np.array(observations, np.float32)

    def observe_follower(self, leader_actions: np.ndarray, seat: str) -> np.ndarray:
        """Return what a retailer observes in each episode after the supplier's action."""
        return np.array(self._call("observe_followers", self._started(), leader_actions)[seat])

    def advance(self, actions: dict[str, np.ndarray]) -> tuple[np.ndarray, _Columns, _Columns]:
        """Play one round, given each seat's checked actions.

        Returns:
            The next observations of the seat that moves first, each seat's rewards and the metrics.
        """
        state = self._started()
        if self._steps >= self.length:
            message = f"The episode ended after {self.length} steps, and this step plays on past"
            remedy = "Call reset once an episode is truncated, or raise horizon."
            warnings.warn(f"{message} its end. {remedy}", Caution, stacklevel=2)
        observations, table, names, self._state = self._call("advance", state, actions)
        self._steps += 1
        rows = np.array(table)
        rewards = dict(zip(self.seats, rows, strict=False))
        metrics = dict(zip(names, rows[len(rewards) :], strict=True))
        if self.is_scaled:
            metrics["round"] = metrics["round"].astype(int)
        return np.array(observations, np.float32), rewards, metrics

    def _call(self, name: str, *arguments: object) -> Any:
        with _on_cpu():
            return self._compiled[name](*arguments)

    def _started(self) -> list[Any]:
        if self._state is None:
            raise InputError("Call reset before step.")
        return self._state

    @cached_property
    def _compiled(self) -> dict[str, Callable[..., Any]]:
        """Compile the environment's functions, which pass a state as the list of its arrays."""
        # `__init__` has already given the game's warnings.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            env: Any = build(self._seats, self.is_scaled, self._policy, self.horizon, self._keys)
        game, first = env.default_params, self.seats[0]
        form = jax.tree.structure(jax.eval_shape(env.start, game, 0))

        def start(trial: Array) -> tuple[Array, list[Array]]:
            observation, episode = env.reset(None, trial=trial.reshape(()))
            return observation, jax.tree.leaves(episode)

        def advance(state: list[Array], actions: dict[str, Array]) -> tuple[Any, ...]:
            episode, rewards, info = env.advance(game, jax.tree.unflatten(form, state), actions)
            # JAX keeps the order of an OrderedDict, and an entry that is None is no array.
            names = OrderedDict.fromkeys(info if self.is_scaled else sorted(info))
            row = [x.astype(float) for x in (*rewards.values(), *map(info.get, names))]
            # Each array that a call returns costs time. Stacking would change version 0's rounding.
            table = jnp.stack(row) if self.is_scaled else row
            return env.observe(game, episode, first), table, names, jax.tree.leaves(episode)

        def observe_followers(state: list[Array], action: Array) -> dict[str, Array]:
            episode = jax.tree.unflatten(form, state)
            return {x: env.observe(game, episode, x, leader=action) for x in self.seats[1:]}

        batched: Any = jax.vmap if self.is_scaled else lambda function, **_: function
        return {
            "start": jax.jit(batched(start)),
            "advance": jax.jit(batched(advance, out_axes=(0, 1, 0, 0)), donate_argnums=0),
            "observe_followers": jax.jit(batched(observe_followers)),
        }

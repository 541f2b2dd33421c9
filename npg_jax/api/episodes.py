"""Episodes of version 1 whose state is kept in an object, for libraries that work in NumPy.

`npg_jax.gym` and `npg_jax.pettingzoo` both build on `Episodes`, and add only what their libraries'
interfaces ask for. Their environments compute on the CPU. Trainers start one in each of many
processes, and each of those would otherwise reserve most of a GPU's memory.
"""

import contextlib
import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import is_dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from npg_jax.api.games import checked_horizon, make_game, planned_game, with_open_seats
from npg_jax.config.game_study import GameCell
from npg_jax.engine import scaled_environment as scaled
from npg_jax.engine.devices import Devices
from npg_jax.engine.environment import checked_trials
from npg_jax.engine.machine import is_forked_from_jax, refuse_fork
from npg_jax.errors import Caution, InputError, quote, suggest

_FIG_8A: dict[str, Any] = {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1}
_USUAL_HORIZON = 1000


class _NoRendering(InputError, TypeError):
    """A refused render mode. After a `TypeError`, Stable-Baselines3 tries again without one."""


def refuse_rendering(render_mode: str | None) -> None:
    """Raise an error unless the render mode is None."""
    if render_mode is not None:
        raise _NoRendering(f"render_mode must be None, not {render_mode!r}: nothing is drawn.")


def with_default_market(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return a scenario's keys. Without `theta0`, they are changes to the market of Fig. 8a."""
    return dict(keys) if "theta0" in keys else _FIG_8A | dict(keys)


@cache
def _cpu() -> jax.Device:
    return Devices.find("cpu").mesh.devices.flat[0]


def on_cpu() -> contextlib.AbstractContextManager[object]:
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


def checked_cell(policy: str | Mapping[str, object], keys: Mapping[str, Any]) -> GameCell:
    """Check a game's arguments and give its warnings, without starting JAX for built-in parts."""
    # A worker that cannot use JAX says so in `reset`, whose errors Gymnasium passes on.
    can_use_jax = not is_forked_from_jax()
    with on_cpu() if can_use_jax and _has_users_code([policy, keys]) else contextlib.nullcontext():
        study = planned_game(policy, keys, checks_markets=can_use_jax)
    for warning in study.warnings:
        warnings.warn(warning, stacklevel=3)
    (cell,) = study.cells
    return cell


def split_limit(
    name: str, policy: str | Mapping[str, object], keys: Mapping[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """Separate a library's keyword for the length of an episode from the scenario's keys.

    If the user's demand curve has an option of that name, the keyword stays among the keys.
    """
    if name in keys and _has_users_code(keys.get("demand")):
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            checked_cell(policy, with_default_market(keys))
            return None, dict(keys)
    return keys.get(name), {key: value for key, value in keys.items() if key != name}


def horizon_and_length(horizon: int | None, limit: int | None, name: str) -> tuple[int, int]:
    """Return the horizon, and the number of steps after which an episode ends.

    Args:
        horizon: The user's horizon. None stands for 1,000, or for the limit if that is higher.
        limit: The most steps that the library allows an episode, or None.
        name: The library's keyword for that limit.
    """
    most = None if limit is None else _checked_limit(limit, name)
    steps = max(_USUAL_HORIZON, most or 0) if horizon is None else checked_horizon(horizon)
    if most is not None and most > steps:
        message = f"An episode ends after horizon={steps} steps, and never reaches {name}={most}."
        warnings.warn(f"{message} Raise horizon, or leave it out.", Caution, stacklevel=3)
    return steps, min(steps, most or steps)


def _checked_limit(limit: object, name: str) -> int:
    try:
        return checked_horizon(limit)
    except InputError as error:
        raise InputError(str(error).replace("horizon", name, 1)) from None


def warn_if_over(steps: int, length: int) -> None:
    """Warn before a step if the episode has already had all of its steps."""
    if steps >= length:
        message = f"The episode ended after {length} steps, and this step plays on past its end."
        remedy = "Call reset once an episode is truncated, or raise horizon."
        warnings.warn(f"{message} {remedy}", Caution, stacklevel=3)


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


class Outcome(NamedTuple):
    """What one round gave. The first axis of each array is the episode."""

    observations: np.ndarray
    """The next observations of the seat that moves first."""
    rewards: dict[str, np.ndarray]
    is_over: bool
    metrics: dict[str, np.ndarray]


class _Compiled(NamedTuple):
    """The compiled functions of `Episodes`. A state is passed as the list of its arrays."""

    start: Callable[..., tuple[Array, list[Array]]]
    advance: Callable[..., tuple[Array, Array, list[Array]]]
    observe_follower: Callable[..., Array]
    metric_names: list[str]


class Episodes:
    """Some episodes of one game, which are played side by side and end together.

    The game is built on first use. So making episodes of built-in parts does not start JAX, and
    Gymnasium can still fork its workers afterwards.

    Args:
        seats: The roles that agents play, in the order of their moves.
        policy: The policy that plays any other firm and keeps the estimate.
        horizon: The number of steps in an episode, which the caller has checked.
        keys: The other arguments of `npg_jax.make_game`.
    """

    def __init__(
        self,
        seats: tuple[str, ...],
        policy: str | Mapping[str, object],
        horizon: int,
        keys: Mapping[str, Any],
    ):
        self._seats, self._policy, self._keys = seats, policy, with_default_market(keys)
        self.horizon = horizon
        structure = checked_cell(with_open_seats(policy, seats), self._keys).structure
        self.observation_names = {x: scaled.observation_names(x, structure) for x in seats}
        self._state: list[Any] | None = None
        self._steps = 0

    def __getstate__(self) -> dict[str, object]:
        """Leave the compiled code out of a copy, which goes on from the same round."""
        kept = {name: value for name, value in vars(self).items() if name != "_compiled"}
        return kept | {"_state": jax.device_get(self._state)}

    def start(self, trials: np.ndarray) -> np.ndarray:
        """Play the openings of these trials, and return the first seat's observations."""
        with on_cpu():
            observations, self._state = self._compiled.start(trials.astype(np.uint32))
        self._steps = 0
        return np.array(observations)

    def observe_follower(self, leader_actions: np.ndarray) -> np.ndarray:
        """Return what the retailer observes in each episode after the supplier's action."""
        state = self._started()
        with on_cpu():
            return np.array(self._compiled.observe_follower(state, leader_actions))

    def advance(self, actions: Mapping[str, np.ndarray]) -> Outcome:
        """Play one round, given a table of checked actions for each seat."""
        state = self._started()
        warn_if_over(self._steps, self.horizon)
        with on_cpu():
            compiled = self._compiled
            observations, table, self._state = compiled.advance(state, dict(actions))
        self._steps += 1
        rows = np.array(table)
        rewards = dict(zip(self._seats, rows, strict=False))
        metrics = dict(zip(compiled.metric_names, rows[len(rewards) :], strict=True))
        metrics["round"] = metrics["round"].astype(int)
        return Outcome(np.array(observations), rewards, self._steps >= self.horizon, metrics)

    def _started(self) -> list[Any]:
        if self._state is None:
            raise InputError("Call reset before step.")
        return self._state

    @cached_property
    def _compiled(self) -> _Compiled:
        """Compile the episodes. Each array that a call returns costs time, so some are stacked."""
        # `__init__` has already given the game's warnings.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            game = make_game(with_open_seats(self._policy, self._seats), **self._keys)
        first, form = self._seats[0], jax.tree.structure(jax.eval_shape(scaled.start, game, 0))
        names = ["round", *(f"{seat}_reward_scale" for seat in self._seats)]
        names = list(dict.fromkeys([*names, *game.structure.metric_names, "demand"]))

        def start(trial: Array) -> tuple[Array, list[Array]]:
            episode = scaled.start(game, trial)
            return scaled.observe(game, episode, first), jax.tree.leaves(episode)

        def advance(state: list[Array], actions: dict[str, Array]) -> tuple[Any, ...]:
            episode, rewards, info = scaled.advance(game, jax.tree.unflatten(form, state), actions)
            row = [*(rewards[seat] for seat in self._seats), *(info[name] for name in names)]
            table = jnp.stack([x.astype(float) for x in row])
            return scaled.observe(game, episode, first), table, jax.tree.leaves(episode)

        def observe_follower(state: list[Array], action: Array) -> Array:
            return scaled.observe(game, jax.tree.unflatten(form, state), "follower", action)

        return _Compiled(
            jax.jit(jax.vmap(start)),
            jax.jit(jax.vmap(advance, out_axes=(0, 1, 0)), donate_argnums=0),
            jax.jit(jax.vmap(observe_follower)),
            names,
        )

"""Episodes of version 1 whose state is kept in an object, for libraries that work in NumPy.

`npg_jax.gym` and `npg_jax.pettingzoo` both build on `Episodes`, and add only what their libraries'
interfaces ask for.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from npg_jax.api.games import checked_horizon, make_game, planned_game, with_open_seats
from npg_jax.config.study import Cell
from npg_jax.engine import scaled_environment as scaled
from npg_jax.engine.machine import is_forked_from_jax, refuse_fork
from npg_jax.errors import InputError

_FIG_8A: dict[str, Any] = {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1}


class _NoRendering(InputError, TypeError):
    """A refused render mode. After a `TypeError`, Stable-Baselines3 tries again without one."""


def refuse_rendering(render_mode: str | None) -> None:
    """Raise an error unless the render mode is None."""
    if render_mode is not None:
        raise _NoRendering(f"render_mode must be None, not {render_mode!r}: nothing is drawn.")


def with_default_market(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return a scenario's keys. Without `theta0`, they are changes to the market of Fig. 8a."""
    return dict(keys) if "theta0" in keys else _FIG_8A | dict(keys)


def checked_cell(policy: str | Mapping[str, object], keys: Mapping[str, Any]) -> Cell:
    """Check a game's arguments and give its warnings, without starting JAX for built-in parts."""
    # A worker that cannot use JAX says so in `reset`, whose errors Gymnasium passes on.
    study = planned_game(policy, keys, checks_markets=not is_forked_from_jax())
    for warning in study.warnings:
        warnings.warn(warning, stacklevel=3)
    (cell,) = study.cells
    return cell


def chosen_trials(
    options: Mapping[str, Any] | None, generators: Sequence[np.random.Generator]
) -> np.ndarray:
    """Return each episode's trial: as `options["trial"]` says, or else drawn by its generator."""
    drawn = np.array([generator.integers(2**32) for generator in generators])
    given = (options or {}).get("trial", drawn)
    trials = np.atleast_1d(given)
    is_whole = trials.dtype.kind in "iu" and ((trials >= 0) & (trials < 2**32)).all()
    if not is_whole or trials.shape != drawn.shape:
        wanted = "a whole number" if len(drawn) == 1 else f"a list of {len(drawn)} whole numbers"
        raise InputError(f"The option trial must be {wanted} from 0 to 2³² − 1, not {given!r}.")
    return trials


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
        horizon: The number of steps in an episode.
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
        self.horizon = checked_horizon(horizon)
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
        refuse_fork()
        observations, self._state = self._compiled.start(trials.astype(np.uint32))
        self._steps = 0
        return np.array(observations)

    def observe_follower(self, leader_actions: np.ndarray) -> np.ndarray:
        """Return what the retailer observes in each episode after the supplier's action."""
        return np.array(self._compiled.observe_follower(self._started(), leader_actions))

    def advance(self, actions: Mapping[str, np.ndarray]) -> Outcome:
        """Play one round, given a table of checked actions for each seat."""
        refuse_fork()
        state, compiled = self._started(), self._compiled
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

"""A user's trained agent, and how its function is called from the round.

A function that JAX can trace is compiled into the round. Any other is called back in Python, with
the observations of a whole block of trials. `seat.py` says what observations and actions mean.
"""

import inspect
import sys
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from npg_jax.errors import Caution, InputError
from npg_jax.numerics.draws import Draws
from npg_jax.numerics.jax_internals import outside_any_trace
from npg_jax.plugins.fingerprints import fingerprint, reachable
from npg_jax.plugins.own_parts import AnyPart, Guard, PartMaker, warn_if_outdated
from npg_jax.rl.seat import ACTION_SIZES, OPEN_SEATS, seated

# Each GPU calls back from a thread of its own, and a user's model may not be safe under threads.
_ONE_AT_A_TIME = threading.RLock()
_TRIED_ROWS = (3, 64)  # A table of one size could be mistaken for a single observation.


@dataclass(frozen=True, eq=False)
class Agent(PartMaker):
    """A trained agent, to give as a policy's `leader` or `follower`.

    It observes and acts as in the v1 environments, and on the same trial earns the same rewards.
    An action outside [−1, 1] is clipped. Stored results are not reused once its weights change.

    Args:
        function: A map from a v1 observation to a v1 action. If JAX can trace it, it is compiled
            into the round, and is given one observation. If it needs a second argument, that is a
            key of `jax.random`. Any other function is called once a round with a NumPy array that
            has a row for each trial, and returns a row for each. It may return `(actions, None)`,
            and it is passed `deterministic=True` if it has that parameter, so Stable-Baselines3's
            `model.predict` can be given as it is. So can a module of PyTorch.

    Example:
        >>> import npg_jax
        >>> agent = npg_jax.Agent(lambda observation: 0.5 * observation[6] - 0.5)
        >>> policy = {"name": "lnpg", "label": "mine", "leader": agent}
        >>> game = npg_jax.make_game(policy, theta0=73, theta1=7, sigma=3.2, kappa=1)
    """

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            kind = type(self.function).__name__
            raise InputError(f"Agent takes a function, such as `model.predict`, not a {kind}.")

    def digest(self, source: bytes) -> str:
        """Return the digest of the function, of its file's text and of its model's weights."""
        warn_if_outdated([self.function])
        return fingerprint(source, [self.function], *_weights(self.function))

    def as_part(self, role: str, guard: Guard) -> AnyPart:
        """Return the part that plays the function's actions."""
        return seated(role, _Caller(self, ACTION_SIZES[role], guard))


class OpenSeat(PartMaker):
    """The place in a policy that an environment keeps for the agent that it trains."""

    allows_new_name = False  # A misspelt policy is then refused.

    def as_part(self, role: str, guard: Guard) -> AnyPart:
        """Return the part whose action each step of the environment replaces."""
        return OPEN_SEATS[role]


@dataclass(eq=False)
class _Caller:
    """An agent as a function that the round can trace, from one observation to one action."""

    agent: Agent
    size: int
    """The number of values in an action."""
    guard: Guard
    """It calls a traced function, checks that it is pure, and names the agent in errors."""
    _is_traceable: dict[int, bool] = field(default_factory=dict)
    """Whether JAX can trace the user's function, for each length of observation tried so far."""

    def __call__(self, observation: Array, random: Draws) -> Array:
        """Return the agent's action in one trial."""
        length = len(observation)
        if length not in self._is_traceable:
            self._is_traceable[length] = self._try_out(length)
        if self._is_traceable[length]:
            arguments = self._arguments(observation, random.key())
            return self._one_action(self.guard.call(self._function, *arguments))
        shape = jax.ShapeDtypeStruct((self.size,), jnp.float32)
        action = jax.pure_callback(self._in_round, shape, observation, vmap_method="expand_dims")
        return action.astype(float)

    @cached_property
    def _function(self) -> Callable[..., Any]:
        """The user's function, which is told to be deterministic if it can be."""
        function = self.agent.function
        is_chosen = isinstance(function, partial) and "deterministic" in function.keywords
        if "deterministic" in _parameters(function) and not is_chosen:
            return partial(function, deterministic=True)
        return function

    def _try_out(self, length: int) -> bool:
        """Tell whether JAX can trace the function. Refuse it if Python cannot call it either."""

        def in_jax(observation: Array) -> Array:
            arguments = self._arguments(observation, jax.random.key(0))
            return self._one_action(self._function(*arguments))

        try:
            jax.eval_shape(in_jax, jax.ShapeDtypeStruct((length,), jnp.float32))
        except Exception as failure:
            cause_in_jax = _cause(failure)
        else:
            return True
        random = np.random.default_rng(0)
        tables = [random.uniform(0, 1, (rows, length)).astype(np.float32) for rows in _TRIED_ROWS]
        try:
            with outside_any_trace():
                pairs = [(self._in_python(x), self._in_python(x)) for x in tables]
        except Exception as failure:
            raise self.guard.error(
                f"must take one observation of {length} numbers in JAX, or else a NumPy array with "
                f"a row for each trial. In JAX: {cause_in_jax}. With the array: {_cause(failure)}. "
                "Was it trained for this seat, and with this market's features?"
            ) from failure
        if not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
            raise self.guard.error(
                "gave other actions when it saw the same observations again. Let it return its "
                "mean action, and put a PyTorch model in its `eval` mode."
            )
        return False

    # A function that JAX traces.

    def _arguments(self, observation: Array, key: Array) -> tuple[Array, ...]:
        """Return the observation, with the key if the function needs a second argument."""
        needed = [
            x
            for x in _parameters(self._function).values()
            if x.default is x.empty and x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)
        ]
        return (observation, key) if len(needed) == 2 else (observation,)

    def _one_action(self, returned: object) -> Array:
        action = jnp.asarray(_without_state(returned), float)
        if action.size != self.size:
            raise ValueError(f"it returned the shape {action.shape}, in place of ({self.size},)")
        return action.reshape(self.size)

    # A function that Python calls.

    def _in_python(self, observations: np.ndarray) -> np.ndarray:
        """Return the actions for observations that may have several axes of trials."""
        table = np.array(observations).reshape(-1, observations.shape[-1])
        torch = sys.modules.get("torch")
        if torch and isinstance(self.agent.function, torch.nn.Module):
            table = torch.from_numpy(table)
        with _ONE_AT_A_TIME:
            returned = _without_state(self._function(table))
        actions = np.asarray(returned.detach() if hasattr(returned, "detach") else returned)
        wanted = (len(table), self.size)
        if actions.shape != wanted and (self.size > 1 or actions.shape != wanted[:1]):
            raise ValueError(f"it returned the shape {actions.shape}, in place of {wanted}")
        return actions.astype(np.float32).reshape(*observations.shape[:-1], self.size)

    def _in_round(self, observations: Any) -> np.ndarray:
        """Return the actions during play. If the function raises an error, warn and return NaN.

        An exception cannot leave the compiled round, but a NaN makes the sweep fail the cell.
        """
        try:
            return self._in_python(np.nan_to_num(observations))
        except Exception as failure:
            message = str(self.guard.error(f"failed during play: {_cause(failure)}."))
            warnings.warn(message, Caution, stacklevel=1)
            return np.full((*observations.shape[:-1], self.size), np.nan, np.float32)


def _weights(function: object) -> list[object]:
    """List the weights of the libraries' models that a function can reach.

    A fingerprint knows a library's object only by its name. These are the ways in which PyTorch,
    Stable-Baselines3, Keras and JAX's libraries give their weights. `run/replay.py` catches a
    change to any other model by what it does.
    """
    found: list[Any] = []
    for thing in reachable(function):
        if hasattr(type(thing), "get_parameters") and hasattr(thing, "policy"):
            thing = thing.policy
        if hasattr(type(thing), "state_dict"):
            found += jax.tree.leaves(dict(thing.state_dict()))  # type: ignore[attr-defined]
        elif hasattr(type(thing), "get_weights"):
            found += jax.tree.leaves(thing.get_weights())  # type: ignore[attr-defined]
        elif not isinstance(thing, dict | list | tuple) and jax.tree_util.is_tree_node(type(thing)):
            found += jax.tree.leaves(thing)
    return [np.array(x.tolist()) if hasattr(x, "detach") else x for x in found]


def _parameters(function: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """Return the function's parameters, or none if Python cannot tell what they are."""
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return {}


def _without_state(returned: Any) -> Any:
    """Return the actions alone, if they came as Stable-Baselines3's pair of actions and state."""
    is_pair = isinstance(returned, tuple) and len(returned) == 2 and returned[1] is None
    return returned[0] if is_pair else returned


def _cause(error: Exception) -> str:
    """Return the first line of an error, without its full stop."""
    return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__

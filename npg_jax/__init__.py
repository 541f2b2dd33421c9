"""A vectorised JAX Monte Carlo engine for the Newsvendor Pricing Game.

The names here are the public interface. Each is imported on first use, so that importing the
package is quick and starts no JAX backend.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from npg_jax.agents.parts import Belief, Leader
    from npg_jax.api import make_game, simulate
    from npg_jax.engine.round import init_state, play_round
    from npg_jax.errors import InputError
    from npg_jax.market.market import equilibrium
    from npg_jax.store.results import load_results

__version__ = "0.1.0"
__all__ = [
    "Belief",
    "InputError",
    "Leader",
    "equilibrium",
    "init_state",
    "load_results",
    "make_game",
    "play_round",
    "simulate",
]
_HOMES = {
    "Belief": "agents.parts",
    "InputError": "errors",
    "Leader": "agents.parts",
    "equilibrium": "market.market",
    "init_state": "engine.round",
    "load_results": "store.results",
    "make_game": "api",
    "play_round": "engine.round",
    "simulate": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

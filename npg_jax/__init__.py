"""A vectorised JAX Monte Carlo engine for the Newsvendor Pricing Game.

The names here are the public interface. Each is imported on first use, so that importing the
package is quick and starts no JAX backend.
"""

import importlib
from typing import TYPE_CHECKING, Any

from npg_jax.engine import machine  # noqa: F401  (It must be loaded before a process can fork.)

if TYPE_CHECKING:
    from npg_jax.agents.parts import Belief as Belief
    from npg_jax.agents.parts import Follower as Follower
    from npg_jax.agents.parts import Leader as Leader
    from npg_jax.api.analysis import exponents as exponents
    from npg_jax.api.analysis import plot as plot
    from npg_jax.api.analysis import rank as rank
    from npg_jax.api.analysis import table as table
    from npg_jax.api.analysis import write_report as write_report
    from npg_jax.api.conformance import check as check
    from npg_jax.api.fitting import fit as fit
    from npg_jax.api.games import make_env as make_env
    from npg_jax.api.games import make_game as make_game
    from npg_jax.api.sweeps import dry_run as dry_run
    from npg_jax.api.sweeps import simulate as simulate
    from npg_jax.api.traces import trace as trace
    from npg_jax.config.markets import equilibrium as equilibrium
    from npg_jax.engine.metrics import Metric as Metric
    from npg_jax.engine.round import init_state as init_state
    from npg_jax.engine.round import play_round as play_round
    from npg_jax.errors import InputError as InputError
    from npg_jax.market.curves import Demand as Demand
    from npg_jax.store.results import load_results as load_results

__version__ = "0.2.0"
_HOMES = {
    "Belief": "agents.parts",
    "Demand": "market.curves",
    "Follower": "agents.parts",
    "InputError": "errors",
    "Leader": "agents.parts",
    "Metric": "engine.metrics",
    "check": "api.conformance",
    "dry_run": "api.sweeps",
    "equilibrium": "config.markets",
    "init_state": "engine.round",
    "fit": "api.fitting",
    "load_results": "store.results",
    "make_env": "api.games",
    "make_game": "api.games",
    "play_round": "engine.round",
    "simulate": "api.sweeps",
    "trace": "api.traces",
    **dict.fromkeys(("exponents", "plot", "rank", "table", "write_report"), "api.analysis"),
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

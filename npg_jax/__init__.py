"""A vectorised JAX Monte Carlo engine for the Newsvendor Pricing Game.

A config names scenarios and policies, and `config/` resolves it into cells. `engine/` compiles the
round, in which the parts of `agents/` trade in a `market/`. `run/` plays the cells and reduces the
trials to statistics, `store/` saves those, and `report/` draws them.

The names here are the public interface. Each is imported on first use, so that importing the
package is quick and starts no JAX backend.
"""

import importlib
from typing import TYPE_CHECKING

from npg_jax.engine import machine  # noqa: F401  (It must be loaded before a process can fork.)

if TYPE_CHECKING:
    from npg_jax.agents.estimators import Estimate as Estimate
    from npg_jax.agents.estimators import Fit as Fit
    from npg_jax.agents.estimators import Row as Row
    from npg_jax.agents.parts import Belief as Belief
    from npg_jax.agents.parts import Estimator as Estimator
    from npg_jax.agents.parts import EstimatorParams as EstimatorParams
    from npg_jax.agents.parts import Evidence as Evidence
    from npg_jax.agents.parts import Follower as Follower
    from npg_jax.agents.parts import Leader as Leader
    from npg_jax.agents.parts import Offer as Offer
    from npg_jax.agents.parts import Params as Params
    from npg_jax.agents.parts import View as View
    from npg_jax.api.analysis import exponents as exponents
    from npg_jax.api.analysis import plot as plot
    from npg_jax.api.analysis import rank as rank
    from npg_jax.api.analysis import table as table
    from npg_jax.api.analysis import write_report as write_report
    from npg_jax.api.conformance import check as check
    from npg_jax.api.doctor import doctor as doctor
    from npg_jax.api.fitting import fit as fit
    from npg_jax.api.sweeps import dry_run as dry_run
    from npg_jax.api.sweeps import simulate as simulate
    from npg_jax.api.traces import trace as trace
    from npg_jax.config.markets import equilibrium as equilibrium
    from npg_jax.config.single_game import make_game as make_game
    from npg_jax.engine.measuring import Metric as Metric
    from npg_jax.engine.metrics import Round as Round
    from npg_jax.engine.round import init_state as init_state
    from npg_jax.engine.round import play_round as play_round
    from npg_jax.errors import InputError as InputError
    from npg_jax.market.curves import Demand as Demand
    from npg_jax.market.demand import Curve as Curve
    from npg_jax.market.market import Trade as Trade
    from npg_jax.market.moving import DriftView as DriftView
    from npg_jax.market.variation import Drift as Drift
    from npg_jax.numerics.draws import Draws as Draws
    from npg_jax.rl.agent import Agent as Agent
    from npg_jax.rl.building import make_env as make_env
    from npg_jax.store.results import load_results as load_results

__version__ = "0.3.0"
_EXPORTS = {
    "agents.estimators": ("Estimate", "Fit", "Row"),
    "agents.parts": (
        *("Belief", "Estimator", "Follower", "Leader"),
        *("EstimatorParams", "Evidence", "Offer", "Params", "View"),
    ),
    "api.analysis": ("exponents", "plot", "rank", "table", "write_report"),
    "api.conformance": ("check",),
    "api.doctor": ("doctor",),
    "api.fitting": ("fit",),
    "api.sweeps": ("dry_run", "simulate"),
    "api.traces": ("trace",),
    "config.markets": ("equilibrium",),
    "config.single_game": ("make_game",),
    "engine.measuring": ("Metric",),
    "engine.metrics": ("Round",),
    "engine.round": ("init_state", "play_round"),
    "errors": ("InputError",),
    "market.curves": ("Demand",),
    "market.demand": ("Curve",),
    "market.market": ("Trade",),
    "market.moving": ("DriftView",),
    "market.variation": ("Drift",),
    "numerics.draws": ("Draws",),
    "rl.agent": ("Agent",),
    "rl.building": ("make_env",),
    "store.results": ("load_results",),
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

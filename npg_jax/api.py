"""The Python interface."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import xarray as xr

from npg_jax.config.loading import load
from npg_jax.config.planning import plan
from npg_jax.config.sources import Source
from npg_jax.config.study import Study
from npg_jax.engine.devices import Devices
from npg_jax.engine.game import Game, one_game
from npg_jax.errors import InputError
from npg_jax.run.assembly import Assembly
from npg_jax.run.checkpoints import Checkpoints
from npg_jax.run.jobs import jobs
from npg_jax.run.layout import Capacity
from npg_jax.run.ledger import Ledger
from npg_jax.run.resources import check_memory
from npg_jax.run.worker import Worker
from npg_jax.store.results import failed, warnings_of


def simulate(config: Source | None = None, *, device: str = "auto", **keys: Any) -> xr.Dataset:
    """Run a sweep and return its results. No file is written.

    `config` is a path, a preset's name or a mapping. Keyword arguments set its keys, so they can
    also be the whole config. `device` is `auto`, `cpu` or `gpu`.
    """
    loaded = load({} if config is None else config, keys=keys)
    devices = Devices.find(device)  # Before a user's file can start JAX with one core.
    with jax.default_device(devices.mesh.devices.flat[0]):
        return play_study(plan(loaded), devices)


def play_study(study: Study, devices: Devices) -> xr.Dataset:
    capacity = Capacity(len(devices), devices.kind)
    check_memory(study, capacity)
    for warning in study.warnings:
        warnings.warn(warning, stacklevel=3)
    assembly, checkpoints = Assembly(study), Checkpoints()
    ledger = Ledger(study, jobs(study, assembly.missing, capacity), assembly, checkpoints)
    ledger.work_through(Worker(study, devices, checkpoints, lambda job, done: None))
    results = assembly.dataset(device=str(devices))
    if failed(results).all():
        raise InputError(str(results["failure"].values.flat[0]))
    for warning in warnings_of(results)[len(study.warnings) :]:
        warnings.warn(warning, stacklevel=3)
    return results


def make_game(
    policy: str | Mapping[str, Any] = "lnpg",
    *,
    seed: int = 0,
    extra_metrics: Mapping[str, Any] | None = None,
    **scenario: Any,
) -> Game:
    """A game for `init_state` and `play_round`, in JAX's current precision.

    `policy` is an entry of a config's `policies`, and the other keywords are a scenario's keys.
    """
    config = {"seed": seed, "trials": 2, "horizon": 1, "extra_metrics": extra_metrics or {}}
    config |= {"policies": [policy], "scenarios": [{"name": "game", **scenario}]}
    study = plan(load(config))
    for warning in study.warnings:
        warnings.warn(warning, stacklevel=2)
    (cell,) = study.cells
    return jax.tree.map(jnp.asarray, one_game(cell.rules, cell.setting, int(seed)))

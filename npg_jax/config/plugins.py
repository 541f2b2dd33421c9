"""Users' own leaders and beliefs: finding them, and knowing when they have changed."""

import hashlib
import importlib
import keyword
import numbers
import sys
import traceback
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import jax

from npg_jax.agents.guards import guarded
from npg_jax.agents.parts import Belief, Leader
from npg_jax.config.schema import SCENARIO_OPTIONS, PolicyEntry
from npg_jax.engine.game import Game, Rules, stack_games
from npg_jax.engine.round import init_state, play_round
from npg_jax.errors import suggest
from npg_jax.names import INTERVAL, METRICS, STATISTICS
from npg_jax.options import Option

ROLES: dict[str, type[Leader] | type[Belief]] = {"leader": Leader, "belief": Belief}
_RESERVED = {
    *SCENARIO_OPTIONS,
    *PolicyEntry.model_fields,
    *(METRICS + INTERVAL + STATISTICS),
    *("scenario", "policy", "statistic", "round", "trial", "group", "metric", "rank"),
    *("grid_step", "history", "market", "ridge", "follower"),
}


def load(role: str, reference: Any, folder: Path, label: str) -> tuple[Any, str]:
    """The part that `file.py:name`, `module:name` or an object gives, and its source's digest."""
    kind, digest, found = ROLES[role], "", reference
    if isinstance(reference, str):
        found, digest = _import(reference, folder)
    if isinstance(found, tuple | list) and len(found) == 2:
        found = kind(*found)
    if not (isinstance(found, kind) and callable(found.init) and callable(found.step)):
        made = f"npg_jax.{kind.__name__}(init, step)"
        raise ValueError(f"must name a {made}, not a {type(found).__name__}.")
    if not isinstance(found.options, Mapping):
        raise ValueError("its options must be a dict of names and defaults.")
    options = {name: _option(name, default) for name, default in found.options.items()}
    return guarded(replace(found, options=options), label), digest


def _option(name: str, default: Any) -> Option:
    """A float is traced. An int is static, so that it can be the length of an array."""
    is_word = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    if not is_word or name in _RESERVED:
        raise ValueError(f"an option cannot be called {name!r}. Rename it.")
    if isinstance(default, bool) or not isinstance(default, numbers.Real):
        raise ValueError(f"the default of option {name!r} must be a number, not {default!r}.")
    if isinstance(default, numbers.Integral):
        return Option(int(default), low=-1e9, high=1e9, whole=True, static=True)
    return Option(float(default))


def _import(reference: str, folder: Path) -> tuple[Any, str]:
    place, _, attribute = reference.rpartition(":")
    if not place or not attribute:
        raise ValueError(f"write file.py:name or package.module:name, not {reference!r}.")
    beside = folder / (place if place.endswith(".py") else f"{place.replace('.', '/')}.py")
    if place.endswith(".py") and not beside.is_file():
        raise ValueError(f"there is no file {beside}. The path starts at the config's folder.")
    search = [str(path.resolve()) for path in (beside.parent, folder, Path())]
    sys.path.extend(search)
    # Bytecode is trusted by size and whole seconds, so a quick edit could be missed.
    writes_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        module = _run_file(beside) if beside.is_file() else importlib.import_module(place)
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if place in f.filename]
        where = f"{place}, line {lines[-1]}" if lines else place
        raise ValueError(f"{where} failed to load: {type(error).__name__}: {error}") from None
    finally:
        sys.dont_write_bytecode = writes_bytecode
        del sys.path[-len(search) :]
    if not hasattr(module, attribute):
        public = [name for name in vars(module) if not name.startswith("_")]
        raise ValueError(f"{place} defines no {attribute!r}. {suggest(attribute, public)}")
    file = getattr(module, "__file__", None)
    source = Path(file).read_bytes() if file else b""
    return getattr(module, attribute), hashlib.sha256(source + attribute.encode()).hexdigest()


def _run_file(path: Path) -> ModuleType:
    """Run the file as it is now, whatever this process has imported before."""
    module = ModuleType(f"_npg_user_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def fingerprint(rules: Rules, settings: Mapping[str, Any]) -> str:
    """A digest of the traced round, which also sees edits to whatever the user's file imports.

    Tracing is where wrong shapes and types show, so they are refused before any simulation.
    """

    def first_round(game: Game, trial: jax.Array, t: jax.Array) -> Any:
        return play_round(game, init_state(game, trial), t)

    with jax.enable_x64(False):
        game = jax.tree.map(lambda values: values[0], stack_games(rules, [settings], seed=0))
        return hashlib.sha256(jax.jit(first_round).lower(game, 0, 1).as_text().encode()).hexdigest()

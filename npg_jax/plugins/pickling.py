"""Turning a planned study into bytes, so that a worker elsewhere can play it.

The bytes hold the user's code and feature tables themselves, because the worker may have neither
the files nor the notebook that they came from. Libraries, and this package's own parts, go by name.
Only a sweep on Dask imports this module.
"""

import importlib
import io
import pickle
import sys
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING

import cloudpickle
import jax

from npg_jax.errors import InputError
from npg_jax.numerics.jax_internals import pytree_registration
from npg_jax.plugins.fingerprints import is_users

if TYPE_CHECKING:
    from npg_jax.config.study import Study


def dumps(study: "Study") -> bytes:
    """Return a study as bytes, or raise an `InputError` if the user's code cannot be pickled."""
    traces = study.contents.traces
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [x for name, x in list(sys.modules.items()) if _is_own(name, x, registered)]
    pickler = _Pickler(content := io.BytesIO())
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        pickler.dump((replace(study), traces))  # The copy leaves out what the study has cached.
        # A pickled class loses its registration with JAX, which the class of a state may have.
        nodes = filter(jax.tree_util.is_tree_node, pickler.own_classes)
        pickler.dump([(kind, pytree_registration(kind)) for kind in nodes])
    except Exception as error:
        raise InputError(
            f"Your code cannot be sent to Dask's workers: {error}. Make such an object inside the "
            "function that uses it, or install your code as a package on every worker."
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return content.getvalue()


def loads(content: bytes) -> tuple["Study", dict[str, str]]:
    """Read back what `dumps` gave. This runs any code that the bytes hold.

    Returns:
        The study, and the digests of the user's code as the sender traced it (`Contents.traces`).
    """
    unpickler = pickle.Unpickler(io.BytesIO(content))
    with jax.enable_x64(True):  # Otherwise a user's float64 arrays would be rounded.
        (study, traces), rules = unpickler.load(), unpickler.load()
    for kind, register in rules:
        if not jax.tree_util.is_tree_node(kind):
            register(kind)
    return study, traces


def _is_own(name: str, module: object, registered: set[str]) -> bool:
    """Tell whether a module is the user's, and would so far be pickled by its name."""
    is_plain = type(module) is ModuleType and vars(module).get("__name__") == name
    return is_plain and name not in registered and "__file__" in vars(module) and is_users(module)


class _Pickler(cloudpickle.Pickler):
    """Pickles the package's constants by name, and notes which of the user's classes it meets.

    The engine knows a built-in policy, curve or metric by its identity, which a copy would lose.
    """

    def __init__(self, file: io.BytesIO):
        super().__init__(file)
        self.own_classes: list[type] = []
        self._names = {
            id(value): (module, name, key)
            for module in list(sys.modules)
            if module.startswith("npg_jax.")
            for name, constant in vars(sys.modules[module]).items()
            if name.isupper()
            for key, value in (constant if isinstance(constant, dict) else {None: constant}).items()
            if type(value).__module__.startswith("npg_jax.")
        }

    def reducer_override(self, thing: object) -> object:
        if id(thing) in self._names:
            return _constant, self._names[id(thing)]
        if isinstance(thing, type) and is_users(thing):
            self.own_classes.append(thing)
        return super().reducer_override(thing)


def _constant(module: str, name: str, key: str | None) -> object:
    """Return a constant of this package, or one entry of a table such as `POLICIES`."""
    constant = getattr(importlib.import_module(module), name)
    return constant if key is None else constant[key]

"""The libraries of reinforcement learning that some experiments use, which are installed apart."""

import importlib
from typing import Any

from npg_jax.errors import InputError


def imported(name: str) -> Any:
    """Return a module of the extra `trainers`, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        raise InputError(f"This needs {name}. Run `pip install '.[trainers]'`.") from None

"""A vectorised JAX Monte Carlo engine for the Newsvendor Pricing Game.

A config names scenarios and policies, and `config/` resolves it into cells. `engine/` compiles the
round, in which the parts of `agents/` trade in a `market/`. `run/` plays the cells and reduces the
trials to statistics, `store/` saves those, and `report/` draws them.

`__init__.pyi` lists the public names. Each is imported on first use, so that importing the package
is quick and starts no JAX backend.
"""

import lazy_loader

from npg_jax.engine import machine  # noqa: F401  (It must be loaded before a process can fork.)

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

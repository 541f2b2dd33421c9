"""From a source to a config whose keys and sizes are checked. Imports no JAX."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from npg_jax.config import grid, overrides, sources, values
from npg_jax.config.document import Document
from npg_jax.config.schema import MAX_CELLS, Config, validate
from npg_jax.market.scenario import KEYS


class Loaded(NamedTuple):
    document: Document
    config: Config
    folder: Path
    """Where the config's own paths start."""


def load(
    source: sources.Source, assignments: Sequence[str] = (), keys: Mapping[str, Any] | None = None
) -> Loaded:
    """Read a config, changed by `KEY=VALUE` texts and by Python values."""
    document, folder = sources.read(source)
    for assignment in assignments:
        overrides.apply_text(document, assignment)
    for key, value in (keys or {}).items():
        overrides.apply(document, key, sources.copied(value), "argument")
    config = validate(document)
    for index, entry in enumerate(config.scenarios):
        given = entry.model_extra or {}
        for key in filter(KEYS.__contains__, given):
            with document.blame("scenarios", index, key):
                given[key] = values.check(KEYS[key], given[key])
    cells = len(config.scenarios) * len(config.policies) * grid.size(document, config.grid)
    if cells > MAX_CELLS:
        problem = f"the sweep has {cells:,} cells, past the limit of {MAX_CELLS:,}. Use fewer."
        raise document.error(("grid" if config.grid else "scenarios",), problem)
    return Loaded(document, config, folder)

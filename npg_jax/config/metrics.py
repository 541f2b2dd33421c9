"""What a study records of each cell: the keys `metrics` and `extra_metrics`."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path

from npg_jax.agents.policies import Policy
from npg_jax.config import plugins
from npg_jax.config.document import Document
from npg_jax.config.plugins import Plugin
from npg_jax.config.schema import Config
from npg_jax.engine.metrics import BUILT_IN, Metric
from npg_jax.errors import suggest
from npg_jax.market.curves import Demand
from npg_jax.market.truth import Form
from npg_jax.store.names import BELIEF_COLUMNS, DIMENSIONS, INTERVAL, OF_TRUE_THETA, PER_CELL

_TAKEN = {
    *BUILT_IN,
    *DIMENSIONS,
    *(prefix + column for prefix in ("", "leader_") for column in BELIEF_COLUMNS),
    *(f"{prefix}_{name}" for prefix in ("final", "grouped") for name in BUILT_IN),
    *PER_CELL,
    *("demand", "opening", "metric", "sigma_hat"),
    *("keys", "contents", "names", "file", "allow_pickle"),  # Of a checkpoint.
}


def load_extra(
    document: Document, config: Config, folder: Path, swept: Collection[str]
) -> dict[str, Plugin[Metric]]:
    extra = {}
    for name, reference in config.extra_metrics.items():
        with document.blame("extra_metrics", name):
            if name in _TAKEN or name in swept:
                raise ValueError("the results already use this name. Choose another.")
            if not re.fullmatch(r"\w[^/]*", name):
                raise ValueError("a metric's name starts with a letter or digit, and has no `/`.")
            extra[name] = plugins.load_metric(reference, folder, name)
    return extra


def wanted(
    document: Document, config: Config, extra: Mapping[str, Plugin[Metric]]
) -> dict[str, Metric]:
    """Those that the key `metrics` names, or all. The user's own are always among them."""
    for index, name in enumerate(config.metrics or ()):
        if name not in BUILT_IN and name not in extra:
            problem = f"there is no metric {name!r}. {suggest(name, [*BUILT_IN, *extra])}"
            raise document.error(("metrics", index), problem)
    names = BUILT_IN if config.metrics is None else config.metrics
    built_in = {name: metric for name, metric in BUILT_IN.items() if name in names}
    return built_in | {name: plugin.part for name, plugin in extra.items()}


def of_cell(policy: Policy, form: Form, metrics: Mapping[str, Metric]) -> dict[str, Metric]:
    """Those that have a meaning for this policy and kind of market."""
    lacking = [
        *(() if policy.unequal else INTERVAL),
        *(OF_TRUE_THETA if isinstance(form.demand, Demand) else ()),
    ]
    return {name: metric for name, metric in metrics.items() if name not in lacking}

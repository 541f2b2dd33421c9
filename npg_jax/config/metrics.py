"""What a study records of each cell: the built-in metrics and the key `extra_metrics`."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path

from npg_jax.agents.policies import Policy
from npg_jax.config import plugins
from npg_jax.config.document import Document
from npg_jax.config.plugins import Plugin
from npg_jax.config.schema import Config
from npg_jax.engine.metrics import BUILT_IN, Metric
from npg_jax.market.curves import Demand
from npg_jax.market.truth import Form
from npg_jax.names import BELIEF_COLUMNS, DIMENSIONS, INTERVAL, OF_TRUE_THETA

_TAKEN = {
    *BUILT_IN,
    *DIMENSIONS,
    *(prefix + column for prefix in ("", "leader_") for column in BELIEF_COLUMNS),
    *(f"{prefix}_{name}" for prefix in ("final", "grouped") for name in BUILT_IN),
    *("cell_key", "equilibrium_profit", "demand", "opening", "metric"),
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


def of_cell(policy: Policy, form: Form, extra: Mapping[str, Plugin[Metric]]) -> dict[str, Metric]:
    """The metrics that have a meaning for this policy and kind of market."""
    lacking = [
        *(() if policy.unequal else INTERVAL),
        *(OF_TRUE_THETA if isinstance(form.demand, Demand) else ()),
    ]
    built_in = {name: metric for name, metric in BUILT_IN.items() if name not in lacking}
    return built_in | {name: plugin.part for name, plugin in extra.items()}

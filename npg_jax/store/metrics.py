"""What results say about their metrics, so that a report needs none of the code that declared them.

The attribute `metrics` holds a `MetricRecord` for each metric, as JSON.
"""

import json
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import xarray as xr

from npg_jax.store.earlier_releases import METRIC_RECORDS


class MetricRecord(NamedTuple):
    """A metric's declaration without its code. `engine.measuring` explains the fields."""

    label: str
    higher_is_better: bool = False
    is_ratio: bool = False
    is_own: bool = False
    """Whether the metric is a user's own."""
    role: str = ""
    heading: str = ""
    note: str = ""


MetricRecords: TypeAlias = Mapping[str, MetricRecord]


def records_to_text(records: MetricRecords) -> str:
    """Return the value of the attribute `metrics`."""
    given = {name: {k: x for k, x in one._asdict().items() if x} for name, one in records.items()}
    return json.dumps(given, ensure_ascii=False)


def metrics_of(results: xr.Dataset) -> dict[str, MetricRecord]:
    """Return the recorded metrics: the built-in ones in their usual order, then the user's."""
    if "metrics" in results.attrs:
        fields = json.loads(results.attrs["metrics"])
    else:  # An earlier release stored the results, or they are one variable without attributes.
        own = json.loads(results.attrs.get("contents", "{}")).get("extra_metrics", {})
        fields = {name: x for name, x in METRIC_RECORDS.items() if name not in own}
        fields |= {name: {"label": name, "is_own": True} for name in own}
    return {name: MetricRecord(**x) for name, x in fields.items() if name in results.data_vars}


def with_role(metrics: MetricRecords, *roles: str) -> list[str]:
    """Return the names of the metrics that have any of these roles."""
    return [name for name, metric in metrics.items() if metric.role in roles]


def player_regrets(metrics: MetricRecords) -> list[str]:
    """Return the names of the regrets that figures show, which are all but the side regrets."""
    return with_role(metrics, "main regret", "regret")


def regrets_of(results: xr.Dataset) -> list[str]:
    """Return the names of all the regrets that were recorded."""
    return with_role(metrics_of(results), "main regret", "regret", "side regret")


def rankable(results: xr.Dataset) -> list[str]:
    """Return the recorded regrets, and any other metric whose groups of trials are stored."""
    regrets = regrets_of(results)
    return [name for name in metrics_of(results) if name in regrets or f"grouped_{name}" in results]


def built_in_rankable(results: xr.Dataset) -> list[str]:
    """Return the metrics of `rankable` that are not a user's own."""
    metrics = metrics_of(results)
    return [name for name in rankable(results) if not metrics[name].is_own]

"""Features: the quantities besides the price that demand depends on, as a scenario declares them.

`market.py` draws their values in each round. This module describes their distributions, for the
checks and the equilibria that are worked out before play. It imports no JAX.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from npg_jax.numerics.arrays import Real

MOST_FEATURES = 16
MOST_ROWS = 100_000


@dataclass(frozen=True)
class TableColumn:
    """The column of a user's table that a feature is drawn from, compared by its contents."""

    digest: str
    table: int = 0
    """The place of the scenario's first feature from the same file, whose row this one shares."""
    values: np.ndarray = field(compare=False, repr=False, default_factory=lambda: np.zeros(1))


@dataclass(frozen=True)
class Feature:
    """One entry of a scenario's `features`. Each `kind` uses only some of the fields."""

    name: str
    kind: str
    effect: float
    mean: float = 0.0
    sd: float = 1.0
    share: float = 0.5
    period: float = 1.0
    column: TableColumn | None = None

    @property
    def centre(self) -> float:
        """What the players subtract from the feature, before they divide it by `unit`."""
        if self.column:
            return float(self.column.values.mean())
        return self.mean if self.kind == "normal" else 0.0

    @property
    def unit(self) -> float:
        """What the players divide the feature by, so that its units do not matter."""
        has_units = self.kind in ("normal", "table")
        return (self.spread or 1.0) if has_units else 1.0

    @property
    def average(self) -> float:
        """The feature's mean."""
        return self.share if self.kind == "bernoulli" else self.centre

    @property
    def spread(self) -> float:
        """The feature's standard deviation."""
        if self.column:
            return float(self.column.values.std()) if np.ptp(self.column.values) else 0.0
        others = {"bernoulli": math.sqrt(self.share * (1 - self.share)), "sine": math.sqrt(0.5)}
        return others.get(self.kind, self.sd)

    @property
    def structure(self) -> "FeatureStructure":
        """The part of the feature that decides the compiled code."""
        return FeatureStructure(self.name, self.kind, self.column)

    @property
    def values(self) -> "FeatureValues":
        """The part of the feature that is traced, so that a new value compiles nothing."""
        turn = 2**32 / self.period % 2**32
        chance = self.share if self.kind == "bernoulli" else float(self.sd > 0)
        return FeatureValues(
            self.effect * self.unit, self.centre, self.unit, chance, int(turn), turn % 1
        )


class FeatureStructure(NamedTuple):
    """The part of a feature that decides the compiled code."""

    name: str
    kind: str
    column: TableColumn | None


class FeatureValues(NamedTuple):
    """The part of a feature that is traced."""

    effect: Real
    """What one `unit` of the feature adds to θ0."""
    centre: Real
    unit: Real
    chance: Real
    """A Bernoulli feature's chance of a 1. A normal feature has 1 here, or 0 if it is constant."""
    turn: Real
    """The share of a sine's period that a round takes, in whole 2⁻³²s, which wrap round exactly."""
    turn_rest: Real
    """The fraction of a 2⁻³² that `turn` leaves out."""


def level_shifts(features: tuple[Feature, ...], count: int = 4096) -> np.ndarray:
    """Return a fixed sample of what the features add to θ0, with evenly spread quantiles."""
    from scipy.special import ndtri

    random, total = np.random.default_rng(0), np.zeros(count)
    uniforms = [(random.permutation(count) + 0.5) / count for _ in features]
    rounds = random.integers(1, 10**8, count)
    for feature, uniform in zip(features, uniforms, strict=True):
        if column := feature.column:
            values = column.values[(uniforms[column.table] * len(column.values)).astype(int)]
        elif feature.kind == "normal":
            values = feature.mean + feature.sd * ndtri(uniform)
        elif feature.kind == "bernoulli":
            values = uniform < feature.share
        else:
            values = np.sin(2 * np.pi * (rounds / feature.period % 1))
        total += feature.effect * values
    return total


def level_range(features: tuple[Feature, ...]) -> tuple[float, float]:
    """Return what the features add to θ0 on average, and what they add at the most.

    The most is taken to be four standard deviations above the mean, if they can add more than that.
    """
    mean = sum(feature.effect * feature.average for feature in features)
    tables: dict[int, np.ndarray] = {}
    variance, most = 0.0, 0.0
    for feature in features:
        if column := feature.column:
            tables[column.table] = tables.get(column.table, 0) + feature.effect * column.values
            continue
        variance += (feature.effect * feature.spread) ** 2
        if feature.kind == "normal":
            most += math.inf if feature.effect * feature.sd else feature.effect * feature.mean
        else:
            most += abs(feature.effect) if feature.kind == "sine" else max(feature.effect, 0)
    variance += sum(shifts.var() for shifts in tables.values())
    most += sum(shifts.max() for shifts in tables.values())
    return mean, min(mean + 4 * math.sqrt(variance), most)

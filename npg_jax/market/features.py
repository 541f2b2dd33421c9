"""What demand depends on besides the price, as a scenario declares it. Imports no JAX."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

MOST_FEATURES = 16
MOST_ROWS = 100_000


@dataclass(frozen=True)
class Column:
    """A table's column. Two are equal if their contents are."""

    digest: str
    table: int = 0
    """The place of the scenario's first feature from the same file, whose row this one shares."""
    values: np.ndarray = field(compare=False, repr=False, default_factory=lambda: np.zeros(1))


@dataclass(frozen=True)
class Feature:
    name: str
    kind: str
    effect: float
    mean: float = 0.0
    sd: float = 1.0
    share: float = 0.5
    period: float = 1.0
    column: Column | None = None

    @property
    def centre(self) -> float:
        """The players use a feature less this and over `unit`, so that units do not matter."""
        if self.column:
            return float(self.column.values.mean())
        return self.mean if self.kind == "normal" else 0.0

    @property
    def unit(self) -> float:
        has_units = self.kind in ("normal", "table")
        return (self.spread or 1.0) if has_units else 1.0

    @property
    def average(self) -> float:
        return self.share if self.kind == "bernoulli" else self.centre

    @property
    def spread(self) -> float:
        """Its standard deviation."""
        if self.column:
            return float(self.column.values.std()) if np.ptp(self.column.values) else 0.0
        others = {"bernoulli": math.sqrt(self.share * (1 - self.share)), "sine": math.sqrt(0.5)}
        return others.get(self.kind, self.sd)

    @property
    def source(self) -> "Source":
        return Source(self.name, self.kind, self.column)

    @property
    def numbers(self) -> "Numbers":
        turn = 2**32 / self.period % 2**32
        chance = self.share if self.kind == "bernoulli" else float(self.sd > 0)
        return Numbers(self.effect * self.unit, self.centre, self.unit, chance, int(turn), turn % 1)


class Source(NamedTuple):
    """What decides a feature's compiled code."""

    name: str
    kind: str
    column: Column | None


class Numbers(NamedTuple):
    """The rest of it."""

    effect: Any
    """Of one `unit`."""
    centre: Any
    unit: Any
    chance: Any
    """Of a 1. For a normal feature it is 0 if that does not vary."""
    turn: Any
    """A round's share of the period, in whole 2⁻³²s, which wrap round exactly."""
    turn_rest: Any


def level_shifts(features: tuple[Feature, ...], count: int = 4096) -> np.ndarray:
    """A fixed sample of what the features add to θ0, with each one's values evenly spread."""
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
    """What they add on average, and at four standard deviations or their most, if that is less."""
    mean = sum(feature.effect * feature.average for feature in features)
    tables: dict[int, Any] = {}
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

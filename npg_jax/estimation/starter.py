"""A first config for fitted markets, with settings that suit their units.

This is the last step of `npg fit --write-config`, and its result is the input of `npg sweep`.
"""

import hashlib
import json
import math
import re
import shlex
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from npg_jax.config.values import MAX_NAME
from npg_jax.errors import InputError
from npg_jax.estimation.regression import DemandFit, Regressor
from npg_jax.estimation.sales import TableOptions
from npg_jax.market.curves import FAMILIES
from npg_jax.market.features import MOST_FEATURES, MOST_ROWS
from npg_jax.tables.columns import TableSource
from npg_jax.tables.numbers import are_sentinels

_SPANS_TO_PRICE_MAX = 5
"""How many times as far above the cost `price_max` is as the choke price is.

Under exponential demand it is this many markups above the cost. With a higher `price_max`, noise
ends the opening too early.
"""
_OPTIMISM = 0.1
"""Optimism raises the estimated choke price, or markup, by this share, times √(ln t / t)."""
_NOISY = 0.3
"""The ratio of σ to demand at cost above which the default opening fails in some trials."""
_FAR_FROM_ZERO = 100
"""A control that lies this many times its range from zero is measured from its lowest value.

Otherwise θ0 and the control's effect would be large numbers that nearly cancel.
"""
_LARGEST_FEATURE = 1e12
_FLAGS = {"controls": "control", "instruments": "instrument", "categories": "category"}
"""The flags of `npg fit` that are not named as their fields of `TableOptions` are."""


class Source(NamedTuple):
    """The table that markets were fitted to, and how, so that a reader can fit them again."""

    table: TableSource
    options: TableOptions
    demand: str
    robust: bool
    noise: str

    def comments(self, config: Path, costs: Mapping[str, float]) -> str:
        """Return two lines of YAML, with the command that writes the config and the checksum."""
        if isinstance(self.table, pd.DataFrame):
            name, content = (
                "TABLE.csv",
                self.table.to_csv(index=False, lineterminator="\n").encode(),
            )
            data = "a DataFrame, as CSV without its index"
        else:
            data = name = Path(self.table).name
            content = Path(self.table).read_bytes() if Path(self.table).is_file() else None
        flags = self.options._asdict() | {
            "where": [f"{column}={value}" for column, value in self.options.where.items()],
            **{"demand": self.demand, "robust": self.robust, **costs},
            "noise": None if self.noise == "normal" else self.noise,
            "write_config": config.name,
        }
        words = ["npg", "fit", name]
        for key, value in flags.items():
            flag = "--" + _FLAGS.get(key, key).replace("_", "-")
            for item in filter(None, value if isinstance(value, list | tuple) else [value]):
                words += [flag] if item is True else [flag, str(item)]
        checksum = (
            f"SHA-256 {hashlib.sha256(content).hexdigest()}" if content else "read from a pipe"
        )
        lines = (f"# Command: {shlex.join(words)}", f"# Data: {data}, {checksum}")
        return "".join(
            "".join(x if x.isprintable() else " " for x in line) + "\n" for line in lines
        )


def are_alike(one: bytes, other: bytes) -> bool:
    """Tell whether two written files are the same, apart from the comments of a `Source`."""
    return len({re.sub(rb"\A# Command: .*\n# Data: .*\n", b"", x) for x in (one, other)}) == 1


def files(
    fits: Mapping[str, DemandFit], path: Path, source: Source, costs: Mapping[str, float]
) -> dict[Path, str]:
    """Return the text of a config, and of any tables that it names, by their paths.

    Args:
        fits: The fitted markets, by name. Each becomes a scenario.
        path: Where the config will be written.
        source: The data and the options of the fit.
        costs: The scenario keys `cost`, `salvage`, `carryover` and `holding`.
    """
    note, cost = "", costs["cost"]
    if any(len(fit.effects) > MOST_FEATURES for fit in fits.values()):
        note = "# A feature named after a column of categories holds each row's fitted effect.\n"
    fits = {name: _with_few_features(fit) for name, fit in fits.items()}
    tables: dict[Path, str] = {}
    names: set[str] = set()
    scenarios = ""
    for index, (name, fit) in enumerate(fits.items(), 1):
        name = _new_name(name, names)
        suffix = f"-{index}" if len(fits) > 1 else ""
        table = path.with_name(f"{path.stem}-features{suffix}.csv")
        residuals = path.with_name(f"{path.stem}-residuals{suffix}.csv")
        fit, notes = _as_written(fit)
        if fit.noise == "residuals":
            tables[residuals] = _table({"residual": _sample(fit.residuals) / fit.sigma})
        features, content = _features(fit, table.name)
        if content:
            tables[table] = content
        scenarios += _scenario(name, fit, costs, residuals.name) + notes + features
    lowest = min(_price_span(fit, cost) for fit in fits.values())
    is_noisy = any(
        fit.demand == "linear" and fit.sigma > _NOISY * (fit.level - fit.theta1 * cost)
        for fit in fits.values()
    )
    ridge = f", ridge: {max(1e-6 * lowest**2, 1e-12):.1g}" if lowest < 0.5 else ""
    careful = ", opening: careful" if is_noisy else ""
    config = f"""\
{source.comments(path, costs)}\
# Fitted by {next(iter(fits.values())).method}.
# price_max and kappa are chosen to suit the data's units.
{note}seed: 0
trials: 5000
horizon: 1000
grid_points: 50001
save_trials: true
policies: [{{name: lnpg{ridge}{careful}}}, {{name: cvp{careful}}}]
scenarios:
{scenarios}"""
    return tables | {path: config}


def _with_few_features(fit: DemandFit) -> DemandFit:
    """If there are too many terms, turn each column of categories into one with the same demand.

    The new term's value in each row is the effect of that row's category, and its own effect is 1.
    """
    if len(fit.effects) <= MOST_FEATURES:
        return fit
    effects = [entry for entry in fit.effects if entry[0].category is None]
    shifts: dict[str, np.ndarray] = {}
    for term, effect, _ in fit.effects:
        if term.category is not None:
            shifts[term.column] = shifts.get(term.column, 0.0) + effect * term.values
    effects += [(Regressor(name, None, shift), 1.0, math.nan) for name, shift in shifts.items()]
    return fit._replace(effects=effects)


def _as_written(fit: DemandFit) -> tuple[DemandFit, str]:
    """Return the same market in terms that a config holds exactly, and comments on any change.

    A term may be measured from another origin, which θ0 makes up for, and in a larger unit.
    """
    effects, notes = [], ""
    if fit.dispersion and fit.effects:
        notes = "    # Counts cannot have features, so the controls are held at their means.\n"
        fit = fit._replace(effects=[])
    for term, effect, error in fit.effects:
        values = _sample(term.values)
        low, span = float(values.min()), float(np.ptp(values))
        unit = 1000.0 ** math.ceil(math.log(max(2 * span / _LARGEST_FEATURE, 1), 1000))
        is_far = abs(low) > min(_FAR_FROM_ZERO * span, _LARGEST_FEATURE / 2)
        is_coin = len(fit.effects) == 1 and np.isin((values - low).round(12), (0, 1)).all()
        origin = low if is_far or is_coin else 0.0
        if are_sentinels((values - origin) / unit).any():  # It would read back as missing.
            origin = low - span
        values = (values - origin) / unit
        effects.append(
            (term._replace(values=values.round() if is_coin else values), effect * unit, error)
        )
        if origin or unit > 1:
            scale = f", in units of {unit:g}" if unit > 1 else ""
            notes += f"    # {_printable(term.name)} is measured from {origin!r}{scale}.\n"
    theta0 = fit.level - float(sum(effect * term.values.mean() for term, effect, _ in effects))
    return fit._replace(theta0=theta0, effects=effects), notes


def _sample(values: np.ndarray) -> np.ndarray:
    """Return as many of a column's values as a config may have. All columns keep the same rows."""
    if len(values) <= MOST_ROWS:
        return values
    return values[np.random.default_rng(0).permutation(len(values))[:MOST_ROWS]]


def _printable(name: str) -> str:
    return "".join(filter(str.isprintable, name)).strip()[:MAX_NAME]


def _new_name(wanted: str, taken: set[str]) -> str:
    """Return a name that a config accepts and that is not among `taken`, and add it to them."""
    name = stem = _printable(wanted) or "fitted"
    number = len(taken)
    while name in taken:
        number += 1
        name = f"{stem[: MAX_NAME - 5].strip()} {number}"
    taken.add(name)
    return name


def _price_span(fit: DemandFit, cost: float) -> float:
    """Return the scale of the margins that a fitted market allows above the cost."""
    family = FAMILIES[fit.demand]
    return float(
        family.price_span(family.curve(fit.level, fit.theta1, fit.sigma).choke_price, cost)
    )


def _scenario(name: str, fit: DemandFit, costs: Mapping[str, float], residuals: str) -> str:
    """Return a fitted market's lines of YAML, apart from its features. `residuals` is a file."""
    cost = costs["cost"]
    price_span = _price_span(fit, cost)
    price_max = cost + _SPANS_TO_PRICE_MAX * price_span
    kappa = _OPTIMISM * fit.theta1
    if fit.demand == "linear":
        intercepts = fit.theta0 + sum(x * term.values for term, x, _ in fit.effects)
        price_max = max(price_max, 1.1 * (np.max(intercepts) / fit.theta1))
        # The confidence set is a ball in θ, so its effect on the choke price depends on the units.
        kappa *= price_span / math.hypot(math.sqrt(1 + len(fit.effects)), fit.level / fit.theta1)
    written = {key: x for key, x in costs.items() if x or (cost and key == "salvage")}
    terms = "".join(f"    {key}: {x!r}\n" for key, x in written.items())
    file = json.dumps(residuals, ensure_ascii=False)
    noise = {
        "residuals": f"{{kind: table, file: {file}, column: residual}}",
        "poisson": "poisson",
        "negative_binomial": f"{{kind: negative_binomial, dispersion: {fit.dispersion!r}}}",
    }
    spread = "" if fit.dispersion else f"    sigma: {fit.sigma!r}\n"
    spread += f"    noise: {noise[fit.noise]}\n" if fit.noise in noise else ""
    return f"""\
  - name: {json.dumps(name, ensure_ascii=False)}
    demand: {fit.demand}
    theta0: {fit.theta0!r}
    theta1: {fit.theta1!r}
{spread}    kappa: {kappa:.2g}
    price_max: {price_max:.{6 if cost else 2}g}
{terms}"""


def _features(fit: DemandFit, table: str) -> tuple[str, str]:
    """Return the YAML of a fit's features, and a CSV table that keeps their joint distribution."""
    if not fit.effects:
        return "", ""
    if len(fit.effects) > MOST_FEATURES:
        raise InputError(
            f"No config was written: the controls make {len(fit.effects)} features, past the "
            f"limit of {MOST_FEATURES}. Use fewer controls."
        )
    is_coin = len(fit.effects) == 1 and np.isin(fit.effects[0][0].values, (0, 1)).all()
    lines = "    features:\n"
    columns = {}
    names: set[str] = set()
    for index, (term, effect, _) in enumerate(fit.effects, 1):
        name = json.dumps(_new_name(term.name.replace("/", "-"), names), ensure_ascii=False)
        kind = f"table, file: {json.dumps(table, ensure_ascii=False)}, column: x{index}"
        if is_coin:
            kind = f"bernoulli, share: {float(term.values.mean())!r}"
        else:
            columns[f"x{index}"] = term.values
        lines += f"      - {{name: {name}, kind: {kind}, effect: {effect!r}}}\n"
    return lines, _table(columns) if columns else ""


def _table(columns: Mapping[str, np.ndarray]) -> str:
    # These digits read back exactly, and an exponent leaves no doubt about the decimal mark.
    exact = partial(np.format_float_scientific, trim="0")
    return pd.DataFrame(columns).to_csv(index=False, lineterminator="\n", float_format=exact)

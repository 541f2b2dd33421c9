"""A first config for fitted markets, with settings that suit their units.

This is the last step of `npg fit --write-config`, and its result is the input of `npg sweep`.
"""

import json
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from npg_jax.config.values import MAX_NAME
from npg_jax.errors import InputError
from npg_jax.estimation.regression import DemandFit, Regressor
from npg_jax.market.curves import FAMILIES
from npg_jax.market.features import MOST_FEATURES, MOST_ROWS

_SPANS_TO_PRICE_MAX = 5
"""How many times as far above the cost `price_max` is as the choke price is.

With a higher `price_max`, noise ends the opening too early.
"""
_OPTIMISM = 0.1
"""The optimistic choke price exceeds its estimate by this share of it, times √(ln t / t)."""
_NOISY = 0.3
"""The ratio of σ to demand at cost above which the default opening fails in some trials."""


def files(
    fits: Mapping[str, DemandFit], path: Path, cost: float, salvage: float
) -> dict[Path, str]:
    """Return the text of a config, and of any tables of features beside it, by their paths.

    Args:
        fits: The fitted markets, by name. Each becomes a scenario.
        path: Where the config will be written.
        cost: The supplier's cost of a unit.
        salvage: The value of an unsold unit.
    """
    note = ""
    if any(len(fit.effects) > MOST_FEATURES for fit in fits.values()):
        note = "# A feature named after a column of categories holds each row's fitted effect.\n"
    fits = {name: _with_few_features(fit) for name, fit in fits.items()}
    tables: dict[Path, str] = {}
    names: set[str] = set()
    scenarios = ""
    for index, (name, fit) in enumerate(fits.items(), 1):
        name = _printable(name) or "fitted"
        if name in names:
            name = f"{name[:-5] if len(name) > 90 else name} {index}"
        names.add(name)
        suffix = f"-{index}" if len(fits) > 1 else ""
        table = path.with_name(f"{path.stem}-features{suffix}.csv")
        features, content = _features(fit, table.name)
        if content:
            tables[table] = content
        scenarios += _scenario(name, fit, cost, salvage) + features
    lowest = min(_price_span(fit, cost) for fit in fits.values())
    is_noisy = any(
        fit.demand == "linear" and fit.sigma > _NOISY * (fit.level - fit.theta1 * cost)
        for fit in fits.values()
    )
    ridge = f", ridge: {max(1e-6 * lowest**2, 1e-12):.1g}" if lowest < 0.5 else ""
    careful = ", opening: careful" if is_noisy else ""
    config = f"""\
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


def _printable(name: str) -> str:
    return "".join(filter(str.isprintable, name)).strip()[:MAX_NAME]


def _price_span(fit: DemandFit, cost: float) -> float:
    """Return the scale of the margins that a fitted market allows above the cost."""
    family = FAMILIES[fit.demand]
    return float(
        family.price_span(family.curve(fit.level, fit.theta1, fit.sigma).choke_price, cost)
    )


def _scenario(name: str, fit: DemandFit, cost: float, salvage: float) -> str:
    """Return a fitted market's lines of YAML, apart from its features."""
    price_span = _price_span(fit, cost)
    price_max = cost + _SPANS_TO_PRICE_MAX * price_span
    kappa = _OPTIMISM * fit.theta1
    if fit.demand == "linear":
        intercepts = fit.theta0 + sum(x * term.values for term, x, _ in fit.effects)
        price_max = max(price_max, 1.1 * (np.max(intercepts) / fit.theta1))
        # The confidence set is a ball in θ, so its effect on the choke price depends on the units.
        kappa *= price_span / math.hypot(math.sqrt(1 + len(fit.effects)), fit.level / fit.theta1)
    costs = f"    cost: {cost!r}\n    salvage: {salvage!r}\n" if cost else ""
    return f"""\
  - name: {json.dumps(name, ensure_ascii=False)}
    demand: {fit.demand}
    theta0: {fit.theta0!r}
    theta1: {fit.theta1!r}
    sigma: {fit.sigma!r}
    kappa: {kappa:.2g}
    price_max: {price_max:.{6 if cost else 2}g}
{costs}"""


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
    for index, (term, effect, _) in enumerate(fit.effects, 1):
        name = json.dumps(_printable(term.name).replace("/", "-"), ensure_ascii=False)
        kind = f"table, file: {json.dumps(table, ensure_ascii=False)}, column: x{index}"
        if is_coin:
            kind = f"bernoulli, share: {term.values.mean():.6g}"
        else:
            columns[f"x{index}"] = term.values[:: math.ceil(len(term.values) / MOST_ROWS)]
        lines += f"      - {{name: {name}, kind: {kind}, effect: {effect!r}}}\n"
    # An exponent leaves no doubt about the decimal mark.
    content = pd.DataFrame(columns).to_csv(index=False, lineterminator="\n", float_format="%.9e")
    return lines, content if columns else ""

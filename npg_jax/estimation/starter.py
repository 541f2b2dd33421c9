"""A config for fitted markets, with settings that suit their units."""

import io
import json
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from npg_jax.config.values import MAX_NAME
from npg_jax.errors import InputError
from npg_jax.estimation.regression import Fit, Term
from npg_jax.market.curves import FAMILIES
from npg_jax.market.features import MOST_FEATURES, MOST_ROWS

_HEADROOM = 5
"""`price_max` over the choke price, less any cost. With more, noise ends the opening too early."""
_OPTIMISM = 0.1
"""The optimistic choke price is this·√(ln t / t) of itself above the estimate."""
_NOISY = 0.3
"""The σ over demand at cost from which the plain ladder loses trials."""


def files(fits: Mapping[str, Fit], path: Path, cost: float, salvage: float) -> dict[Path, str]:
    """The config with a scenario for each fit, and any tables of features beside it."""
    is_merged = any(len(fit.effects) > MOST_FEATURES for fit in fits.values())
    note = "# A feature named after a column of categories holds each row's fitted effect.\n"
    fits = {name: _with_few_features(fit) for name, fit in fits.items()}
    written, scenarios, names = dict[Path, str](), [], dict[str, None]()
    for index, (name, fit) in enumerate(fits.items(), 1):
        name = _printable(name) or "fitted"
        name = f"{name[:-5] if len(name) > 90 else name} {index}" if name in names else name
        names[name] = None
        table = path.with_name(f"{path.stem}-features{f'-{index}' * (len(fits) > 1)}.csv")
        features, content = _features(fit, table.name)
        written |= {table: content} if content else {}
        scenarios.append(_scenario(name, fit, cost, salvage) + features)
    lowest = min(_headroom(fit, cost) for fit in fits.values())
    is_noisy = any(
        fit.demand == "linear" and fit.sigma > _NOISY * (fit.level - fit.theta1 * cost)
        for fit in fits.values()
    )
    lnpg = f", ridge: {max(1e-6 * lowest**2, 1e-12):.1g}" if lowest < 0.5 else ""
    careful = ", opening: careful" * is_noisy
    return written | {
        path: f"""\
# Fitted by {next(iter(fits.values())).method}.
# price_max and kappa are chosen to suit the data's units.
{note * is_merged}seed: 0
trials: 5000
horizon: 1000
grid_points: 50001
save_trials: true
policies: [{{name: lnpg{lnpg}{careful}}}, {{name: cvp{careful}}}]
scenarios:
{"".join(scenarios)}"""
    }


def _with_few_features(fit: Fit) -> Fit:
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
    effects += [(Term(name, None, shift), 1.0, math.nan) for name, shift in shifts.items()]
    return fit._replace(effects=effects)


def _printable(name: str) -> str:
    return "".join(filter(str.isprintable, name)).strip()[:MAX_NAME]


def _headroom(fit: Fit, cost: float) -> float:
    family = FAMILIES[fit.demand]
    return float(family.headroom(family.curve(fit.level, fit.theta1, fit.sigma).choke_price, cost))


def _scenario(name: str, fit: Fit, cost: float, salvage: float) -> str:
    headroom, is_linear = _headroom(fit, cost), fit.demand == "linear"
    top = np.max(fit.theta0 + sum(x * term.values for term, x, _ in fit.effects)) / fit.theta1
    price_max = max(cost + _HEADROOM * headroom, 1.1 * top * is_linear)
    # The ball is round in θ, so its effect on the choke price depends on the units of price.
    reach = math.hypot(math.sqrt(1 + len(fit.effects)), fit.level / fit.theta1)
    kappa = _OPTIMISM * fit.theta1 * (headroom / reach if is_linear else 1)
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


def _features(fit: Fit, table: str) -> tuple[str, str]:
    """The scenario's lines, and the table that keeps the controls' joint distribution."""
    if len(fit.effects) > MOST_FEATURES:
        raise InputError(
            f"No config was written: the controls make {len(fit.effects)} features, past the "
            f"limit of {MOST_FEATURES}. Use fewer controls."
        )
    is_coin = len(fit.effects) == 1 and np.isin(fit.effects[0][0].values, (0, 1)).all()
    lines, columns = [], {}
    for index, (term, effect, _) in enumerate(fit.effects, 1):
        name = json.dumps(_printable(term.name).replace("/", "-"), ensure_ascii=False)
        kind = f"table, file: {json.dumps(table, ensure_ascii=False)}, column: x{index}"
        if is_coin:
            kind = f"bernoulli, share: {term.values.mean():.6g}"
        else:
            columns[f"x{index}"] = term.values[:: -(-len(term.values) // MOST_ROWS)]
        lines.append(f"      - {{name: {name}, kind: {kind}, effect: {effect!r}}}\n")
    content = io.StringIO()
    if columns:  # The exponent leaves no doubt about the decimal mark.
        pd.DataFrame(columns).to_csv(content, index=False, lineterminator="\n", float_format="%.9e")
    return "    features:\n" * bool(lines) + "".join(lines), content.getvalue()

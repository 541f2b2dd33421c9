"""A scenario's key `noise`: checking how it is spelt, and making the noise that it stands for.

`checked` gives every spelling one form, which is a name or a mapping with a `kind`. A grid may then
change a parameter, and `NoiseLoader` makes the tables. The `kind` is a name too, unless it is a
user's own distribution from Python, which has none. This module also refuses the markets that
cannot have other noise than the paper's.
"""

import hashlib
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from npg_jax.config import values
from npg_jax.config.documents import ConfigValue, InvalidKeyError, blame
from npg_jax.config.values import ConfigKey
from npg_jax.errors import quote, suggest
from npg_jax.market.counts import HIGHEST_MEAN, Counts
from npg_jax.market.curves import Demand
from npg_jax.market.families import EXPONENTIAL, LINEAR
from npg_jax.market.features import MOST_ROWS
from npg_jax.market.noise import SCORES, Additive, Proportional, TabulatedShape
from npg_jax.market.options import Option
from npg_jax.market.scenario import COUNTS, KEYS, LoadedNoise, Scenario, kind_of
from npg_jax.numerics import normal
from npg_jax.store.names import FROM_PYTHON, point_label
from npg_jax.tables import samples

if TYPE_CHECKING:  # `npg equilibrium` uses this module, and must not wait for JAX.
    from npg_jax.agents.policies import Policy

FEWEST_RESIDUALS = 20
_HIGHEST_SHARE = 5  # A larger coefficient of variation is surely meant in units of demand.
SIGMA_BESIDE_COUNTS = "counts have none, since their spread follows from their mean. Remove it."
_SHAPE_KEYS: dict[str, Option] = {
    "proportional": Option(
        False, is_flag=True, meaning="Whether the noise grows in proportion to mean demand."
    )
}
KEYS_BY_NOISE_KIND: dict[str, dict[str, Option]] = {
    "normal": _SHAPE_KEYS,
    "table": {
        "file": values.file_key(f"A table of {FEWEST_RESIDUALS} to {MOST_ROWS:,} rows."),
        "column": values.name_key("The column that holds the residuals."),
        **_SHAPE_KEYS,
    },
    "poisson": {},
    "negative_binomial": {
        "dispersion": Option(
            low=1, high=1e6, static=True, meaning="The variance of demand over its mean."
        )
    },
}
"""The keys of each built-in kind. A SciPy distribution takes its parameters and `proportional`."""


def checked(given: object) -> ConfigValue:
    """Return a value of `noise` in its one form. It may lack a parameter that a grid will give."""
    keys = dict(given) if isinstance(given, Mapping) else {"kind": given}
    if (kind := keys.pop("kind", None)) is None:
        raise ValueError("needs a name, or a `kind` as in {kind: t, df: 5}.")
    if not isinstance(kind, str):
        kind, keys = _from_python(kind, keys)
    kind = kind.strip().casefold() if isinstance(kind, str) else kind
    declared = declared_keys(kind)
    if fixed := [key for key in ("loc", "scale") if key in keys]:
        problem = "has no effect, since the noise gets a mean of 0 and `sigma`. Remove it."
        raise InvalidKeyError((fixed[0],), problem)
    given_keys = {key: option for key, option in declared.items() if key in keys}
    if unknown := [key for key in keys if key not in declared]:
        hint = suggest(str(unknown[0]), declared) if declared else "It takes none."
        raise InvalidKeyError((unknown[0],), f"is no parameter of this noise. {hint}")
    found = values.check_mapping(keys, given_keys)
    if found.get("proportional") is False:  # That is the default, so the one form leaves it out.
        del found["proportional"]
    return {"kind": kind, **found} if found or not isinstance(kind, str) else kind


NOISE = ConfigKey(**vars(KEYS["noise"]), read=checked)


def declared_keys(kind: object) -> dict[str, Option]:
    """Return the keys that a kind of noise takes, beside `kind`."""
    if not isinstance(kind, str):
        return _SHAPE_KEYS
    if kind in KEYS_BY_NOISE_KIND:
        return KEYS_BY_NOISE_KIND[kind]
    from scipy import stats

    if isinstance(getattr(stats, kind, None), stats.rv_discrete):
        raise ValueError(f"{quote(kind)} is not continuous. For counts use {' or '.join(COUNTS)}.")
    names = [name for name, x in vars(stats).items() if isinstance(x, stats.rv_continuous)]
    if kind not in names:
        known = [*KEYS_BY_NOISE_KIND, *names]
        near = suggest(next((x for x in kind.split("_") if x in names), kind), known)
        raise ValueError(f"{quote(kind)} is no noise or distribution of scipy.stats. {near}")
    return dict.fromkeys(_parameters(getattr(stats, kind)), Option(static=True)) | _SHAPE_KEYS


def as_mapping(spelt: ConfigValue) -> dict[str, ConfigValue]:
    """Return a checked value of `noise` as a mapping, even if it is only a name."""
    return spelt if isinstance(spelt, dict) else {"kind": spelt}


def as_stored(spelt: ConfigValue) -> ConfigValue:
    """Return a checked value of `noise` as a stored config has it, which is without objects."""
    return spelt if isinstance(kind_of(spelt), str) else {**spelt, "kind": FROM_PYTHON}


def _parameters(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


def _from_python(frozen: Any, keys: dict[str, object]) -> tuple[object, dict[str, object]]:
    """Return the kind and the keys of a SciPy distribution. One with a name is spelt by it."""
    from scipy import stats

    family = getattr(frozen, "dist", frozen)
    name = getattr(family, "name", None)
    if isinstance(name, str) and type(getattr(stats, name, None)) is type(family):
        if isinstance(family, stats.rv_discrete):
            raise ValueError(f"must be continuous. For counts, write {' or '.join(COUNTS)}.")
        numbers = dict(zip(_parameters(family), getattr(frozen, "args", ()), strict=False))
        named = getattr(frozen, "kwds", {})
        return name, numbers | {key: named[key] for key in named.keys() - {"loc", "scale"}} | keys
    if not isinstance(family, stats.rv_continuous):
        raise ValueError(
            f"must be a name, a mapping, or a frozen continuous distribution of scipy.stats such "
            f"as scipy.stats.t(5), not {quote(frozen)}."
        )
    return frozen, keys


class NoiseLoader:
    """Makes each noise once, and adds any warnings about a table of residuals to `found`."""

    def __init__(self, folder: Path, found: list[str]):
        self._folder, self._found = folder, found
        self._loaded: dict[str, LoadedNoise] = {}

    def load(self, spelt: ConfigValue) -> LoadedNoise | None:
        """Return what a checked value of `noise` stands for, or None for the paper's noise."""
        if spelt == "normal":
            return None
        if repr(spelt) not in self._loaded:
            with blame("noise"):
                self._loaded[repr(spelt)] = self._make(**as_mapping(spelt))
        return self._loaded[repr(spelt)]

    def _make(self, kind: ConfigValue, **given: ConfigValue) -> LoadedNoise:
        declared = declared_keys(kind)
        if missing := [key for key, x in declared.items() if x.is_required and key not in given]:
            example = ", ".join(f"{key}: ..." for key in missing)
            raise InvalidKeyError((missing[0],), f"is missing. Write {{kind: {kind}, {example}}}.")
        keys = values.check_mapping(given, declared)
        if kind in COUNTS:
            return LoadedNoise(
                point_label({"kind": kind, **keys}), Counts(keys.get("dispersion", 1))
            )
        scaled = Proportional if keys.pop("proportional") else Additive
        if kind == "table":
            with blame("file"):
                column = keys["column"]
                read = samples.read(self._folder / keys["file"], [column], MOST_ROWS, self._found)
            with blame("column"):
                shape, name = shape_of_residuals(read[column]), _digest(np.sort(read[column]))
        elif isinstance(kind, str):
            from scipy import stats

            shape = _shape_of(getattr(stats, "norm" if kind == "normal" else kind)(**keys))
            name = point_label({"kind": kind, **keys})
        else:
            shape = _shape_of(kind)
            name = _digest(np.asarray(shape.quantiles, np.float32))
        return LoadedNoise(f"{scaled.__name__} {name}", scaled(shape))


def _digest(numbers: np.ndarray) -> str:
    return hashlib.sha256(numbers.tobytes()).hexdigest()


def _shape_of(distribution: Any) -> TabulatedShape:
    """Tabulate a frozen SciPy distribution, moved to a mean of 0 and a variance of 1."""
    with warnings.catch_warnings(action="ignore"):  # Its results are checked in their place.
        if np.isnan(distribution.support()).any():
            raise ValueError("has parameters that SciPy does not allow. See its page on this kind.")
        mean, variance = map(float, distribution.stats("mv"))
        low, high = normal.cdf(SCORES[SCORES <= 0]), normal.cdf(-SCORES[SCORES > 0])
        if 0 < variance < math.inf:
            quantiles = np.append(distribution.ppf(low), distribution.isf(high))
            standard = (quantiles - mean) / math.sqrt(variance)
            # Where there is no variance, some of SciPy's formulas still give a number. The table,
            # which lacks only the furthest tails, then has more variance than that.
            if np.trapezoid(standard**2 * normal.density(SCORES), SCORES) < 1.05:
                return TabulatedShape.of(standard)
    raise ValueError(
        "has no variance that SciPy can find, so it cannot be scaled to `sigma`. Choose lighter "
        "tails, as in {kind: t, df: 3}."
    )


def shape_of_residuals(residuals: np.ndarray) -> TabulatedShape:
    """Tabulate the distribution that is spread evenly between each two neighbouring residuals."""
    if len(residuals) < FEWEST_RESIDUALS:
        raise ValueError(
            f"has {len(residuals)} residuals, and a shape needs {FEWEST_RESIDUALS}. Add rows, or "
            "use other noise."
        )
    if np.ptp(residuals) <= 1e-12 * abs(residuals).max():
        raise ValueError("has the same residual in every row, and so no shape. Use other noise.")
    levels = np.sort(residuals)
    levels -= np.mean(levels[1:] + levels[:-1]) / 2  # This is the mean of the even pieces.
    low, high = levels[:-1], levels[1:]
    levels /= np.sqrt(np.mean(low * low + low * high + high * high) / 3)  # And this their σ.
    ranks = np.linspace(0, 1, len(levels))
    return TabulatedShape.of(np.interp(normal.cdf(SCORES), ranks, levels))


def sigma_of_counts(loaded: LoadedNoise | None) -> dict[str, float]:
    """Return the key `sigma` that a `Scenario` holds under counts, or no key under other noise.

    Users give none, but every curve has one. It is the standard deviation at a mean of 1.
    """
    noise = loaded and loaded.noise
    return {"sigma": math.sqrt(noise.dispersion)} if isinstance(noise, Counts) else {}


def check_market(demand: object, scenario: Scenario) -> None:
    """Refuse noise in a kind of market for which it is not modelled."""
    if scenario.other_noise and demand is EXPONENTIAL:
        problem = "exponential demand has lognormal noise of its own. Remove `noise`, or `demand`."
        raise InvalidKeyError(("noise",), problem)
    if as_mapping(scenario.noise).get("proportional") and scenario.sigma > _HIGHEST_SHARE:
        problem = "is a share of mean demand under proportional noise, such as 0.2 for 20%."
        raise InvalidKeyError(("sigma",), f"{problem} Divide it by the usual demand.")
    if kind_of(scenario.noise) not in COUNTS:
        return
    if scenario.carryover not in (0, 1):
        problem = "must be 0 or 1 under counts, or the stock would hold parts of units."
        raise InvalidKeyError(("carryover",), f"{problem} Change it, or use other noise.")
    refused = {
        "a curve that is not a line": demand is not LINEAR,
        "features": scenario.features,
        "a prior": scenario.priors,
        "a drift": scenario.drift,
        "`sigma_known: false`": not scenario.sigma_known,
        f"a theta0 above {HIGHEST_MEAN:g}": scenario.theta0 > HIGHEST_MEAN,
    }
    if used := [what for what, is_used in refused.items() if is_used]:
        problem = f"counts are not modelled with {used[0]}. Remove that, or use a shape."
        raise InvalidKeyError(("noise",), problem)


def check_assumption(policy: "Policy", options: Mapping[str, object], demand: object) -> None:
    """Refuse an `assumed_noise` that the policy cannot act on under this kind of demand."""
    assumption = policy.choice("assumed_noise", options)
    if demand is EXPONENTIAL and assumption in ("scarf", "empirical"):
        problem = f"{assumption} is not modelled with exponential demand. Remove one of them."
        raise InvalidKeyError(("assumed_noise",), problem)
    if isinstance(demand, Demand) and policy.belief.traits.is_told_truth and assumption != "known":
        problem = "must be `known` for players who are told a curve that is not a line."
        raise InvalidKeyError(("assumed_noise",), problem)

"""The results of a study as one xarray dataset: the step from statistics to the store.

The dataset also carries what a report needs without the user's code: the config, a record of each
metric, warnings about what the sweep has found, and whatever the study adds about its game.
"""

import json
import platform
from collections.abc import Iterator, Mapping
from importlib import metadata

import numpy as np
import xarray as xr

from npg_jax import __version__
from npg_jax.config.study import Study
from npg_jax.errors import listing
from npg_jax.run.statistics import rankable_among
from npg_jax.run.stopping import half_width, is_precise
from npg_jax.store.metrics import records_to_text, with_role
from npg_jax.store.names import STATISTICS, TRIALS_PLAYED
from npg_jax.store.results import FORMAT_VERSION, GROUPS, ROUNDING_SHARE, cell_names, failed

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "xarray")


def make_dataset(
    study: Study,
    arrays: Mapping[str, np.ndarray],
    trials: np.ndarray,
    failures: np.ndarray,
    provenance: Mapping[str, str],
) -> xr.Dataset:
    """Label a study's statistics, and return them as its results.

    Args:
        study: The study that was played.
        arrays: Each of the variables in `variable_sizes`, with the cell as its first axis.
        trials: The number of trials in each cell.
        failures: The reason why each cell failed, or an empty string.
        provenance: Further attributes, such as the command.
    """
    coordinates = study.coordinates
    shape, most = tuple(map(len, coordinates.values())), int(trials.max())
    variables = {
        name: ([*coordinates, *sizes], arrays[name].reshape(*shape, *sizes.values()))
        for name, sizes in variable_sizes(study, most).items()
    }
    keys = [study.keys_at(count)[row] for row, count in enumerate(trials.tolist())]
    variables["cell_key"] = (list(coordinates), np.reshape(keys, shape))
    if study.config.tolerance:
        variables[TRIALS_PLAYED] = (list(coordinates), trials.reshape(shape))
    for name, values_of in study.trial_variables.items():
        variables[name] = ([*coordinates, "trial"], values_of(trials).reshape(*shape, most))
    if failures.any():
        variables["failure"] = (list(coordinates), failures.astype(str).reshape(shape))
    versions = {"npg-jax": __version__} | {name: metadata.version(name) for name in _LIBRARIES}
    results = xr.Dataset(
        variables,
        coords={**coordinates, "statistic": _statistics(study), "round": study.rounds.copy()},
        attrs={
            "format_version": FORMAT_VERSION,
            "config": json.dumps(study.resolved, ensure_ascii=False),
            "contents": study.contents.to_text(),
            "metrics": records_to_text(study.metric_records),
            **study.attributes,
            "versions": json.dumps({"python": platform.python_version(), **versions}),
            "quantile_trials": study.contents.ranked(most),
            **provenance,
        },
    )
    warnings = [*study.warnings]
    if study.config.tolerance:
        warnings += _about_tolerance(study, results)
    warnings += study.findings(results)
    if failures.any():
        cells = listing(np.array(cell_names(results))[failed(results).values.ravel()])
        first_cause = next(filter(None, failures))
        warnings.append(f"These cells failed, and have no numbers: {cells}. {first_cause}")
    return results.assign_attrs(warnings=json.dumps(warnings, ensure_ascii=False))


def variable_sizes(study: Study, trials: int) -> dict[str, dict[str, int]]:
    """For each numeric variable of the results, its sizes within one cell of `trials`."""
    config, rules = study.config, study.cells[0].rules
    curve = {"statistic": len(_statistics(study)), "round": len(study.rounds)}
    sizes = dict.fromkeys(study.metric_records, curve)
    sizes |= {name: {} for name in ("equilibrium_profit", *rules.share_names)}
    rankable = rankable_among(rules)
    sizes |= {f"grouped_{name}": {"group": min(trials, GROUPS)} for name in rankable}
    if config.save_trials:
        sizes |= {f"final_{name}": {"trial": trials} for name in rankable}
    return sizes


def _statistics(study: Study) -> list[str]:
    return list(STATISTICS if study.config.ranked_trials else STATISTICS[:2])


def _about_tolerance(study: Study, results: xr.Dataset) -> Iterator[str]:
    """Warn of the cells that are not within the tolerance, and of those that only seem to be."""
    config, cells = study.config, np.array(cell_names(results))
    (regret,) = with_role(study.metric_records, "main regret")
    final = results[regret].isel(round=-1).astype(float)
    mean, stderr = (final.sel(statistic=name).values.ravel() for name in ("mean", "stderr"))
    rounding = ROUNDING_SHARE * config.horizon * results["equilibrium_profit"].values.ravel()
    trials, tolerance = results[TRIALS_PLAYED].values.ravel(), config.tolerance or 0.0

    if (is_short := ~is_precise(mean, stderr, trials, tolerance, rounding)).any():
        short, advice = cells[is_short].tolist(), "Raise trials"
        if config.trials > 1:
            with np.errstate(divide="ignore"):
                shares = half_width(stderr[is_short], config.trials) / abs(mean[is_short])
            short = [f"{short[i]} (±{100 * shares[i]:.3g}%)" for i in np.argsort(-shares)]
            needed = config.trials * (shares.max() / tolerance) ** 2
            advice += f" to about {float(f'{1.1 * needed:.2g}'):,.0f}" if needed < 1e9 else ""
        yield (
            f"The ceiling of {config.trials:,} trial{'s' * (config.trials > 1)} came before the "
            f"mean {regret} was within ±{100 * tolerance:g}% in {listing(short)}. {advice}, or "
            "loosen the tolerance."
        )

    is_equal = (stderr * np.sqrt(trials) <= ROUNDING_SHARE * abs(mean)) & ~is_short
    is_doubtful = is_equal & ~np.array([study.leaves_nothing_to_chance(x) for x in study.cells])
    if is_doubtful.any():
        yield (
            f"Every trial had the same {regret} in {listing(cells[is_doubtful])}, so the tolerance "
            "says nothing about the mean there. An event with a chance under 3 in "
            f"{min(trials[is_doubtful]):,} may well have been missed. If the policy or the market "
            "has such an event, remove `tolerance` and raise `trials`."
        )

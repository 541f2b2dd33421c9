"""Write the reference pages of config keys, commands and Python names from their declarations.

Run `python docs/generate.py` after changing a key, an option, a flag or an exported name, and
commit the pages.
"""

import inspect
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import typer
from typer.core import TyperArgument, TyperOption

import npg_jax
from npg_jax import cli, pettingzoo
from npg_jax.agents.policies import FURTHER_PARTS, POLICIES
from npg_jax.config import values
from npg_jax.config.grid import RANGE_KEYS
from npg_jax.config.markets import curve_keys
from npg_jax.config.noise import KEYS_BY_NOISE_KIND
from npg_jax.config.scenarios import FEATURE_KEYS, KEYS_BY_FEATURE_KIND
from npg_jax.config.schema import CONFIG_KEYS, POLICY_ENTRY_KEYS, SCENARIO_ENTRY_KEYS
from npg_jax.config.values import ConfigKey
from npg_jax.config.variation import DRIFT_KIND
from npg_jax.market.curves import DEMANDS
from npg_jax.market.features import MOST_FEATURES
from npg_jax.market.options import Option
from npg_jax.market.scenario import KEYS
from npg_jax.market.variation import KEYS_BY_DRIFT_KIND
from npg_jax.rl.environment import Environment, GymnaxEnvironment, PureEnvironment
from npg_jax.rl.scaled_environment import ScaledEnvironment, TwoSeatEnvironment

NOTICE = "<!-- Written by `python docs/generate.py` from the declarations. Do not edit. -->"
NO_MEANING = "(undocumented)"
_SECTIONS = {
    "Running a sweep": "simulate tune verify dry_run doctor",
    "Reading results": "load_results plot rank exponents table write_report trace",
    "Solving and fitting markets": "equilibrium fit",
    "Your own parts": "Leader Belief Follower Estimator Fit Demand Drift Metric check",
    "What your parts are shown": (
        "Params EstimatorParams Row View Evidence Offer DriftView Round Trade Curve Estimate Draws"
    ),
    "Single rounds and agents": "make_game init_state play_round make_env Agent",
}
"""The exported names under each heading of the Python reference. Any others come last."""


def pages() -> dict[str, str]:
    """Return the text of each generated page, by its file name."""
    blocks = {
        "config-keys.md": config_keys_page(),
        "commands.md": commands_page(),
        "reference.md": reference_page(),
    }
    return {name: "\n\n".join([NOTICE, *page]) + "\n" for name, page in blocks.items()}


def config_keys_page() -> Iterable[str]:
    """Yield the headings, paragraphs and tables of the page of config keys."""
    yield "# Config keys"
    yield "This page lists every key that [a config](config.md) can have."
    yield "## Top-level keys"
    yield _key_table(CONFIG_KEYS)

    yield "## Scenario keys"
    shared = " and ".join(f"`{key}`" for key in KEYS if key in CONFIG_KEYS)
    yield (
        f"Each entry of `scenarios` describes one market. It may also have its own {shared}, "
        "a list of [`features`](#feature-keys), and a [`drift`](#drift-keys). `theta0`, `theta1` "
        "and `sigma` may each be a [prior](moving-markets.md#priors)."
    )
    yield _key_table(SCENARIO_ENTRY_KEYS | {k: x for k, x in KEYS.items() if k not in CONFIG_KEYS})
    for name, demand in DEMANDS.items():
        if keys := curve_keys(demand):
            yield f"A scenario with `demand: {name}` also has:"
            yield _key_table(keys)

    yield "## Noise keys"
    yield (
        "Beside its `kind`, a [`noise`](noise.md) has these keys. A distribution of SciPy has its "
        "own parameters and `proportional`."
    )
    yield _shared_key_table("Kinds", KEYS_BY_NOISE_KIND)

    yield "## Feature keys"
    yield f"A scenario can have up to {MOST_FEATURES} [features](features.md), with these keys."
    kinds = {kind: {**FEATURE_KEYS, **keys} for kind, keys in KEYS_BY_FEATURE_KIND.items()}
    yield _shared_key_table("Kinds", kinds)

    yield "## Drift keys"
    yield (
        "A scenario's [`drift`](moving-markets.md#drift) is a list of changes in demand. Each is a "
        "mapping with a `kind`, and a built-in kind needs `theta0`, `theta1` or both."
    )
    kinds = {kind: {"kind": DRIFT_KIND, **keys} for kind, keys in KEYS_BY_DRIFT_KIND.items()}
    yield _shared_key_table("Kinds", kinds)

    yield "## Range keys"
    yield "Under [`grid`](config.md#grids), a parameter takes a list, or a range with these keys."
    yield _key_table(RANGE_KEYS)

    yield "## Policy options"
    yield (
        "Each entry of `policies` is the name of a [policy](policies.md), or a mapping such as "
        "`{name: ucb, arms: 50}`. The keys `leader`, `belief`, `follower` and `estimator` can "
        "replace a part of the policy by [one of your own](own-policies.md), or by "
        "[another policy's](policies.md#mixing-policies)."
    )
    yield _key_table(POLICY_ENTRY_KEYS)
    yield "An entry can also have the options of its policy."
    yield _shared_key_table("Policies", {name: x.options for name, x in POLICIES.items()})
    for role, parts in FURTHER_PARTS.items():
        for name, part in parts.items():
            yield f"An entry with `{role}: {name}` also has:"
            yield _key_table(part.declared_options)


def _key_table(declared: Mapping[str, Option]) -> str:
    rows = [
        [f"`{name}`", _default(option), _allowed(option), option.meaning or NO_MEANING]
        for name, option in declared.items()
    ]
    return _table(["Key", "Default", "Values", "Meaning"], rows)


def _shared_key_table(heading: str, keys_by_owner: Mapping[str, Mapping[str, Option]]) -> str:
    """Tabulate the keys of several policies or kinds, with one row for a key that they share."""
    defaults: dict[tuple[str, str, str], dict[str, str]] = {}
    for owner, keys in keys_by_owner.items():
        for name, option in keys.items():
            key = (name, _allowed(option), option.meaning or NO_MEANING)
            defaults.setdefault(key, {})[owner] = _default(option)
    rows = []
    for (name, allowed, meaning), by_owner in defaults.items():
        owners = _listing(by_owner)
        lacking = [owner for owner in keys_by_owner if owner not in by_owner]
        if len(lacking) < len(by_owner):
            owners = f"all but {_listing(lacking)}" if lacking else "all"
        usual, *others = dict.fromkeys(by_owner.values())
        exceptions = [
            f"{other} for {_listing(owner for owner, x in by_owner.items() if x == other)}"
            for other in others
        ]
        rows.append([f"`{name}`", owners, "; ".join([usual, *exceptions]), allowed, meaning])
    rows.sort(key=lambda row: not row[1].startswith("all"))
    return _table(["Key", heading, "Default", "Values", "Meaning"], rows)


def _listing(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _default(option: Option) -> str:
    if option.inherits:
        return f"the value of `{option.inherits}`"
    if isinstance(option, ConfigKey) and option.when_absent:
        return option.when_absent
    if option.default is None:
        return "required" if option.is_required else "none"
    if option.is_flag or isinstance(option.default, str):
        return f"`{str(option.default).lower()}`"
    return f"{option.default:g}"


def _allowed(option: Option) -> str:
    if option.takes:
        return option.takes
    if option.is_flag:
        return "`true`, `false`"
    if option.choices:
        words = [*option.choices, "file.py:name"] if option.takes_code else option.choices
        return _listing(words)
    number = "a whole number" if option.whole else "a number"
    if (option.low, option.high) != (Option.low, Option.high):
        number += f" {values.limits(option)}"
    return f"{number}, or `{option.word}`" if option.word else number


def commands_page() -> Iterable[str]:
    """Yield the headings, paragraphs and tables of the page of commands."""
    npg = typer.main.get_command(cli.npg_application())
    yield "# Commands"
    yield (
        "This page lists the arguments and flags of every command. `npg COMMAND --help` prints "
        "the same in a terminal, and `npg --version` prints the version."
    )
    for name, command in npg.commands.items():
        arguments = [x.metavar for x in command.params if isinstance(x, TyperArgument)]
        yield f"## `npg {name}`"
        yield f"```text\n{' '.join(['npg', name, *arguments, '[FLAGS]'])}\n```"
        yield inspect.cleandoc(command.help or NO_MEANING)
        yield _table(["Argument or flag", "Default", "Meaning"], map(_flag_row, command.params))


def _flag_row(parameter: TyperArgument | TyperOption) -> list[str]:
    # A default that depends on other arguments is written at the end of the help text.
    meaning, _, stated_default = (parameter.help or NO_MEANING).partition("[default: ")
    if isinstance(parameter, TyperArgument):
        usage = parameter.metavar
    elif parameter.is_flag:
        usage = parameter.opts[0]
    else:
        usage = f"{parameter.opts[0]} {parameter.metavar or parameter.name.upper()}"
    if parameter.required:
        default = "required"
    elif stated_default:
        default = f"`{stated_default.removesuffix(']')}`"
    elif parameter.default is None or parameter.default is False:
        default = ""
    else:
        default = f"`{parameter.default}`"
    # A bar ends a table's cell, and renderers disagree on how to escape one inside code.
    return [f"`{usage}`".replace("|", "`, `"), default, meaning]


def reference_page() -> Iterable[str]:
    """Yield the headings and lists of the Python reference, whose entries `hooks.py` expands."""
    yield "# Python reference"
    yield (
        "Each name links to its source. `help(npg_jax.simulate)` shows a whole docstring, and so "
        "does the site that `make docs` builds. [Work from Python](python.md) has examples."
    )
    sections = {heading: names.split() for heading, names in _SECTIONS.items()}
    placed = {name for names in sections.values() for name in names}
    sections["Other names"] = [name for name in npg_jax.__all__ if name not in placed]
    for heading, names in sections.items():
        yield f"## {heading}"
        yield "\n".join(_entry(f"npg_jax.{name}", getattr(npg_jax, name)) for name in names)
    yield "## Environments"
    yield _entry("npg_jax.pettingzoo.env", pettingzoo.env)
    yield "`make_env` returns objects of these classes, of which the first two are bases."
    classes = (
        PureEnvironment,
        GymnaxEnvironment,
        ScaledEnvironment,
        TwoSeatEnvironment,
        Environment,
    )
    yield "\n".join(_entry(x.__name__, x) for x in classes)


def _entry(name: str, described: Any) -> str:
    """Return a list item with a link to the object's source, and its docstring's first sentence."""
    summary = (inspect.getdoc(described) or NO_MEANING).partition("\n\n")[0].replace("\n", " ")
    sentence = re.split(r"(?<=\.) (?=[A-Z`])", summary)[0]
    return f"- [`{name}`](../{described.__module__.replace('.', '/')}.py): {sentence}"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        escaped = (re.sub(r"\s+", " ", cell).strip().replace("|", r"\|") for cell in cells)
        return f"| {' | '.join(escaped)} |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


if __name__ == "__main__":
    for file_name, text in pages().items():
        Path(__file__).with_name(file_name).write_text(text, encoding="utf-8")

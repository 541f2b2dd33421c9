"""Write the reference pages of config keys and of commands from their declarations.

Run `python docs/generate.py` after changing a key, an option or a flag, and commit the pages.
"""

import inspect
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import typer
from typer.core import TyperArgument, TyperOption

from npg_jax import cli
from npg_jax.agents.feigning import FEIGNING
from npg_jax.agents.policies import POLICIES
from npg_jax.config import values
from npg_jax.config.grid import RANGE_KEYS
from npg_jax.config.markets import curve_keys
from npg_jax.config.scenarios import FEATURE_KEYS, KEYS_BY_FEATURE_KIND
from npg_jax.config.schema import CONFIG_KEYS, POLICY_ENTRY_KEYS, SCENARIO_ENTRY_KEYS
from npg_jax.config.values import ConfigKey
from npg_jax.config.variation import DRIFT_KIND
from npg_jax.market.curves import DEMANDS
from npg_jax.market.features import MOST_FEATURES
from npg_jax.market.options import Option
from npg_jax.market.scenario import KEYS
from npg_jax.market.variation import KEYS_BY_DRIFT_KIND

NOTICE = "<!-- Written by `python docs/generate.py` from the declarations. Do not edit. -->"
NO_MEANING = "(undocumented)"


def pages() -> dict[str, str]:
    """Return the text of each generated page, by its file name."""
    blocks = {"config-keys.md": config_keys_page(), "commands.md": commands_page()}
    return {name: "\n\n".join([NOTICE, *page]) + "\n" for name, page in blocks.items()}


def config_keys_page() -> Iterable[str]:
    """Yield the headings, paragraphs and tables of the page of config keys."""
    yield "# Config keys"
    yield (
        "This page lists every key that a config can have. To write your first config, start with "
        "[the guide to configs](config.md)."
    )
    yield "## Top-level keys"
    yield _key_table(CONFIG_KEYS)

    yield "## Scenario keys"
    shared = " or ".join(f"`{key}`" for key in KEYS if key in CONFIG_KEYS)
    yield (
        f"Each entry of `scenarios` describes one market. If it leaves out {shared}, it takes "
        "the top level's value. It may also have a list of [`features`](#feature-keys), and a "
        "[`drift`](#drift-keys). `theta0`, `theta1` and `sigma` may each be a "
        "[prior](moving-markets.md#priors), written `{uniform: [low, high]}` or "
        "`{log_uniform: [low, high]}`."
    )
    yield _key_table({**SCENARIO_ENTRY_KEYS, **KEYS})
    for name, demand in DEMANDS.items():
        if keys := curve_keys(demand):
            yield f"A scenario with `demand: {name}` also has:"
            yield _key_table(keys)

    yield "## Feature keys"
    yield (
        "A [feature](features.md) is something besides the price that demand depends on. A "
        f"scenario's `features` is a list of up to {MOST_FEATURES} mappings with these keys."
    )
    yield _key_table(FEATURE_KEYS)
    for kind, keys in KEYS_BY_FEATURE_KIND.items():
        yield f"A feature with `kind: {kind}` also has:"
        yield _key_table(keys)

    yield "## Drift keys"
    yield (
        "A scenario's [`drift`](moving-markets.md#drift) is a list of changes in demand. Each is a "
        "mapping with a `kind`, and a built-in kind needs `theta0`, `theta1` or both."
    )
    yield _key_table({"kind": DRIFT_KIND})
    for kind, keys in KEYS_BY_DRIFT_KIND.items():
        yield f"A change with `kind: {kind}` also has:"
        yield _key_table(keys)

    yield "## Range keys"
    yield (
        "Under `grid`, a parameter takes a list of values, or a range such as "
        "`{from: 0.1, to: 10, points: 5, scale: log}`."
    )
    yield _key_table(RANGE_KEYS)

    yield "## Policy options"
    yield (
        "Each entry of `policies` is the name of a [policy](policies.md), or a mapping such as "
        "`{name: ucb, arms: 50}`. The keys `leader`, `belief`, `follower` and `estimator` can "
        "replace a part of the policy by [one of your own](own-policies.md), and the first three "
        "by [another policy's](policies.md#mixing-policies). "
        "Every policy takes the keys below."
    )
    common = {
        name: option
        for name, option in POLICIES["lnpg"].options.items()
        if all(name in policy.options for policy in POLICIES.values())
    }
    yield _key_table({**POLICY_ENTRY_KEYS, **common})
    for name, policy in POLICIES.items():
        yield f"### `{name}`"
        if own := {key: x for key, x in policy.options.items() if x != common.get(key)}:
            yield "This policy adds these options, or gives them other defaults."
            yield _key_table(own)
        else:
            yield "This policy has only the options that every policy takes."
    yield "### `follower: feigning`"
    yield "Any policy can have [this retailer](policies.md#other-retailers). He adds these options."
    yield _key_table(FEIGNING.declared_options)


def _key_table(declared: Mapping[str, Option]) -> str:
    rows = [
        [f"`{name}`", _default(option), _allowed(option), option.meaning or NO_MEANING]
        for name, option in declared.items()
    ]
    return _table(["Key", "Default", "Values", "Meaning"], rows)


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
    if isinstance(option, ConfigKey) and option.takes:
        return option.takes
    if option.is_flag:
        return "`true`, `false`"
    if option.choices:
        words = [*option.choices, "file.py:name"] if option.takes_code else option.choices
        return ", ".join(f"`{word}`" for word in words)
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


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        escaped = (re.sub(r"\s+", " ", cell).strip().replace("|", r"\|") for cell in cells)
        return f"| {' | '.join(escaped)} |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


if __name__ == "__main__":
    for file_name, text in pages().items():
        Path(__file__).with_name(file_name).write_text(text, encoding="utf-8")

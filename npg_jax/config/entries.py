"""The `policies` key: from each entry to a policy and the values of its options."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from npg_jax.agents.policies import POLICIES, Policy
from npg_jax.config import plugins, values
from npg_jax.config.document import Document, KeyPath
from npg_jax.config.schema import PolicyEntry
from npg_jax.errors import suggest
from npg_jax.text import quote


class Contender(NamedTuple):
    label: str
    base: str
    """The built-in policy that it is, or whose parts it replaces."""
    policy: Policy
    options: dict[str, Any]
    """Every option but those left to inherit."""
    code: str | None
    """A digest of the user's source files, if any part is the user's."""
    resolved: dict[str, Any]
    """The entry, as a config would spell it out."""


def resolve(document: Document, path: KeyPath, entry: PolicyEntry, folder: Path) -> Contender:
    own = {role: getattr(entry, role) for role in plugins.ROLES if role in entry.model_fields_set}
    is_built_in = entry.name.casefold() in POLICIES
    if not is_built_in and not own:
        problem = f"unknown policy {quote(entry.name)}. {suggest(entry.name, POLICIES)}"
        raise document.error(path, problem)
    name = entry.name.casefold() if is_built_in else entry.name
    label, base = entry.label or name, name if is_built_in else "lnpg"
    policy, code, resolved = POLICIES[base], None, {"name": name, "label": label}

    for role, reference in own.items():
        with document.blame(*path, role):
            part, digest = plugins.load(role, reference, folder, label)
        policy, code = replace(policy, **{role: part}), (code or "") + digest
        resolved[role] = reference if isinstance(reference, str) else "(given from Python)"

    known = policy.options
    options = {key: option.default for key, option in known.items() if not option.inherits}
    for key, value in (entry.model_extra or {}).items():
        with document.blame(*path, key):
            if key not in known:
                raise ValueError(f"is no option of {name}. {suggest(key, [*known, 'label'])}")
            options[key] = values.check(known[key], value)
    return Contender(label, base, policy, options, code, resolved | options)

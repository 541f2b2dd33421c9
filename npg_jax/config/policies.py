"""The `policies` key: from each entry to a policy and the values of its options."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from npg_jax.agents.policies import POLICIES, Policy
from npg_jax.config import own_parts, values
from npg_jax.config.documents import Document, KeyPath
from npg_jax.config.schema import PolicyEntry
from npg_jax.errors import quote, suggest
from npg_jax.market.options import without_defaults
from npg_jax.store.names import ROLES


class ResolvedPolicy(NamedTuple):
    """A policy as a config enters it."""

    label: str
    base: str
    """The built-in policy that it is, or whose parts it replaces."""
    policy: Policy
    given: dict[str, Any]
    """The options that the entry sets."""
    code: str | None
    """A digest of the user's code, if any part is the user's."""
    references: dict[str, str]
    """The entry's name, label and own parts."""

    def options(self, outer: Mapping[str, Any], swept: Mapping[str, Any]) -> dict[str, Any]:
        """The value of every option. Those that inherit may do so from `outer`."""
        known = self.policy.options
        values = {name: option.default for name, option in known.items() if not option.inherits}
        values |= self.given | {name: swept[name] for name in swept if name in known}
        for name, option in known.items():
            if option.inherits and name not in values:
                values[name] = {**outer, **values}.get(option.inherits, option.default)
        return values

    def resolved(self, grid: Mapping[str, Any]) -> dict[str, Any]:
        """The entry, as a config would spell it out."""
        known = self.policy.options
        values = {name: option.default for name, option in known.items() if not option.inherits}
        if self.policy.unequal and not self.given.get("history") and "history" not in grid:
            values |= {"leader_history": 0, "follower_history": 0}
        return self.references | without_defaults(values | self.given, known)


def resolve(document: Document, path: KeyPath, entry: PolicyEntry, folder: Path) -> ResolvedPolicy:
    given = dict(entry.model_extra or {})
    # The key `follower` is also the built-in followers' option, which names their rule.
    roles = [r for r in ROLES if r in given and (r != "follower" or values.is_code(given[r]))]
    is_built_in = entry.name.casefold() in POLICIES
    if not is_built_in and not roles:
        problem = f"unknown policy {quote(entry.name)}. {suggest(entry.name, POLICIES)}"
        raise document.error(path, problem)
    name = entry.name.casefold() if is_built_in else entry.name
    label, base = entry.label or name, name if is_built_in else "lnpg"
    policy, code, references = POLICIES[base], None, {"name": name, "label": label}

    for role in roles:
        with document.blame(*path, role):
            plugin = own_parts.load_part(role, given.pop(role), folder, label)
        part: dict[str, Any] = {role: plugin.part}
        policy, code = replace(policy, **part), (code or "") + plugin.digest
        references[role] = plugin.reference

    _refuse_clashes(document, path, policy, roles)
    known = policy.options
    for key, value in given.items():
        with document.blame(*path, key):
            if key not in known:
                raise ValueError(
                    f"is no option of {name}. {suggest(key, [*known, *ROLES, 'label'])}"
                )
            given[key] = values.check(known[key], value)
    return ResolvedPolicy(label, base, policy, given, code, references)


def _refuse_clashes(document: Document, path: KeyPath, policy: Policy, own: list[str]) -> None:
    """A policy has one value for each name, so a user's option must not take another part's.

    Two of the user's own parts may share an option if they give it the same default. An option
    that is younger than some users' code gives way to theirs.
    """
    declared = policy.options_by_owner
    for role, other in itertools.product(own, declared):
        for name, option in declared[role].items():
            theirs = declared[other].get(name)
            if not theirs or theirs.optional or (other in own and theirs == option):
                continue
            owner = (
                f"your {other}, with another default" if other in own else f"the policy's {other}"
            )
            problem = f"its option {name!r} is also an option of {owner}. Rename it."
            raise document.error((*path, role), problem)

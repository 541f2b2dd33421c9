"""The `policies` key: from each entry to a policy and the values of its options.

`planning.plan` calls `variants` for each entry. That replaces the parts that the entry names by the
user's own or another policy's, and checks the entry's options against what the parts declare. If
the grid sweeps parts, such as the leader, an entry has one *variant* for each choice of them.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from npg_jax.agents.parts import FollowerList
from npg_jax.agents.policies import FURTHER_PARTS, POLICIES, Policy, built_in_parts
from npg_jax.config import values
from npg_jax.config.competition import NOT_MODELLED
from npg_jax.config.documents import ConfigValue, InvalidKeyError, blame
from npg_jax.config.schema import POLICY_ENTRY_KEYS, ConfigEntry
from npg_jax.errors import listing, quote, suggest
from npg_jax.market.demand import RULES
from npg_jax.market.options import without_defaults
from npg_jax.market.scenario import KEYS, Scenario
from npg_jax.plugins import own_parts
from npg_jax.store.names import ROLES

_FIRST_NAMES = {
    *("lnpg", "ucb", "oful", "unequal", "cvp", "greedy", "thompson", "oracle"),
    *("ucb_viable", "etc", "piyavskii", "gradient"),
}
"""The policies of release 0.1.0. Any other name was then free for an entry that gives LNPG a user's
leader, belief or follower, and such an entry keeps that meaning. Never add to these."""
_MENDS = {
    "forgetting": "Its estimator has no function `forget`. Remove the key, or write that function.",
    **{
        option: f"Add `{role}: {name}`, which has that option."
        for role, parts in FURTHER_PARTS.items()
        for name, part in parts.items()
        for option in part.declared_options
    },
    "risk_aversion": "Give `risk`, which is 1 if he is neutral, and lower if he is averse.",
    "delta": "It is an option of oful. A Q-learner's δ is `discount`.",
    "base": "To build on a policy, give its name, as in `base: cvp`.",
}


class ResolvedPolicy(NamedTuple):
    """An entry of `policies`, with its parts loaded and its options checked."""

    label: str
    base: str
    """The name of the built-in policy that the entry plays, or whose parts it replaces."""
    policy: Policy
    given: dict[str, ConfigValue]
    """The options that the entry sets."""
    code: str | None
    """A digest of the user's code, or None if every part is built in."""
    references: dict[str, ConfigValue]
    """The entry's name, label and own parts, as a stored config has them."""
    borrowed: dict[str, ConfigValue]
    """For each role that another built-in part fills, the name of that part.

    A list of followers is here whole, with the reference of each one that is a user's own.
    """
    position: int
    """The entry's place in `policies`."""
    kappa: float | None
    """The κ that overrides each scenario's, if the entry sets one."""

    @property
    def _defaults(self) -> dict[str, ConfigValue]:
        """The default of each option that does not inherit its value from another."""
        return {name: x.default for name, x in self.policy.options.items() if not x.inherits}

    def options(
        self, outer: Mapping[str, object], swept: Mapping[str, object]
    ) -> dict[str, ConfigValue]:
        """Return the value of every option of the policy in one cell.

        Args:
            outer: The scenario's keys, from which an option such as `leader_kappa` inherits.
            swept: The cell's point of the grid, whose values replace the entry's.
        """
        known = self.policy.options
        chosen = self._defaults | {k: x for k, x in {**self.given, **swept}.items() if k in known}
        for name, option in known.items():
            if option.inherits and name not in chosen:
                chosen[name] = {**outer, **chosen}.get(option.inherits, option.default)
        return chosen

    def resolved(self, grid: Mapping[str, object]) -> dict[str, ConfigValue]:
        """Return the entry as a stored config with this grid has it, with defaults spelt out."""
        defaults = self._defaults
        if self.policy.unequal and not self.given.get("history") and "history" not in grid:
            defaults |= {"leader_history": 0, "follower_history": 0}
        options = without_defaults(defaults | self.given, self.policy.options)
        if swept_parts(grid):  # Each variant has its own defaults.
            options = self.given
        kappa = {} if self.kappa is None else {"kappa": self.kappa}
        return self.references | kappa | options | self.borrowed

    def in_scenario(self, scenario: Scenario) -> Scenario:
        """Return a scenario as this policy plays it, with the entry's own κ if it has one."""
        return scenario if self.kappa is None else replace(scenario, kappa=self.kappa)

    def check(self, options: Mapping[str, ConfigValue]) -> None:
        """Refuse the values of one cell's options if they contradict one another."""
        for traits in self.policy.traits:
            if fault := traits.find_fault(options):
                raise InvalidKeyError(fault[:1], fault[1])


def swept_parts(grid: Mapping[str, object]) -> dict[str, list[str]]:
    """Return the names of the parts that a grid sweeps, by role.

    The built-in retailers' rules are values of an option, and so are the numbers of a user's option
    that is called `estimator`. A grid of those alone sweeps no part.
    """
    parts = {}
    for role in (key for key in grid if key in ROLES):
        given = grid[role]
        points = given if isinstance(given, list) else [given]
        words = [x.strip().casefold() for x in points if isinstance(x, str)]
        has_part = any(word not in RULES and (":" in word or word[:1].isalpha()) for word in words)
        if has_part or any(isinstance(x, list) for x in points) or role in ("leader", "belief"):
            with blame("grid", role):
                parts[role] = [_part_name(role, point) for point in points]
                if not points:
                    raise ValueError("needs at least one value.")
    return parts


def part_key(role: str) -> values.ConfigKey:
    """Declare a role as a setting that a grid can sweep."""
    return values.ConfigKey(read=partial(_part_name, role))


def _part_name(role: str, given: object) -> str:
    """Check the name of a built-in part, of a retailer's rule, or `file.py:name`."""
    if not isinstance(given, str):
        raise ValueError(
            "takes names, or file.py:name. Give each object or list an entry with a label."
        )
    if values.is_code(given):
        return given.strip()
    word, known = given.strip().casefold(), [*RULES * (role == "follower"), *built_in_parts(role)]
    if word.endswith(".py"):
        raise ValueError(f"write file.py:name, not {quote(given)}.")
    if word not in known:
        hint = suggest(word, known)
        raise ValueError(
            f"{quote(word)} is unknown. {hint} Name a part of your own as file.py:name."
        )
    return word


def variants(
    entry: ConfigEntry, index: int, folder: Path, parts: Mapping[str, Sequence[str]]
) -> dict[tuple[str, ...], ResolvedPolicy]:
    """Resolve an entry of `policies` once for each choice of the swept parts, or just once.

    Args:
        entry: The entry. An option of it needs to suit only some of the variants.
        index: The entry's place in `policies`.
        folder: The folder at which the paths of the user's files start.
        parts: What `swept_parts` returned.
    """
    if isinstance(entry.keys.get("tune"), Mapping):
        problem = (
            "is for `npg tune CONFIG --out DIR`, or npg_jax.tune. Run that, or remove the key."
        )
        raise InvalidKeyError(("policies", index, "tune"), problem)
    entry = with_base(entry) if parts else entry
    found = {}
    for choice in itertools.product(*parts.values()):
        try:
            keys = entry.keys | dict(zip(parts, choice, strict=True))
            with blame():
                found[choice] = _resolve(entry._replace(keys=keys), index, folder)
        except InvalidKeyError as fault:
            is_swept = any(step in parts for step in fault.path[:1])
            where = ("grid",) if is_swept else ("policies", index)
            raise InvalidKeyError((*where, *fault.path), fault.problem) from None
    options = [key for variant in found.values() for key in variant.policy.options]
    first = next(iter(found.values()))
    for key in first.given:
        with blame("policies", index, key):
            if key not in options:
                hint = _MENDS.get(key, suggest(key, [*options, *ROLES, *POLICY_ENTRY_KEYS]))
                raise ValueError(f"is no option of {first.references['name']}. {hint}")
    with blame("policies", index):
        return {choice: _with_checked_options(variant) for choice, variant in found.items()}


def with_base(entry: ConfigEntry) -> ConfigEntry:
    """Spell out the base of an entry without code, so that a user's part cannot change it."""
    name = entry.name.casefold()
    if name not in POLICIES or any(values.is_code(entry.keys.get(role)) for role in ROLES):
        return entry
    return ConfigEntry({"base": name, **entry.keys}, name, entry.label)


def _with_checked_options(entry: ResolvedPolicy) -> ResolvedPolicy:
    """Check the value of each option that the policy has. Any others are for other variants."""
    known = entry.policy.options
    checked = {k: values.check_key(entry.given, k, known[k]) for k in entry.given if k in known}
    return entry._replace(given=entry.given | checked)


def _resolve(entry: ConfigEntry, index: int, folder: Path) -> ResolvedPolicy:
    """Load the parts of one entry from the config's folder. Its options are not yet checked."""
    given = dict(entry.keys)
    kappa = values.check_key(given, "kappa", KEYS["kappa"]) if "kappa" in given else None
    given.pop("kappa", None)
    listed = given.pop("follower") if _is_list_of_parts(given.get("follower")) else None
    borrowed = _take_built_in_parts(given)
    # The key `follower` is also the built-in followers' option, which names their rule.
    roles = [r for r in ROLES if r in given and (r != "follower" or values.is_code(given[r]))]
    found = {}
    for role in (r for r in roles if r != "estimator"):
        with blame(role):
            found[role] = own_parts.load_part(role, given.pop(role), folder)
    own_roles = [r for r in roles if r not in found or _frees_name(entry.name, found[r].part)]
    base, references = _base_and_names(entry.name, given, own_roles, bool(borrowed or listed))
    label = references["label"] = entry.label or references["label"]
    parts = {role: built_in_parts(role)[word] for role, word in borrowed.items()}
    policy = replace(POLICIES[base], **parts)
    code = ""
    if listed is not None:
        with blame("follower"):
            followers, code, borrowed["follower"] = _load_followers(listed, folder, label)
        policy = replace(policy, follower=followers)
    for role in roles[:]:
        if role == "estimator" and role in policy.options:  # It is an option of a user's part.
            roles.remove(role)
            continue
        with blame(role):
            if role in found:
                part, digest, references[role] = found[role]
                parts[role] = own_parts.playable(role, part, label)
            else:
                loaded = own_parts.load_estimator(given.pop(role), folder, label)
                parts[role], digest, references[role] = loaded
        policy = replace(policy, **parts)
        code += digest

    if roles or borrowed:
        policy = replace(policy, is_reference=False)
    if policy.agent_seats:  # An agent's prices stay within the range that the opening showed.
        policy = replace(policy, opening="thorough")
    _refuse_clashes(policy, [*roles, *(["follower"] if listed and policy.follower.is_own else [])])
    has_ellipse = policy.belief.traits.gives_ellipse or policy.belief.is_own
    if policy.follower.traits.needs_ellipse and not has_ellipse:
        beliefs = [k for k, x in built_in_parts("belief").items() if x.traits.gives_ellipse]
        raise InvalidKeyError(
            ("follower" if "follower" in borrowed else "belief",),
            "this retailer would need a confidence ellipse, which only the beliefs of "
            f"{listing(beliefs)} give. Choose one of those, or add `follower: lnpg`.",
        )
    return ResolvedPolicy(
        label, base, policy, given, code or None, references, borrowed, index, kappa
    )


def _is_list_of_parts(given: object) -> bool:
    """Tell a list of followers from the pair of functions that stands for a single one."""
    return isinstance(given, list | tuple) and not (given and all(map(callable, given)))


def _load_followers(
    given: Sequence[object], folder: Path, label: str
) -> tuple[FollowerList, str, list[str]]:
    """Load a follower for each retailer. Return them, a digest of any code, and their names."""
    if len(given) < 2:
        raise ValueError("a list is for several retailers. Name one follower without brackets.")
    members: list[Any] = []
    code, names = "", []
    for index, entry in enumerate(given):
        with blame(index):
            if isinstance(entry, Mapping) or entry is None:
                raise ValueError("must be a name, or file.py:name. Options go beside the list.")
            if values.is_code(entry):
                part, digest, name = own_parts.load_part("follower", entry, folder)
                member, code = own_parts.playable("follower", part, label), code + digest
            elif (name := _part_name("follower", entry)) == "exact":
                raise ValueError(f"the exact retailer {NOT_MODELLED}")
            else:
                member = built_in_parts("follower")["lnpg" if name == "riskless" else name]
            for key, option in member.declared_options.items():
                if any(x.declared_options.get(key, option) != option for x in members):
                    raise ValueError(f"an earlier entry has another option {key!r}. Rename yours.")
        members.append(member)
        names.append(name)
    return FollowerList.of(members), code, names


def _frees_name(name: str, part: object) -> bool:
    """Tell whether giving this part makes an entry's name a label for LNPG.

    A user's own part does that to any name outside `_FIRST_NAMES`. A `PartMaker`, such as a trained
    agent, never does it to a built-in policy's name, and declares whether it allows any other.
    """
    if isinstance(part, own_parts.PartMaker):
        return part.allows_new_name and name.casefold() not in POLICIES
    return True


def _take_built_in_parts(given: dict[str, ConfigValue]) -> dict[str, ConfigValue]:
    """Take out of `given` each role whose value is the name of a built-in part, and return them."""
    borrowed: dict[str, ConfigValue] = {}
    for role in (key for key in ROLES if key in given):
        word = given[role]
        if not isinstance(word, str) or values.is_code(word):
            continue
        if role == "estimator" and word.strip().casefold() not in built_in_parts(role):
            continue  # It may be the number of a user's option.
        with blame(role):
            if (word := _part_name(role, word)) not in RULES:
                borrowed[role] = word
                del given[role]
    return borrowed


def _base_and_names(
    name: str, given: dict[str, ConfigValue], roles: list[str], borrows: bool
) -> tuple[str, dict[str, ConfigValue]]:
    """Return an entry's built-in policy, and the names that a stored config gives the entry.

    A word under `base` is taken out of `given`. A number there is for a user's option.
    """
    word = name.casefold()
    if isinstance(base := given.get("base"), str) and base[:1].isalpha():
        if (base := given.pop("base").casefold()) not in POLICIES:
            problem = f"unknown policy {quote(base)}. {suggest(base, POLICIES)}"
            raise InvalidKeyError(("base",), problem)
        return base, {"name": base, "label": name, "base": base}
    if word in POLICIES and (word in _FIRST_NAMES or {*roles} <= {"estimator"}):
        return word, {"name": word, "label": word}
    if not (roles or borrows):
        for role in (role for role, parts in FURTHER_PARTS.items() if word in parts):
            raise ValueError(f"{word} is a {role}. Write {{name: lnpg, {role}: {word}}}.")
        raise ValueError(f"unknown policy {quote(name)}. {suggest(name, POLICIES)}")
    return "lnpg", {"name": name, "label": name}


def _refuse_clashes(policy: Policy, own_roles: list[str]) -> None:
    """Refuse a user's option that has the name of another part's, as a name has only one value.

    Two of the user's own parts may share an option if they give it the same default. A built-in
    option may declare that it `gives_way`.
    """
    declared = policy.options_by_owner
    for role, other in itertools.product(own_roles, declared):
        is_own = other in own_roles
        for name, option in declared[role].items():
            clashing = declared[other].get(name)
            if not clashing or clashing.gives_way or (is_own and clashing == option):
                continue
            owner = f"your {other}, with another default" if is_own else f"the policy's {other}"
            raise InvalidKeyError(
                (role,),
                f"its option {name!r} is also an option of {owner}. Rename it in your code, and "
                "wherever the config means yours.",
            )

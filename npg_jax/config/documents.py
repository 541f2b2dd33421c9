"""A config as plain lists, dicts and text that remember the lines on which they were written.

This is where the flow starts. A config is read from a file, a bundled preset or a Python mapping,
and `--set KEY=VALUE` may then change it. No scalar is given a type here: `schema` knows which keys
are numbers, so `no` and `2024` can be names, and `010` is ten.

Code that finds a bad key raises an `InvalidKeyError` with the key's path, and
`Document.locating_faults` adds the file and the line.
"""

import contextlib
import functools
import io
import itertools
import operator
import os
import re
import shlex
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from npg_jax.errors import InputError, quote, suggest
from npg_jax.tables.text import decode, read_bytes

MAX_BYTES = 1_000_000
MAX_VALUES = 250_000
MAX_DEPTH = 20
_KEYS_OF_LISTS = ("policies", "metrics", "grid", "figures")  # One value may stand for a list here.

KeyPath: TypeAlias = tuple[str | int, ...]
"""The keys and list indices that lead to a value, as in `("scenarios", 0, "sigma")`."""
ConfigValue: TypeAlias = Any
"""A value whose type depends on its key: text, a number, a list, a mapping or a user's object."""
Source: TypeAlias = str | os.PathLike[str] | Mapping[str, ConfigValue]
"""Where a config comes from: a file, the name of a bundled preset, or a mapping."""


class InvalidKeyError(InputError):
    """An error about one key of a config, which does not yet say where that key was written."""

    def __init__(self, path: KeyPath, problem: str):
        super().__init__(path, problem)  # With both, it can be sent to another process.
        self.path = path
        self.problem = problem

    @property
    def key(self) -> str:
        """The path as a message shows it, as in `scenarios[0].sigma`."""
        steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in self.path)
        return "".join(steps).lstrip(".")[:100]

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem


@contextlib.contextmanager
def blame(*path: str | int) -> Iterator[None]:
    """Turn a `ValueError` into an `InvalidKeyError` at `path`. Nested uses join their paths."""
    try:
        yield
    except InvalidKeyError as fault:
        raise InvalidKeyError((*path, *fault.path), fault.problem) from None
    except ValueError as error:
        raise InvalidKeyError(path, str(error)) from None


class ChangedKey(NamedTuple):
    """A key that `--set`, or an argument in Python, has changed."""

    path: KeyPath
    key: str
    """The dotted key as the user wrote it."""
    value: object
    origin: str
    """`--set` or `argument`."""

    def spelt(self, key: str) -> str:
        """Write how the user would give this change's value to another dotted key."""
        if self.origin == "argument":
            return (
                f"**{{{key!r}: {quote(self.value)}}}"
                if "." in key
                else f"{key}={quote(self.value)}"
            )
        return f"--set {shlex.quote(f'{key}={self.value}')}"


@dataclass
class Document:
    """The unchecked contents of a config, and where each of its keys was written."""

    data: ConfigValue
    source: str
    """The config as a message names it, which is usually its file."""
    locations: dict[KeyPath, str] = field(default_factory=dict)
    """Where each key was written, as in "study.yaml, line 3" or "--set"."""
    warnings: list[str] = field(default_factory=list)
    changes: list[ChangedKey] = field(default_factory=list)
    """The keys that were set after the config was read."""

    @contextlib.contextmanager
    def locating_faults(self) -> Iterator[None]:
        """Turn an `InvalidKeyError` into an `InputError` that says where its key was written.

        A key that was not written takes the location of the nearest key around it.
        """
        try:
            yield
        except InvalidKeyError as fault:
            around = (fault.path[:end] for end in range(len(fault.path), 0, -1))
            found = (self.locations[path] for path in around if path in self.locations)
            raise InputError(
                f"{next(found, self.source)}: {fault}{self._brackets(fault)}"
            ) from None

    def _brackets(self, fault: InvalidKeyError) -> str:
        """Return a sentence that adds brackets to a list written as `2,4`, or else empty text."""
        key = fault.path[: 2 if fault.path[:1] in (("grid",), ("figures",)) else 1]
        written = self.value_at(key) if key and key[0] in _KEYS_OF_LISTS else None
        items = re.split(r"\s*[,;]\s*|\s+", written.strip()) if isinstance(written, str) else []
        if len(items) < 2 or not all(items):
            return ""
        return f" For several values write brackets, as in [{', '.join(items)[:60]}]."

    def value_at(self, path: KeyPath) -> ConfigValue:
        """Return the unchecked value that the path leads to, or None if there is none."""
        try:
            return functools.reduce(operator.getitem, path, self.data)
        except (LookupError, TypeError):
            return None


def presets() -> dict[str, Path]:
    """Find the bundled configs: inside the package if installed, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "presets" if (package / "presets").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_config(source: Source) -> tuple[Document, Path]:
    """Read a config, and return it with the folder at which its own paths start."""
    if isinstance(source, Mapping):
        return Document(copied(source), "config"), Path()
    path = Path(source)
    if not os.path.isfile(path) and str(source) in presets():  # noqa: PTH113
        path = presets()[str(source)]
    if not os.path.exists(path):  # noqa: PTH110
        hint = suggest(path.stem, presets())
        raise InputError(f"There is no file {source}. Check the path, or name a preset. {hint}")
    text, is_guess = decode(read_bytes(path, MAX_BYTES), str(source))
    document = parse(text.replace("\N{NO-BREAK SPACE}", " "), str(source))  # Pasted from a page.
    if is_guess:
        document.warnings.append(
            f"{source} is not UTF-8, and was read as Windows-1252. Check the accents in its names."
        )
    if not isinstance(document.data, dict):
        state = "empty" if document.data is None else "not lines of `key: value`"
        raise InputError(
            f"{source}, line 1: the config is {state}. "
            "It needs trials, horizon, policies and scenarios."
        )
    return document, path.parent


def copied(value: object) -> ConfigValue:
    """Copy a Python value into plain dicts and lists, which `set_key` is free to change."""
    if isinstance(value, Mapping):
        return {key: copied(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [copied(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def parse(text: str, source: str) -> Document:
    """Parse YAML text, which messages will call `source`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            root = YAML(typ="safe", pure=True).compose(text)
    except YAMLError as error:
        raise _syntax_error(error, text, source) from None
    except RecursionError:
        raise InputError(f"{source} is nested more than {MAX_DEPTH} deep. Flatten it.") from None
    document = Document(None, source)
    if root is not None:
        with document.locating_faults():
            document.data = _NodeReader(document).read(root, (), 0)
    return document


def to_yaml(config: Mapping[str, ConfigValue]) -> str:
    """Write a config of plain values as YAML text, which `parse` reads back."""
    writer = YAML(typ="safe", pure=True)
    writer.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    writer.width = 100
    text = io.StringIO()
    writer.dump(config, text)
    return text.getvalue()


def _syntax_error(error: YAMLError, text: str, source: str) -> InputError:
    mark = getattr(error, "problem_mark", None)
    index = mark.line if mark else text.count("\n", 0, getattr(error, "position", 0))
    line = "".join(text.split("\n")[index : index + 1])
    problem = getattr(error, "problem", None) or getattr(error, "reason", "unreadable")
    if "\t" in line:
        key = re.sub(r"^[\s{-]*|[:,].*", "", line)[:40]
        return InputError(f"{source}, line {index + 1}: {key}: YAML forbids this tab. Use spaces.")
    return InputError(
        f"{source}, line {index + 1}: not valid YAML ({problem}). "
        "Check the indentation, brackets and quotes there and just above."
    )


@dataclass
class _NodeReader:
    """Turns YAML's nodes into plain values, and notes the line of each key in the document."""

    document: Document
    values_read: int = 0

    def read(self, node: Node, path: KeyPath, depth: int) -> ConfigValue:
        """Return the value of the node at `path`, with aliases and `<<` expanded."""
        self._count(path, depth)
        if isinstance(node, ScalarNode):
            return node.value if node.value or node.style else None
        if isinstance(node, SequenceNode):
            self._check_commas(node, path)
            children = {index: (item, item) for index, item in enumerate(node.value)}
        else:
            children = self._entries(node, path, depth)
        data = {}
        for key, (where, value) in children.items():
            self._note_line((*path, key), where)
            data[key] = self.read(value, (*path, key), depth + 1)
        return list(data.values()) if isinstance(node, SequenceNode) else data

    def _note_line(self, path: KeyPath, node: Node) -> None:
        self.document.locations[path] = f"{self.document.source}, line {node.start_mark.line + 1}"

    def _refuse(self, path: KeyPath, node: Node, problem: str) -> InvalidKeyError:
        self._note_line(path, node)
        return InvalidKeyError(path, problem)

    def _count(self, path: KeyPath, depth: int) -> None:
        """Count one value, so that aliases cannot expand a small file without limit."""
        self.values_read += 1
        if self.values_read > MAX_VALUES or depth > MAX_DEPTH:
            raise InvalidKeyError(
                path[:1],
                f"aliases or nesting pass the limit of {MAX_VALUES:,} values, {MAX_DEPTH} deep. "
                "Use `grid` to vary parameters.",
            )

    def _entries(
        self, node: Node, path: KeyPath, depth: int
    ) -> dict[ConfigValue, tuple[Node, Node]]:
        """Return the key and value nodes of a mapping by name, with `<<` merged in."""
        if not isinstance(node, MappingNode):
            raise self._refuse(path, node, "`<<` takes an alias of a mapping, as in `<<: *base`.")
        own: dict[str, tuple[Node, Node]] = {}
        for key, value in node.value:
            self._count(path, depth)
            if not isinstance(key, ScalarNode):
                raise self._refuse(path, key, "a key must be a word. Check the brackets.")
            for name, (_, before) in list(own.items())[-1:]:
                if _split_by_comma(before, key):
                    number = f"{before.value},{key.value}"
                    raise self._refuse((*path, name), key, comma_problem(number))
            if key.value in own:
                first = own[key.value][0].start_mark.line + 1
                raise self._refuse((*path, key.value), key, f"is also on line {first}. Keep one.")
            own[key.value] = key, value
        if "<<" in own:
            _, bases = own.pop("<<")
            for base in bases.value if isinstance(bases, SequenceNode) else [bases]:
                own = self._entries(base, path, depth + 1) | own
        return own

    def _check_commas(self, node: SequenceNode, path: KeyPath) -> None:
        """Refuse decimal commas: `[1,2,3]` is three numbers, but `[0,5, 1,5]` was meant as two."""
        pairs = list(itertools.pairwise(node.value))
        split = [(left, right) for left, right in pairs if _split_by_comma(left, right)]
        if split and (len(split) < len(pairs) or any(r.value[:2] == "00" for _, r in split)):
            left, right = split[0]
            raise self._refuse(path, left, comma_problem(f"{left.value},{right.value}"))


def _split_by_comma(left: Node, right: Node) -> bool:
    """Tell whether YAML made two scalars of what may be one number, such as `3,2`."""
    return (
        all(isinstance(node, ScalarNode) and not node.style for node in (left, right))
        and left.end_mark.index + 1 == right.start_mark.index
        and (left.value[-1:] + right.value[:1]).isdigit()
    )


def comma_problem(number: str) -> str:
    """Return the message that refuses a number with a comma in it."""
    return f"{number[:40]!r} has a comma. Write decimals as 3.2, and thousands as 20000 or 20_000."


def set_key_from_text(document: Document, assignment: str) -> None:
    """Change the document as `--set KEY=VALUE` asks, where VALUE is YAML."""
    key, equals, value = assignment.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {assignment}: write KEY=VALUE, as in --set trials=1000.")
    set_key(document, key.strip(), parse(value, f"--set {key}").data, "--set")


_DOTTED_GRID_KEY = r"(scenario\.)?(features\..+\.effect|drift\.\d+\.\w+|noise\.\w+)|scenario\.\w+"


def set_key(document: Document, key: str, value: object, origin: str) -> None:
    """Change one key of the document.

    Args:
        document: The config to change.
        key: A dotted path, such as `scenarios.fig5.sigma`. A list's entry goes by its label, its
            name or its index.
        value: The key's new value.
        origin: Where messages will say that the key was written.
    """
    path: KeyPath = ()
    holder = document.data
    rest = key
    step: ConfigValue  # An index in a list, or a key in a dict.
    while True:
        if isinstance(holder, list):
            step, rest = _find_entry(holder, rest, f"{origin} {key}")
            if isinstance(holder[step], str) and rest:
                holder[step] = {"name": holder[step]}
        elif isinstance(holder, dict):
            is_one_key = path == ("grid",) and re.fullmatch(_DOTTED_GRID_KEY, rest)
            step, _, rest = (rest, "", "") if is_one_key else rest.partition(".")
            if rest and holder.get(step) is None:
                holder[step] = {}
        else:
            raise InputError(f"{origin} {key}: {path[-1]} is a single value, with no keys in it.")
        path += (step,)
        if not rest:
            break
        holder = holder[step]
    holder[step] = value
    kept = {at: line for at, line in document.locations.items() if at[: len(path)] != path}
    document.locations = kept | {path: origin}
    earlier = (change for change in document.changes if change.path in kept)
    document.changes = [*earlier, ChangedKey(path, key, value, origin)]


def _find_entry(entries: list[object], rest: str, context: str) -> tuple[int, str]:
    """Return the index that `rest` starts by naming, and what follows. A name may hold dots."""
    names = [
        str(entry.get("label") or entry.get("name") if isinstance(entry, dict) else entry)
        for entry in entries
    ]
    by_name = sorted(enumerate(names), key=lambda pair: -len(pair[1]))
    candidates = [*by_name, *((index, str(index)) for index in range(len(entries)))]
    for fold in (str, str.lower):
        for index, name in candidates:
            if fold(f"{rest}.").startswith(fold(f"{name}.")):
                return index, rest[len(name) + 1 :]
    word = rest.partition(".")[0]
    raise InputError(f"{context}: there is no entry {word!r}. {suggest(word, names)}")

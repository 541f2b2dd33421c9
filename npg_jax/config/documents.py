"""YAML as plain lists, dicts and text that remember their lines.

No scalar is given a type here. The schema knows which are numbers, so `no` and `2024` can be
names, and `010` is ten.

Where a config comes from: a file, a bundled preset or a Python mapping.

Changing one key of a config, as `--set KEY=VALUE` does.
"""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from npg_jax.errors import InputError, suggest
from npg_jax.tables.text import decode, read_bytes

MAX_BYTES = 1_000_000
MAX_VALUES = 250_000
MAX_DEPTH = 20

KeyPath: TypeAlias = tuple[str | int, ...]


@dataclass
class Document:
    data: Any
    source: str
    places: dict[KeyPath, str] = field(default_factory=dict)
    """Where each key was written, as a message says it."""
    warnings: list[str] = field(default_factory=list)

    def error(self, path: KeyPath, problem: str) -> InputError:
        """An error about the key at `path`, placed at it or at the nearest key around it."""
        around = (path[:end] for end in range(len(path), 0, -1))
        place = next((self.places[key] for key in around if key in self.places), self.source)
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
        return InputError(": ".join(filter(None, [place, key.lstrip(".")[:100], problem])))

    @contextlib.contextmanager
    def blame(self, *path: str | int) -> Iterator[None]:
        """Turn a `ValueError` raised inside into an error about the key at `path`."""
        try:
            yield
        except ValueError as error:
            raise self.error(path, str(error)) from None


def parse(text: str, source: str) -> Document:
    try:
        with warnings.catch_warnings(action="ignore"):
            root = YAML(typ="safe", pure=True).compose(text)
    except YAMLError as error:
        raise _syntax_error(error, text, source) from None
    except RecursionError:
        raise InputError(f"{source} is nested more than {MAX_DEPTH} deep. Flatten it.") from None
    reader = _Reader(Document(None, source))
    reader.document.data = None if root is None else reader.read(root, (), 0)
    return reader.document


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
class _Reader:
    document: Document
    values: int = 0

    def read(self, node: Node, path: KeyPath, depth: int) -> Any:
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
            self._place((*path, key), where)
            data[key] = self.read(value, (*path, key), depth + 1)
        return list(data.values()) if isinstance(node, SequenceNode) else data

    def _place(self, path: KeyPath, node: Node) -> None:
        self.document.places[path] = f"{self.document.source}, line {node.start_mark.line + 1}"

    def _refuse(self, path: KeyPath, node: Node, problem: str) -> InputError:
        self._place(path, node)
        return self.document.error(path, problem)

    def _count(self, path: KeyPath, depth: int) -> None:
        self.values += 1
        if self.values > MAX_VALUES or depth > MAX_DEPTH:
            raise self.document.error(
                path[:1],
                f"aliases or nesting pass the limit of {MAX_VALUES:,} values, {MAX_DEPTH} deep. "
                "Use `grid` to vary parameters.",
            )

    def _entries(self, node: Node, path: KeyPath, depth: int) -> dict[Any, tuple[Node, Node]]:
        """The key and value nodes of a mapping by name, with `<<` merged in."""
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
        """`[1,2,3]` is three numbers, but `[0,5, 1,5]` was meant as two."""
        pairs = list(zip(node.value, node.value[1:], strict=False))
        split = [(left, right) for left, right in pairs if _split_by_comma(left, right)]
        if split and (len(split) < len(pairs) or any(r.value[:2] == "00" for _, r in split)):
            left, right = split[0]
            raise self._refuse(path, left, comma_problem(f"{left.value},{right.value}"))


def _split_by_comma(left: Node, right: Node) -> bool:
    """Whether YAML made two scalars of what may be one number, such as `3,2`."""
    return (
        all(isinstance(node, ScalarNode) and not node.style for node in (left, right))
        and left.end_mark.index + 1 == right.start_mark.index
        and (left.value[-1:] + right.value[:1]).isdigit()
    )


def comma_problem(number: str) -> str:
    return f"{number[:40]!r} has a comma. Write decimals as 3.2, and thousands as 20000 or 20_000."


Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]


def presets() -> dict[str, Path]:
    """The bundled configs: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "presets" if (package / "presets").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_config(source: Source) -> tuple[Document, Path]:
    """The config's document, and the folder against which its paths are resolved."""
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


def copied(value: Any) -> Any:
    """Plain dicts and lists that overrides can change without touching the caller's."""
    if isinstance(value, Mapping):
        return {key: copied(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [copied(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def set_key_from_text(document: Document, assignment: str) -> None:
    """Apply `KEY=VALUE`, where VALUE is YAML."""
    key, equals, value = assignment.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {assignment}: write KEY=VALUE, as in --set trials=1000.")
    set_key(document, key.strip(), parse(value, f"--set {key}").data, "--set")


def set_key(document: Document, key: str, value: Any, place: str) -> None:
    """Set a dotted key. List entries go by label, name or index: `scenarios.fig5.sigma`."""
    path: KeyPath = ()
    holder, rest = document.data, key
    while True:
        if isinstance(holder, list):
            step, rest = _entry(holder, rest, f"{place} {key}")
            if isinstance(holder[step], str) and rest:
                holder[step] = {"name": holder[step]}
        elif isinstance(holder, dict):
            is_effect = path == ("grid",) and re.fullmatch(r"features\..+\.effect", rest)
            step, _, rest = (rest, "", "") if is_effect else rest.partition(".")
            if rest and holder.get(step) is None:
                holder[step] = {}
        else:
            raise InputError(f"{place} {key}: {path[-1]} is a single value, with no keys in it.")
        path += (step,)
        if not rest:
            break
        holder = holder[step]
    holder[step] = value
    kept = {at: line for at, line in document.places.items() if at[: len(path)] != path}
    document.places = kept | {path: place}


def _entry(entries: list[Any], rest: str, context: str) -> tuple[Any, str]:
    """The index that the start of `rest` names, and what follows it. A name may hold dots."""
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

"""Where a config comes from: a file, a bundled preset or a Python mapping."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from npg_jax.config.document import MAX_BYTES, Document, parse
from npg_jax.errors import InputError, suggest
from npg_jax.tables.text import decode, read_bytes

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]


def presets() -> dict[str, Path]:
    """The bundled configs: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "presets" if (package / "presets").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read(source: Source) -> tuple[Document, Path]:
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

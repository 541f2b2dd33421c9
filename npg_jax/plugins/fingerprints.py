"""Digests that tell when a user's code has changed, whichever versions of libraries are installed.

The digest of a user's part goes into the key of each cell that plays it. So a change to what this
module feeds into a digest would stop every result stored with such a part from being reused.
Only this digest shows an edit too small for a replay to see, once an upgrade has changed the trace.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import inspect
import numbers
import os
import re
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from tokenize import TokenError
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import psutil

_PACKAGE = Path(__file__).parents[1]
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_LIBRARIES = (_PACKAGE, _STANDARD_LIBRARY, *site.getsitepackages(), site.USER_SITE)
_MAX_DEPTH = 100
_MAX_NESTED_SETS = 3


def fingerprint(*things: object) -> str:
    """Return a digest of the source of the user's functions, and of the values that they can reach.

    A library's function counts by its name alone.
    """
    return _ObjectHasher().digest(things)


@functools.cache
def package_digest() -> str:
    """Return a digest of this package's own source files."""
    return fingerprint([path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))])


def reachable(*things: object) -> list[object]:
    """List the objects, other than numbers and text, that these things' fingerprint visits."""
    hasher = _ObjectHasher()
    hasher.digest(things)
    return list(hasher.seen.values())


class _ObjectHasher:
    """Visits everything that some objects can reach, in a fixed order, and hashes what it finds."""

    def __init__(self, open_sets: tuple[int, ...] = ()) -> None:
        self.seen: dict[int, object] = {}  # It holds each object, so that no id is used twice.
        self._open_sets = open_sets

    def digest(self, thing: object, depth: int = 0) -> str:
        """Return the digest of an object. What this hasher has already seen is skipped."""
        digest = hashlib.sha256()
        for piece in self._pieces(thing, depth):
            content = piece.encode(errors="replace") if isinstance(piece, str) else piece
            digest.update(hashlib.sha256(content).digest())
        return digest.hexdigest()

    def _pieces(self, thing: object, depth: int) -> Iterator[str | bytes]:
        if isinstance(thing, bytes):
            yield thing
        elif thing is None or isinstance(thing, str | numbers.Number):
            yield ascii(thing)
        elif id(thing) not in self.seen and id(thing) not in self._open_sets and depth < _MAX_DEPTH:
            self.seen[id(thing)] = thing
            if not isinstance(thing, set | frozenset):
                for part in _parts(thing):
                    yield from self._pieces(part, depth + 1)
                return
            # A set has no order, so each member is hashed alone. A member may lead back to the
            # set, and sets of such members multiply the work, so few sets may be nested.
            nested = (*self._open_sets, id(thing))
            members = thing if len(nested) <= _MAX_NESTED_SETS else ()
            digests = (_ObjectHasher(nested).digest((member,), depth) for member in members)
            yield from map(ascii, sorted(digests))


def _parts(thing: Any) -> list[object]:
    """List the objects that stand for this one in a digest."""
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, tuple | list):
        return [len(thing), *thing]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, FunctionType) and is_users(thing):
        return _function_parts(thing)
    if isinstance(thing, type):
        return [*_public(thing).items(), thing.__bases__] if is_users(thing) else [thing.__name__]
    if isinstance(thing, property):
        return [thing.fget]
    if hasattr(type(thing), "__array__"):
        return _array_parts(thing)
    if is_users(type(thing)):
        return [type(thing), getattr(thing, "__dict__", None)]
    if callable(thing) and is_users(unwrapped := inspect.unwrap(thing)):
        return [unwrapped]
    return [getattr(thing, "__name__", None)]


def _public(kind: type) -> dict[str, object]:
    return {k: v for k, v in vars(kind).items() if k == "__call__" or not k.startswith("__")}


def _array_parts(thing: object) -> list[object]:
    try:
        array = np.asarray(thing)
    except Exception:  # A key of `jax.random`, or another library's array that refuses NumPy.
        return [str(thing)]
    return [array.tolist()] if array.dtype == object else [str(array.dtype), array.tobytes()]


def _function_parts(function: FunctionType) -> list[object]:
    """List a function's source and defaults, and the outer values that its code names."""
    names = [name for code in _nested(function.__code__) for name in code.co_names]
    reached = [function.__globals__[name] for name in names if name in function.__globals__]
    reached += [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]
    for module in reached:  # It grows as it goes, which follows `package.module.value`.
        if isinstance(module, ModuleType) and is_users(module):
            found = (vars(module)[name] for name in names if name in vars(module))
            reached += [value for value in found if all(value is not old for old in reached)]
    return [_text(function.__code__), function.__defaults__, function.__kwdefaults__, *reached]


def _is_filled(cell: CellType) -> bool:
    try:
        return cell.cell_contents is not cell
    except ValueError:
        return False


def _text(code: CodeType) -> str | list[object]:
    """Return the source, or the bytecode if it was typed at a prompt or its file has changed."""
    constants = [_text(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    # Code that was run from a document, such as a Markdown page, has a file that is not Python.
    with contextlib.suppress(OSError, SyntaxError, TokenError):
        if not is_edited(code):
            return inspect.getsource(code)
    return [code.co_code, code.co_names, constants]


def is_edited(code: CodeType) -> bool:
    """Tell whether the code's file was saved while this process ran, and now gives other code.

    Only this shows a function that was edited before `imports` first saw its module. It also keeps
    the old function's results from being stored under the new source's digest.
    """
    path = Path(code.co_filename)
    try:
        if path.stat().st_mtime < psutil.Process().create_time() - 2:  # Clocks are this coarse.
            return False
        module = compile(path.read_bytes(), path, "exec", dont_inherit=True)
    except OSError:
        return False
    except (SyntaxError, ValueError):
        return True
    return code not in _nested(module)


def _nested(code: CodeType) -> Iterator[CodeType]:
    """Yield the code, and that of every function and class that is defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def is_users(thing: object) -> bool:
    """Tell whether a function, class or module is the user's, and not Python's or a library's."""
    if isinstance(thing, FunctionType):
        file = thing.__code__.co_filename
        return not file.startswith("<frozen") and not _is_in_library(file)
    if not isinstance(thing, type | ModuleType):
        return False
    module = inspect.getmodule(thing)
    if file := getattr(module, "__file__", ""):
        return not _is_in_library(file)
    return getattr(module, "__name__", None) == "__main__" or hasattr(module, "__path__")


@functools.cache
def _is_in_library(file: str) -> bool:
    """Tell whether the file belongs to Python or to a package, wherever that is installed."""
    if f"{os.sep}site-packages{os.sep}" in file or file.startswith(_STANDARD_LIBRARY + os.sep):
        return True  # This spares thousands of modules the slow search below.
    path = Path(file).resolve()
    if {"site-packages", "dist-packages"} & {*path.parts}:
        return True
    if any(folder and path.is_relative_to(Path(folder).resolve()) for folder in _LIBRARIES):
        return True
    roots = (Path(entry).resolve() for entry in sys.path if isinstance(entry, str))
    return any(
        path.relative_to(root).parts[0] in _installed_in(root)
        for root in roots
        if root in path.parents
    )


@functools.cache
def _installed_in(folder: Path) -> set[str]:
    """Name the files and folders that an installer, such as `pip --target`, put in a folder."""
    installed = importlib.metadata.distributions(path=[str(folder)])
    records = "\n".join(package.read_text("RECORD") or "" for package in installed)
    return set(re.findall(r"(?m)^[^/,\n]+", records))

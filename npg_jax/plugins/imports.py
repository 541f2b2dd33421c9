"""Finding the user's object that `file.py:name` or `package.module:name` names in a config.

Python imports a module only once, so in a notebook an edited file would go unnoticed. This module
remembers the text of the user's modules, and imports again the ones that have changed. Only that
text shows an edited constant, and only the graph of imports shows who has copied the old value. A
problem is a `ValueError`, to which the caller adds the key.
"""

import ast
import contextlib
import importlib
import importlib.util
import linecache
import sys
import traceback
from pathlib import Path
from types import FunctionType, ModuleType
from typing import TypeGuard

from npg_jax.engine.machine import refuse_fork
from npg_jax.errors import suggest
from npg_jax.plugins.fingerprints import is_edited, is_users, reachable

_SOURCES: dict[str, tuple[object, bytes]] = {}
"""For each of the user's modules: its spec, which a reload replaces, and its text at that time."""
_IMPORTED_FROM: dict[str, Path] = {}
"""The folder of the file that was being loaded when each module was first imported."""


def find(reference: str, folder: Path = Path()) -> tuple[object, bytes]:
    """Return the object that a reference names, and the text of the file that defines it."""
    origin, _, attribute = reference.rpartition(":")
    if not origin or not attribute:
        raise ValueError(f"write file.py:name or package.module:name, not {reference!r}.")
    local_file = folder / (origin if origin.endswith(".py") else origin.replace(".", "/") + ".py")
    if origin.endswith(".py") and not local_file.is_file():
        raise ValueError(f"there is no file {local_file}. The path starts at the config's folder.")
    refuse_fork()  # The file may use JAX as it is run.
    home = local_file.parent.resolve()
    _forget_outdated(local_file if local_file.is_file() else origin, home)
    known = set(sys.modules)
    search = [str(path.resolve()) for path in (home, folder, Path())]
    sys.path.extend(search)
    # Bytecode is trusted by size and whole seconds, so a quick edit could be missed.
    writes_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        module = _run_file(local_file) if local_file.is_file() else importlib.import_module(origin)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if origin in frame.filename]
        where = f"{origin}, line {lines[-1]}" if lines else origin
        raise ValueError(f"{where} failed to load: {type(error).__name__}: {error}") from None
    finally:
        sys.dont_write_bytecode = writes_bytecode
        del sys.path[-len(search) :]
        _IMPORTED_FROM.update(dict.fromkeys(sys.modules.keys() - known, home))
        note_sources()
    if not hasattr(module, attribute):
        public = [name for name in vars(module) if not name.startswith("_")]
        raise ValueError(f"{origin} defines no {attribute!r}. {suggest(attribute, public)}")
    file = getattr(module, "__file__", None)
    return getattr(module, attribute), Path(file).read_bytes() if file else b""


def _run_file(path: Path) -> ModuleType:
    """Run the file as it is now, whatever this process has imported before."""
    module = ModuleType(f"_npg_user_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    linecache.cache.pop(str(path), None)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def note_sources() -> None:
    """Remember the text of each of the user's modules, so that a later edit can be seen."""
    for name, module in list(sys.modules.items()):
        if _is_users_file(module) and _SOURCES.get(name, [None])[0] is not module.__spec__:
            _SOURCES[name] = module.__spec__, _text(module)


def outdated_files(functions: list[object]) -> list[str]:
    """List the files behind a user's functions that were edited after Python had imported them."""
    reached = [x for x in reachable(functions) if _is_function(x)]
    homes = {str(function.__globals__.get("__name__")) for function in reached}
    modules = _import_graph(homes & sys.modules.keys())
    files = {str(sys.modules[name].__file__) for name in modules if _has_changed(name)}
    return sorted(files | {x.__code__.co_filename for x in reached if is_edited(x.__code__)})


def _forget_outdated(start: Path | str, folder: Path) -> None:
    """Make Python import again each module that a file or module needs, if it is out of date.

    A module is out of date if its file has changed, if this folder has another file of its name, or
    if it imports a module that is out of date. The others keep their values, which the user's
    program may have set.
    """
    importlib.invalidate_caches()
    needs = _import_graph(_imports(start.read_bytes(), "") if isinstance(start, Path) else {start})
    outdated = {
        name
        for name in needs
        if _has_changed(name)
        or any(is_edited(x.__code__) for x in vars(sys.modules[name]).values() if _is_function(x))
        or (_IMPORTED_FROM.get(name, folder) != folder and _is_in(folder, name))
    }
    while more := {name for name in needs.keys() - outdated if needs[name] & outdated}:
        outdated |= more
    for name in outdated - {"__main__"}:
        module = sys.modules.pop(name)
        package, _, attribute = name.rpartition(".")
        if package in sys.modules:  # `from package import module` would find the old one there.
            vars(sys.modules[package]).pop(attribute, None)
        with contextlib.suppress(OSError):
            Path(importlib.util.cache_from_source(str(module.__file__))).unlink()
    linecache.checkcache()


def _is_function(value: object) -> TypeGuard[FunctionType]:
    return isinstance(value, FunctionType) and is_users(value)


def _is_in(folder: Path, name: str) -> bool:
    top = folder / name.partition(".")[0]
    return top.is_dir() or top.with_suffix(".py").is_file()


def _is_users_file(module: object) -> TypeGuard[ModuleType]:
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return isinstance(file, str) and file.endswith(".py") and is_users(module)


def _text(module: ModuleType) -> bytes:
    with contextlib.suppress(OSError):
        return Path(str(module.__file__)).read_bytes()
    return b""


def _has_changed(name: str) -> bool:
    """Tell whether a loaded module's file differs from the text that `note_sources` saw."""
    module = sys.modules[name]
    spec, text = _SOURCES.get(name, (None, b""))
    return spec is not None and spec is module.__spec__ and text != _text(module)


def _import_graph(names: set[str]) -> dict[str, set[str]]:
    """Map each of the user's loaded modules that these names lead to, to what it imports."""
    needs: dict[str, set[str]] = {}
    waiting = list(names)
    while waiting:
        name = waiting.pop()
        if name not in needs and _is_users_file(module := sys.modules.get(name)):
            needs[name] = _imports(_text(module), module.__package__ or "")
            waiting += needs[name]
    return needs


def _imports(source: bytes, package: str) -> set[str]:
    """Name the modules that a source may import, with the packages above them."""
    names = set()
    with contextlib.suppress(SyntaxError, ValueError, ImportError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names |= {f"{base}.{alias.name}" for alias in node.names}
    return {name.rsplit(".", up)[0] for name in names for up in range(name.count(".") + 1)}

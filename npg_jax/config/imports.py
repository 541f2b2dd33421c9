"""Finding what `file.py:name` or `package.module:name` names. Problems are `ValueError`s."""

import importlib
import linecache
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from npg_jax.errors import suggest


def find(reference: str, folder: Path = Path()) -> tuple[Any, bytes]:
    """The object, and the text of the file that defines it."""
    place, _, attribute = reference.rpartition(":")
    if not place or not attribute:
        raise ValueError(f"write file.py:name or package.module:name, not {reference!r}.")
    beside = folder / (place if place.endswith(".py") else f"{place.replace('.', '/')}.py")
    if place.endswith(".py") and not beside.is_file():
        raise ValueError(f"there is no file {beside}. The path starts at the config's folder.")
    search = [str(path.resolve()) for path in (beside.parent, folder, Path())]
    sys.path.extend(search)
    # Bytecode is trusted by size and whole seconds, so a quick edit could be missed.
    writes_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        module = _run_file(beside) if beside.is_file() else importlib.import_module(place)
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if place in f.filename]
        where = f"{place}, line {lines[-1]}" if lines else place
        raise ValueError(f"{where} failed to load: {type(error).__name__}: {error}") from None
    finally:
        sys.dont_write_bytecode = writes_bytecode
        del sys.path[-len(search) :]
    if not hasattr(module, attribute):
        public = [name for name in vars(module) if not name.startswith("_")]
        raise ValueError(f"{place} defines no {attribute!r}. {suggest(attribute, public)}")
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

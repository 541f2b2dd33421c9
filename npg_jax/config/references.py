"""The places where a config names the user's own files: code, and tables of features or residuals.

Such paths start at the config's folder. `npg tune` rewrites them for the config that it saves in
another folder, and `npg verify` lists them before it runs anything.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from npg_jax.config.documents import ConfigValue, KeyPath
from npg_jax.store.names import FROM_PYTHON


class Reference(NamedTuple):
    """One value of a config that names something of the user's."""

    place: KeyPath
    text: str
    is_code: bool

    @property
    def origin(self) -> str:
        """The file or the module, without the name of the object in it."""
        return self.text.rpartition(":")[0].strip() if self.is_code else self.text

    def file_in(self, folder: Path) -> Path:
        """Return the file that is meant if the config is in this folder. It may not exist."""
        is_module = self.is_code and not self.origin.endswith(".py")
        return folder / (self.origin.replace(".", "/") + ".py" if is_module else self.origin)

    def naming(self, file: str) -> str:
        """Return the text of the same reference, with another path to its file."""
        return f"{file}:{self.text.rpartition(':')[2]}" if self.is_code else file


def references(value: ConfigValue, place: KeyPath = ()) -> Iterator[Reference]:
    """Yield every reference in the plain contents of a config.

    Any text with a colon counts as code, unless it stands where only a name can. So a new key that
    takes code is found without being listed here.
    """
    if isinstance(value, dict | list):
        for step, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from references(item, (*place, step))
    elif isinstance(value, str | os.PathLike):
        value = str(value)
        match place:
            case (
                ("scenarios", int(), "features", int(), "file")
                | ("scenarios", int(), "noise", "file")
                | ("grid", str(), int(), "file")
            ):
                yield Reference(place, value, is_code=False)
            case ("scenarios" | "policies", int(), "name" | "label"):
                pass
            case (
                ("scenarios", int(), "features", *_) | ("figures" | "metrics", *_) | (*_, "column")
            ):
                pass
            case _ if ":" in value or value == FROM_PYTHON:
                yield Reference(place, value, is_code=True)

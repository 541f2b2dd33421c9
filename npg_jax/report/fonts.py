"""Finding installed fonts for the letters that the house font lacks."""

import contextlib
import unicodedata
import warnings
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from npg_jax.errors import Caution

_HOUSE = "DejaVu Sans"


def families_for(text: str) -> list[str]:
    """The house font, then those that it must fall back on. Warns of letters that none has."""
    missing = {x for x in text if unicodedata.category(x)[0] not in "CZ"}
    missing, families = missing - _letters(font_manager.findfont(_HOUSE)), [_HOUSE]
    for path in sorted(font_manager.findSystemFonts(), key=_plainness) if missing else ():
        if found := missing & _letters(path):
            font_manager.fontManager.addfont(path)  # Matplotlib's own list may be older than it.
            families.append(FT2Font(path).family_name)
            if not (missing := missing - found):
                break
    if missing:
        warnings.warn(
            f"No installed font has {''.join(sorted(missing))[:20]}, so the figures show boxes for "
            "them. Install one that does, such as Noto Sans, and run `npg plot`.",
            Caution,
            stacklevel=2,
        )
    return families


def _plainness(path: str) -> tuple[bool, bool, str]:
    return "Sans" not in path, "Regular" not in path, path


@cache
def _letters(path: str) -> frozenset[str]:
    with contextlib.suppress(OSError, RuntimeError):
        font = FT2Font(path)
        if font.scalable and "LastResort" not in font.family_name.replace(" ", ""):
            return frozenset(map(chr, font.get_charmap()))
    return frozenset()

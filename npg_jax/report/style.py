"""The look that all figures share: colours, fonts, legends and log axes, and saving to files.

Every module that draws does so inside `figure_style`, and hands its figure to `render`.
"""

import contextlib
import io
import itertools
import logging
import math
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, TypeAlias

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, FigureBase
from matplotlib.ft2font import FT2Font
from matplotlib.legend import Legend
from matplotlib.ticker import Formatter, LogLocator, NullLocator

from npg_jax.errors import Caution
from npg_jax.report.filenames import FORMATS

Options: TypeAlias = dict[str, Any]
"""Keyword arguments for Matplotlib, such as the colour and the dashes of a line."""

# Okabe and Ito's palette. Dashes differ too, so that no two lines rely on colour alone.
BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
PINK = "#CC79A7"
ORANGE = "#E69F00"
SKY = "#56B4E9"
BLACK = "#222222"
GREY = "#BBBBBB"
_COLOURS = (BLUE, RED, GREEN, PINK, ORANGE, SKY, BLACK)
_DASHES = ("-", (0, (5, 1.5)), (0, (4, 1, 1, 1)), (0, (1, 1)))
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_FONT = "DejaVu Sans"
_MISSING_GLYPH = "Glyph .* missing from font|Matplotlib currently does not"
WIDTH = 7.2
"""The width of a figure in inches, which is that of the text on a journal's page."""

TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
"""Settings that embed TrueType fonts. Journals refuse Matplotlib's default, which is Type 3."""

_RC: Any = {
    "text.parse_math": False,  # A name such as $a_b$ stays text.
    "font.size": 8.5,
    "axes.titlesize": 9,
    "figure.titlesize": 9.5,
    "figure.labelsize": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.color": "#E8E8E8",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    **TRUETYPE,
}


@contextlib.contextmanager
def figure_style(names: str = "") -> Iterator[None]:
    """Apply the shared look within this context, and restore the user's own settings afterwards.

    Args:
        names: All the text of the user's that will be drawn, so that fonts are found for it.
    """
    for logger in ("fontTools", "matplotlib.font_manager"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    with mpl.rc_context(), warnings.catch_warnings():
        # `families_for` warns of missing letters once, and says what to do.
        warnings.filterwarnings("ignore", _MISSING_GLYPH)
        mpl.rcdefaults()
        mpl.rcParams.update(_RC | {"font.family": families_for(names)})
        yield


def line(index: int) -> Options:
    """Return the colour and the dashes of the line with this index."""
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


class _LogTicks(Formatter):
    """A formatter that writes all the ticks in view as plain numbers, or all as powers of ten."""

    _is_plain = True

    def set_locs(self, locs: Sequence[float]) -> None:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        shown = [x for x in locs if low * (1 - 1e-9) <= x <= high * (1 + 1e-9)]
        # Ticks that are not all powers of ten are shorter as plain numbers, up to a million.
        limit = 1e6 if high < 100 * low else 1e4
        self._is_plain = all(0.999e-3 < x < 0.999 * limit for x in shown)

    def __call__(self, x: float, pos: int | None = None) -> str:
        if self._is_plain or x <= 0:
            return f"{x:,.8g}"
        power = math.floor(math.log10(x) + 1e-9)
        lead = f"{x / 10**power:.8g}×".removeprefix("1×")
        return f"{lead}10{str(power).translate(_SUPERSCRIPTS)}"


def label_logarithmically(axis: Axis) -> None:
    """Give plain-text ticks to a log axis whose limits are already set."""
    low, high = sorted(axis.get_view_interval())
    if high < 100 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 3 * low else "all"))
    axis.set_major_formatter(_LogTicks())
    axis.set_minor_locator(NullLocator())


def logarithmic(axes: Axes, which: str) -> None:
    """Put the axis "x", "y" or both ("xy") on a log scale. Call this after all drawing."""
    for name in which:
        axes.set(**{f"{name}scale": "log"})
        label_logarithmically(getattr(axes, f"{name}axis"))


def panel_shape(count: int) -> tuple[int, int]:
    """Return the rows and the columns in which this many panels are laid out."""
    columns = min(count, 2 if count == 4 else 3)
    return math.ceil(count / columns), columns


def panels(figure: FigureBase, count: int) -> list[Axes]:
    """Add this many panels to a figure or a part of one, row by row."""
    grid = figure.add_gridspec(*panel_shape(count))
    return [figure.add_subplot(grid[index]) for index in range(count)]


def legend(figure: Figure, handles: Sequence[Artist], labels: Sequence[str]) -> Legend:
    """Add a legend below the panels, in as many columns as fit."""
    room = figure.get_figwidth() * 14.5  # In characters, of which a handle takes about 8.
    widths = sorted((len(label) + 8 for label in labels), reverse=True)
    columns = max(sum(total <= room for total in itertools.accumulate(widths)), 1)
    return figure.legend(handles, labels, loc="outside lower center", ncols=columns)


JUMP: Options = {"color": "#777777", "linewidth": 0.8, "linestyle": (0, (4, 2))}
"""The look of the line that marks a jump in demand."""


def mark_jumps(axes: Axes, rounds: Sequence[int]) -> None:
    """Draw a vertical line at each round in which demand jumps."""
    for at in rounds:
        axes.axvline(at, zorder=1.5, **JUMP)


def render(figure: Figure, formats: Sequence[str] = FORMATS, dpi: int = 200) -> dict[str, bytes]:
    """Return a figure's files by suffix. They hold no date, so equal figures give equal files."""
    files = {}
    for suffix in formats:
        file = io.BytesIO()
        metadata = {"CreationDate": None} if suffix == "pdf" else None
        figure.savefig(file, format=suffix, dpi=dpi, metadata=metadata)
        figure.set_layout_engine("none")  # The first format's layout serves the others too.
        files[suffix] = file.getvalue()
    return files


def families_for(text: str) -> list[str]:
    """Return the font families that `text` needs: the usual one, then any installed fallbacks.

    A warning names the letters that no installed font has.
    """
    missing = {x for x in text if unicodedata.category(x)[0] not in "CZ"}
    missing -= _letters(font_manager.findfont(_FONT))
    families = [_FONT]
    for path in sorted(font_manager.findSystemFonts(), key=_plain_fonts_first) if missing else ():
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


def _plain_fonts_first(path: str) -> tuple[bool, bool, str]:
    return "Sans" not in path, "Regular" not in path, path


@cache
def _letters(path: str) -> frozenset[str]:
    """Return the characters that the font in a file can draw."""
    with contextlib.suppress(OSError, RuntimeError):
        font = FT2Font(path)
        if font.scalable and "LastResort" not in font.family_name.replace(" ", ""):
            return frozenset(map(chr, font.get_charmap()))
    return frozenset()

"""HTML tables, which many systems export under the name of a workbook."""

from html.parser import HTMLParser

from npg_jax.tables.grids import Grid

_WIDEST_SPAN = 1000


def tables(text: str) -> list[Grid]:
    parser = _Tables()
    parser.feed(text)
    parser.close()
    return [Grid(rows.__iter__) for rows in parser.tables]


class _Tables(HTMLParser):
    """A cell that spans rows is repeated in each, and one that spans columns fills the first."""

    def __init__(self) -> None:
        super().__init__()
        self.tables: list[list[list[str]]] = []
        self._spanning: dict[int, int] = {}  # By column, the rows still to fill.
        self._open: int | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self.tables.append([])
            self._spanning = {}
        elif tag == "tr" and self.tables:
            self.tables[-1].append([])
            self._fill_from_above()
        elif tag in ("td", "th") and self.tables and self.tables[-1]:
            row, spans = self.tables[-1][-1], {key: x or "" for key, x in attrs}
            down, across = (spans.get(key, "") for key in ("rowspan", "colspan"))
            self._open = len(row)
            self._spanning[self._open] = int(down) - 1 if down.isdecimal() else 0
            row += [""] * (min(max(int(across), 1), _WIDEST_SPAN) if across.isdecimal() else 1)
            self._fill_from_above()

    def _fill_from_above(self) -> None:
        *above, row = self.tables[-1][-2:]
        while above and self._spanning.get(len(row), 0) > 0 and len(row) < len(above[0]):
            self._spanning[len(row)] -= 1
            row.append(above[0][len(row)])

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "tr", "table"):
            self._open = None

    def handle_data(self, data: str) -> None:
        if self._open is not None and self.tables[-1] and self._open < len(self.tables[-1][-1]):
            self.tables[-1][-1][self._open] += data.strip()

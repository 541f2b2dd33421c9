"""Recognising totals and subtotals by their arithmetic, whatever they are called.

`estimation.sales` drops the rows that `find` marks before it fits a curve.
"""

import bisect
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from npg_jax.tables.grids import Cells, label

_TOTAL_WORD = re.compile(
    r"(?i)total|\bsum|summe|gesamt|somm[ae]|totaal|razem|итог|всего|合計|合计|小計|小计|总计|總計|합계|소계"
)
_MEAN_WORD = re.compile(r"(?i)\W*(average|avg|mean|mittel\w*|moyenne|promedio|media|平均)\W*")
_LONG_RUN = 6  # A large quantity that is the sum of this many rows is no coincidence.


def find(rows: Sequence[Cells], quantity: np.ndarray, price: np.ndarray) -> np.ndarray:
    """Return whether each row totals or averages other rows, which may be above it or below.

    Args:
        rows: The cells of each row.
        quantity: The quantity in each row, or NaN.
        price: The price in each row, or NaN.
    """
    finder = _TotalFinder(rows, quantity, price)
    down = range(len(rows))
    for order in (down, reversed(down), down):
        finder.mark_sums([i for i in order if not np.isnan(quantity[i]) and not finder.found[i]])
    finder.mark_closing_rows()
    return finder.found


class _TotalFinder:
    """Knows what an ordinary row of a table looks like, and marks the totals in `found`."""

    def __init__(self, rows: Sequence[Cells], quantity: np.ndarray, price: np.ndarray):
        self._rows, self._quantity, self._price = rows, quantity, price
        self.found = np.zeros(len(rows), bool)
        known = quantity[np.isfinite(quantity)]
        self._usual_quantity = np.quantile(known, 0.7) if known.size else 0.0
        sample = rows[:: len(rows) // 200 + 1]
        self._usual_kinds = Counter(map(_cell_kinds, sample)).most_common(1)[0][0] if rows else ()
        digits = next((d for d in range(7) if np.allclose(known, known.round(d), rtol=1e-12)), 7)
        self._rounding_error = 0.5 * 10.0**-digits if digits else 0.0  # In each row's quantity.

    def mark_sums(self, order: list[int]) -> None:
        """Mark each row that sums a run of the rows before it, when they are taken in this order.

        A run starts at the first row, at the second row, or after another total.
        """
        quantities = self._quantity.tolist()
        prices = np.nan_to_num(self._price).tolist()
        sums = (0.0, 0, 0.0, 0.0)  # The quantity, rows, price and revenue, added up so far.
        starts = [sums]  # The sums at each row where a run may start.
        for step, index in enumerate(order):
            quantity, price = quantities[index], prices[index]
            nearest = bisect.bisect_left(starts, (sums[0] - quantity,))
            runs = (
                [now - then for now, then in zip(sums, start, strict=True)]
                for start in starts[max(nearest - 1, 0) : nearest + 1]
            )
            if quantity > 0 and any(self._is_total_of(index, run) for run in runs):
                self.found[index] = True
            else:
                sums = sums[0] + quantity, sums[1] + 1, sums[2] + price, sums[3] + price * quantity
            if self.found[index] or step == 0:
                starts.append(sums)

    def mark_closing_rows(self) -> None:
        """Mark averages, and totals of more rows than the table still has, by their names."""
        uses = Counter(name for row in self._rows for name in _total_words(row))
        for index in range(max(len(self._rows) - 3, 0), len(self._rows)):
            row, quantity = self._rows[index], self._quantity[index]
            others = self._quantity[:index][~self.found[:index] & ~np.isnan(self._quantity[:index])]
            if not others.size or self.found[index]:
                continue
            says_mean = any(isinstance(c, str) and _MEAN_WORD.fullmatch(c[:100]) for c in row)
            says_total = any(uses[name] == 1 for name in _total_words(row))
            is_mean = says_mean and abs(quantity - others.mean()) <= 0.5 + 1e-3 * quantity
            self.found[index] = is_mean or (says_total and quantity > 1.5 * others.max())

    def _is_total_of(self, index: int, run: Sequence[float]) -> bool:
        """Return whether a row is the total of a run of rows, whose sums are given.

        Small numbers add up by chance, so something besides the sum must set the row apart.
        """
        total, count, prices, revenue = run
        quantity, price, row = self._quantity[index], self._price[index], self._rows[index]
        tolerance = 1e-9 * quantity + self._rounding_error * (count + 1) ** 0.5
        if not count or abs(quantity - total) > tolerance:
            return False
        is_odd = _cell_kinds(row) != self._usual_kinds
        is_named = bool(_total_words(row))
        if count == 1:
            is_alike = bool(abs(price - prices) <= 0.006 * price)
            return is_named and is_alike and (is_odd or bool(self.found.any()))
        if is_odd or (count >= _LONG_RUN and quantity > 2 * self._usual_quantity):
            return True
        # The price in a total is the sum of the prices, their mean, or their mean by quantity.
        summaries = np.array([prices, prices / count, revenue / total])
        is_summary = bool((abs(price - summaries) <= 0.003 * summaries).any())
        is_large = bool(quantity > self._usual_quantity)
        return (is_named and (is_summary or is_large)) or (is_summary and count > 2 and is_large)


def _total_words(row: Cells) -> list[str]:
    return [cell for cell in row if isinstance(cell, str) and _TOTAL_WORD.search(cell[:100])]


def _cell_kinds(row: Cells) -> tuple[tuple[bool, bool], ...]:
    """Return, for each cell, whether it is filled and whether it has words."""
    texts = (label(cell)[:100] for cell in row[:100])
    return tuple((bool(text), bool(re.search(r"[^\W\d]{2}", text))) for text in texts)

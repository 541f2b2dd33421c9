"""Knowing totals and subtotals by their arithmetic, whatever they are called."""

import bisect
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from npg_jax.tables.grids import label

_WORD = re.compile(
    r"(?i)total|\bsum|summe|gesamt|somm[ae]|totaal|razem|итог|всего|合計|合计|小計|小计|总计|總計|합계|소계"
)
_MEAN = re.compile(r"(?i)\W*(average|avg|mean|mittel\w*|moyenne|promedio|media|平均)\W*")
_SURE_RUN = 6  # A sum of this many rows is no coincidence, if it stands out.


def find(rows: Sequence[Sequence[Any]], quantity: np.ndarray, price: np.ndarray) -> np.ndarray:
    """Whether each row totals others, which may be above it or below."""
    search, order = _Search(rows, quantity, price), list(range(len(rows)))
    for direction in (order, order[::-1], order):
        search.sweep([i for i in direction if not np.isnan(quantity[i]) and not search.found[i]])
    search.closing_rows()
    return search.found


def _kinds(row: Sequence[Any]) -> tuple[str, ...]:
    return tuple(
        "blank" if not text else "words" if re.search(r"[^\W\d]{2}", text) else "figure"
        for text in (label(cell)[:100] for cell in row[:100])
    )


class _Search:
    def __init__(self, rows: Sequence[Sequence[Any]], quantity: np.ndarray, price: np.ndarray):
        self._rows, self._quantity, self._price = rows, quantity, price
        self.found = np.zeros(len(rows), bool)
        known = quantity[np.isfinite(quantity)]
        self._usual = np.quantile(known, 0.7) if known.size else 0.0
        sample = rows[:: len(rows) // 200 + 1]
        self._usual_kinds = Counter(map(_kinds, sample)).most_common(1)[0][0] if rows else ()
        # What rounding each row to the digits shown may have added.
        digits = next((d for d in range(7) if np.allclose(known, known.round(d), rtol=1e-12)), 7)
        self._slack = 0.5 * 10.0**-digits if digits else 0.0
        self._named = Counter(name for row in rows for name in self._names(row))

    def _names(self, row: Sequence[Any]) -> list[str]:
        return [cell for cell in row if isinstance(cell, str) and _WORD.search(cell[:100])]

    def sweep(self, order: list[int]) -> None:
        """A total covers the rows since the start, since the first row, or since another total."""
        quantities, prices = self._quantity.tolist(), np.nan_to_num(self._price).tolist()
        running, starts = (0.0, 0, 0.0, 0.0), [(0.0, 0, 0.0, 0.0)]  # Sum, count, Σp, Σp·q.
        for place, index in enumerate(order):
            q, p = quantities[index], prices[index]
            at = bisect.bisect_left(starts, (running[0] - q,))
            runs = (
                [now - then for now, then in zip(running, start, strict=True)]
                for start in starts[max(at - 1, 0) : at + 1]
            )
            if q > 0 and any(self._totals(index, *run) for run in runs):
                self.found[index] = True
                starts.append(running)
                continue
            running = (running[0] + q, running[1] + 1, running[2] + p, running[3] + p * q)
            if not place:
                starts.append(running)

    def _totals(
        self, index: int, total: float, count: float, prices: float, revenue: float
    ) -> bool:
        """Small numbers add up by chance, so something else must mark the row too."""
        quantity, price, row = self._quantity[index], self._price[index], self._rows[index]
        if not count or abs(quantity - total) > 1e-9 * quantity + self._slack * (count + 1) ** 0.5:
            return False
        is_odd, is_named = _kinds(row) != self._usual_kinds, bool(self._names(row))
        if count == 1:
            is_alike = bool(abs(price - prices) <= 0.006 * price)
            return is_named and is_alike and (is_odd or bool(self.found.any()))
        if is_odd or (count >= _SURE_RUN and quantity > 2 * self._usual):
            return True
        summaries = np.array([prices, prices / count, revenue / total])
        is_summary = bool((abs(price - summaries) <= 0.003 * summaries).any())
        is_large = bool(quantity > self._usual)
        return (is_named and (is_summary or is_large)) or (is_summary and count > 2 and is_large)

    def closing_rows(self) -> None:
        """Averages, and a total of more rows than the table still has, are known by their names."""
        for index in range(max(len(self._rows) - 3, 0), len(self._rows)):
            row, quantity = self._rows[index], self._quantity[index]
            others = self._quantity[:index][~self.found[:index] & ~np.isnan(self._quantity[:index])]
            if not others.size or self.found[index]:
                continue
            is_mean = any(isinstance(cell, str) and _MEAN.fullmatch(cell[:100]) for cell in row)
            is_lone = any(self._named[name] == 1 for name in self._names(row))
            self.found[index] = (
                is_mean and abs(quantity - others.mean()) <= 0.5 + 1e-3 * quantity
            ) or (is_lone and quantity > 1.5 * others.max())

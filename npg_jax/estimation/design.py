"""Controls and instruments as columns of numbers."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from npg_jax.errors import InputError
from npg_jax.estimation.sales import MOST_GROUPS, Variable


class Term(NamedTuple):
    column: str
    category: str | None
    values: np.ndarray

    @property
    def name(self) -> str:
        return self.column if self.category is None else f"{self.column}={self.category}"


def terms(columns: Mapping[str, Variable]) -> list[Term]:
    """Return a term for each column of numbers, and a 0/1 term for each category but the first."""
    found = []
    for name, values in columns.items():
        if not isinstance(values, pd.Categorical):
            found.append(Term(name, None, values))
            continue
        _, *categories = values.remove_unused_categories().categories
        if not 0 < len(categories) < MOST_GROUPS:
            raise InputError(
                f"The column {name!r} needs from 2 to {MOST_GROUPS} categories, and has "
                f"{len(categories) + 1:,}. Leave it out"
                + (", or merge some of its values." if categories else ".")
            )
        found += [Term(name, each, (values == each).astype(float)) for each in categories]
    return found


def refuse_sold_out(columns: Mapping[str, Variable], seen: np.ndarray) -> None:
    """Refuse a category in which every row sold out, because its effect has no upper bound."""
    for name, values in columns.items():
        if isinstance(values, pd.Categorical) and (hidden := set(values) - set(values[seen])):
            raise InputError(
                f"Every row with {name} = {min(hidden)!r} sold out, so its effect cannot be "
                "estimated. Remove those rows, or merge that value with another."
            )


def refuse_repeats(columns: list[Term]) -> None:
    """Each must have something that a constant and those before it do not."""
    matrix = np.column_stack([term.values - term.values.mean() for term in columns])
    lengths = np.linalg.norm(matrix, axis=0)
    is_constant = np.array([not np.ptp(term.values) for term in columns])
    own = abs(np.diagonal(np.linalg.qr(matrix / np.where(is_constant, 1, lengths), mode="r")))
    if len(own) < len(columns) or (repeats := is_constant | (own < 1e-7)).any():
        name = columns[repeats.argmax() if len(own) == len(columns) else -1].name
        raise InputError(
            f"{name!r} is constant, or follows from the other columns, so its effect cannot be "
            "told from theirs. Leave one out."
        )

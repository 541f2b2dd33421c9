"""Naming the cause of a NaN."""

from collections.abc import Sequence

from npg_jax.config.study import Cell, Study
from npg_jax.errors import InputError

_LOOK_FOR = "for a division by zero, or the log or root of a negative."


def not_finite(study: Study, cell: Cell, metrics: Sequence[str], when: str) -> InputError:
    """`metrics` are the first of the cell's that were not finite."""
    culprit = f"Policy {cell.policy!r}"
    if set(metrics) <= study.extra_metrics.keys():
        culprit = f"Metric {metrics[0]!r}"
        mend = f"Look in its function {_LOOK_FOR} The first round's order is 0."
    elif study.contenders[cell.policy].code:
        mend = f"Look in its step {_LOOK_FOR}"
    elif cell.demand_code:
        mend = f"Look in the demand's mean {_LOOK_FOR} It must hold in {study.config.precision}."
    else:
        mend = "Use `precision: float64`, or units that bring prices and demand nearer to 1."
    return InputError(f"{culprit} gave NaN or infinity {when} of {cell.scenario!r}. {mend}")

"""Naming the cause of a NaN."""

from collections.abc import Sequence

from npg_jax.config.study import Cell, Study
from npg_jax.errors import listing
from npg_jax.store.names import ROLES

LONGEST_CAUSE = 500
_LOOK_FOR = "for a division by zero, or the log or root of a negative."


def cause(study: Study, cell: Cell, metrics: Sequence[str], when: str, overflowed: bool) -> str:
    """`metrics` were the first not to be finite, or if they `overflowed`, their spread."""
    policy, precision = cell.rules.policy, study.config.precision
    own = [role for role in ROLES if getattr(policy, role).is_own]
    is_metric, place = set(metrics) <= study.extra_metrics.keys(), f"{when} of {cell.scenario!r}"
    culprit = f"Metric {metrics[0]!r}" if is_metric else f"Policy {cell.policy!r}"
    if overflowed:
        mend = "Use `precision: float64`, or units" if precision == "float32" else "Use units"
        return (
            f"{culprit} made {metrics[0]} too large to square in {precision} {place}. "
            f"{mend} that bring prices and demand nearer to 1."
        )
    if is_metric:
        mend = f"Look in its function {_LOOK_FOR} The first round's order can be 0."
    elif own:
        mend = f"Look in the step of its {' and '.join(own)} {_LOOK_FOR}"
    elif cell.demand_code:
        mend = f"Look in the demand's mean {_LOOK_FOR} It must hold in {precision}."
    else:
        mend = f"It began in {listing(metrics)}. `npg trace` shows a trial round by round."
    return f"{culprit} gave NaN or infinity {place}. {mend}"

"""What an estimator is shown, a `Row`, and what it returns, a `Fit`.

An estimator turns the rounds so far into an estimate of θ and its uncertainty, on which every
belief works. Its interface is `Estimator` in `parts.py`. The built-in one is in `regression.py`,
and `sigma_and_censoring.py` extends any estimator to an unknown σ and to censored sales.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from npg_jax.numerics.arrays import Real
from npg_jax.numerics.sums import Sum


class Estimate(NamedTuple):
    """The estimated demand line and the data behind it, shown to a belief as `evidence.estimate`.

    The regression's matrix V is given by ‖x‖²_V = weight·(x0 − mean_price·x1)² + spread·x1². With
    features, all fields are those of the round's own line. So the variance of θ̂1 is σ²/spread, and
    that of the estimated demand is least at `mean_price`, where it is σ²/weight.
    """

    theta0: Array
    """The estimate of θ0, with what the round's features add to it."""
    theta1: Array
    """The estimate of θ1."""
    weight: Array
    """The number of observations, plus the ridge penalty λ."""
    mean_price: Array
    """The mean retail price of the observations."""
    spread: Array
    """The sum of the squared distances of their prices from that mean, plus λ."""
    top_price: Real = 0.0
    """The highest retail price of the observations. The engine fills it in for your estimator."""

    def leverage(self, price: Real) -> Array:
        """Return xᵀV⁻¹x, which is the variance of the estimated demand at this price over σ²."""
        return 1 / self.weight + (price - self.mean_price) ** 2 / self.spread

    def flat_at(self, fixed_price: Real) -> "Estimate":
        """Return the estimate of a game with a fixed retail price, from rows whose price was 0.

        Its line is flat, at the mean demand. The slope does not matter, so it counts as known.
        """
        zero = jnp.zeros(())
        price = zero + fixed_price
        return Estimate(self.theta0, zero, self.weight, price, zero + 1e30, top_price=price)


class Row(NamedTuple):
    """One round, as an `Estimator` is shown it."""

    features: Sequence[Array]
    """The round's features, one number each, in the scenario's order."""
    price: Real
    """The retail price. It is given as 0 if it is fixed, so that θ̂0 is the demand at that price."""
    reading: Real
    """The demand that was seen, or its logarithm under exponential demand."""
    enters: Array
    """Whether the round counts. If it does not, what your `update` returns is ignored."""
    weight: Real = 1.0
    """How much the row counts. It is below 1 only for the stand-in of a censored round."""
    bound: Array | None = None
    """1 if demand was at least the sales, −1 if it was at most 0, and 0 if it was seen. This is
    None if the players always see demand."""
    round: Array | int = 0
    """The number of the round, from 1. It is 0 for the sales of a `history`."""
    is_opening: Array | bool = True
    """Whether the row comes from the opening or from a `history`."""

    @property
    def regressors(self) -> Array:
        """The vector x = (1, features, −price), so that the mean of the reading is xᵀθ."""
        return jnp.array([1.0, *self.features, -self.price])

    def counted(self, rows: Array, top_price: Array) -> tuple[Array, Array]:
        """Return the number of rows and the highest price so far, with this row included."""
        is_top = self.enters & (self.price > top_price)
        return rows + jnp.asarray(self.enters, jnp.int32), jnp.where(is_top, self.price, top_price)


class Fit(NamedTuple):
    """What an `Estimator` knows after the rounds so far. Yours need give only the `estimate`."""

    estimate: Estimate
    """The round's demand line and its uncertainty."""
    rows: Array | int = 0
    """The number of rows that have entered. The engine counts them for your estimator."""
    log_volume: Real | None = None
    """The value of ln det V, less its value before any data, which the engine subtracts for your
    estimator. By default det V is taken to be weight·spread, which is exact without features."""
    coefficients: Callable[[], list[Array]] | None = None
    """A function that gives θ̂0, each feature's effect and θ̂1. A trace shows the effects."""
    sigma: Real | None = None
    """An estimate of σ, for a scenario in which it is unknown. By default the engine makes one."""

    @classmethod
    def solve(cls, matrix: Array, moments: Array, features: Sequence[Array]) -> "Fit":
        """Solve the normal equations V·θ̂ = b of a regression on `Row.regressors`.

        The result stays finite if rounding has made V singular, as it can in the first rounds.

        Args:
            matrix: V, which is Σ weight·x·xᵀ plus a ridge. The covariance of θ̂ is σ²·V⁻¹.
            moments: b, which is Σ weight·x·reading.
            features: The features of the round whose line is wanted.

        Returns:
            The fit, with its `log_volume` and `coefficients`.
        """
        size = len(features) + 2
        if (jnp.shape(matrix), jnp.shape(moments)) != ((size, size), (size,)):
            raise ValueError(
                f"with {size - 2} features, Fit.solve takes the shapes {(size, size)} and "
                f"{(size,)}, not {jnp.shape(matrix)} and {jnp.shape(moments)}."
            )
        estimate, log_volume, theta = _eliminate(matrix, moments, jnp.array([1.0, *features, 0.0]))
        return cls(estimate, 0, log_volume, lambda: list(theta))

    @property
    def theta(self) -> list[Array]:
        """The `coefficients`, or the two of the round's own line if there are none."""
        return self.coefficients() if self.coefficients else [*self.estimate[:2]]


@jax.jit  # A round asks for several fits, which then share one trace.
def _eliminate(matrix: Array, moments: Array, x: Array) -> tuple[Estimate, Array, Array]:
    """Return the line through the regressors `x` of the price 0, ln det V and θ̂.

    This is Gaussian elimination, with `x` as a further column. A pivot is kept above its rounding
    error.
    """
    rest = jnp.column_stack([matrix, moments, x])
    pivots, rows = [], []
    for floor in 4 * jnp.finfo(rest.dtype).eps * jnp.diagonal(matrix):
        pivots.append(jnp.maximum(rest[0, 0], floor))
        rows.append(rest[0, 1:] / pivots[-1])
        rest = rest[1:, 1:] - jnp.outer(rest[1:, 0], rows[-1])
    theta = jnp.zeros(0)
    for row in reversed(rows):
        theta = jnp.append(row[-2] - (row[:-2] * theta).sum(), theta)
    *leverages, _ = (pivot * row[-1] ** 2 for pivot, row in zip(pivots, rows, strict=True))
    weight, spread = 1 / jnp.array(leverages).sum(), pivots[-1]
    estimate = Estimate((x * theta).sum(), theta[-1], weight, rows[-1][-1] * spread, spread)
    return estimate, jnp.log(jnp.array(pivots)).sum(), theta


class Ridge(NamedTuple):
    """The ridge penalties on θ0 and the features' effects, and on θ1."""

    level: Real
    slope: Real

    def penalties(self, features: int) -> list[Real]:
        """Return the penalty on each coefficient, in the order θ0, the features' effects, θ1."""
        return [self.level] * (features + 1) + [self.slope]


def discounted(total: Sum, kept: Real) -> Sum:
    """Return the sum times `kept`. A plain product would round away a loss of a few last digits."""
    return total.add((kept - 1) * total.value).fold()

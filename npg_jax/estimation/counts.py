"""Fitting a line to sales in whole units, by maximum likelihood with an identity link.

Mean demand is the line, or 0 where the line is negative, so rows with no sales need no special
care. The variance is `dispersion` times the mean, as in the game.
"""

import warnings

import numpy as np
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import digamma, expit
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.numdiff import approx_fprime

from npg_jax.errors import InputError

_CORNER = 1e-3  # Units. The corner of the mean at 0 is rounded this much, for the search's sake.
_LEAST_EXCESS = 1e-3


class _Likelihood(GenericLikelihoodModel):
    """The parameters are the line's and then, for a negative binomial, ln(dispersion − 1)."""

    def _at(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return each row's mean, its slope against the line, and the dispersion less 1."""
        line, rest = self.exog @ params[: self.exog.shape[1]], params[self.exog.shape[1] :]
        mean = np.maximum(_CORNER * np.logaddexp(0, line / _CORNER), 1e-200)
        return mean, expit(line / _CORNER), float(np.exp(rest).sum())

    def loglikeobs(self, params: np.ndarray) -> np.ndarray:
        mean, _, excess = self._at(params)
        if not excess:
            return stats.poisson.logpmf(self.endog, mean)
        return stats.nbinom.logpmf(self.endog, mean / excess, 1 / (1 + excess))

    def score_obs(self, params: np.ndarray) -> np.ndarray:
        (mean, slope, excess), sold = self._at(params), self.endog
        if not excess:
            return self.exog * (slope * (sold / mean - 1))[:, None]
        size = mean / excess
        by_size = digamma(sold + size) - digamma(size) - np.log1p(excess)
        by_excess = (sold - mean) / (1 + excess) - size * by_size
        return np.column_stack([self.exog * (slope * by_size / excess)[:, None], by_excess])

    def score(self, params: np.ndarray) -> np.ndarray:
        return self.score_obs(params).sum(0)

    def hessian(self, params: np.ndarray) -> np.ndarray:
        return approx_fprime(params, self.score, epsilon=1e-5, centered=True)


def maximum_likelihood(
    columns: np.ndarray, sold: np.ndarray, is_poisson: bool, robust: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and the dispersion, and their covariance.

    The dispersion is 1, with no error, if the sales vary no more than Poisson's do.
    """
    if not sold.any():
        raise InputError("Every row has no sales, so there is no demand to fit. Check --quantity.")
    # In these units, the line's coefficients are uncorrelated and have errors near 1.
    to_standard = np.linalg.inv(np.linalg.qr(columns, mode="r")) * np.sqrt(sold.mean())
    standard = columns @ to_standard

    def search(start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings(action="ignore"):  # The result is checked in their place.
            model = _Likelihood(sold, standard)
            point = model.fit(start, "bfgs", 2000, disp=False, gtol=1e-7, skip_hessian=True).params
            scores, covariance = model.score_obs(point), np.linalg.pinv(-model.hessian(point))
        if not abs(scores.sum(0) @ covariance @ scores.sum(0)) < 1e-3:
            problem = "The search for the likelihood's maximum did not settle."
            raise InputError(f"{problem} Try --noise residuals.")
        return point, covariance @ scores.T @ scores @ covariance if robust else covariance

    point, covariance = search(standard.sum(0))  # This is the flat line through the mean.
    mean = np.maximum(standard @ point, _CORNER)
    # This has the sign of the likelihood's slope in the dispersion at 1, and estimates its excess.
    excess = np.mean(((sold - mean) ** 2 - sold) / mean)
    if is_poisson or excess < _LEAST_EXCESS:
        covariance = block_diag(to_standard @ covariance @ to_standard.T, 0.0)
        return np.append(to_standard @ point, 1.0), covariance
    point, covariance = search(np.append(point, np.log(excess)))
    jacobian = block_diag(to_standard, np.exp(point[-1]))
    values = np.append(to_standard @ point[:-1], 1 + np.exp(point[-1]))
    return values, jacobian @ covariance @ jacobian.T

"""The standard normal distribution.

Float64 uses the library functions. Float32 under JAX uses minimax fits, which are as accurate
as the format and a fraction of the cost.
"""

import math
from collections.abc import Callable
from functools import cache
from types import ModuleType

import numpy as np

from npg_jax.numerics.arrays import Real, namespace, polynomial, traced_once

# Φ⁻¹(u) / (2u − 1) as a ratio of polynomials in w = −ln(4u(1 − u)), for w ≤ 16.1.
# fmt: off
QUANTILE_ABOVE = (3.42751862e-05, 9.11100826e-04, 1.09898444e-02, 8.43285651e-02, 0.433733732,
                  1.25331415)
QUANTILE_BELOW = (1.2850902e-06, 1.79241357e-04, 1.88112941e-03, 3.21887502e-02, 8.42704496e-02,
                  1.0)
# ln(x + 3/2), for |x| ≤ 1/2.
_LOG = (-0.00615147096, 0.0102438286, -0.014338342, 0.0259673295, -0.0494096183,
        0.0987917516, -0.222221368, 0.666666166, 0.405465104)
# The fourth root of the loss function, for 0 ≤ z ≤ 6.
LOSS_ROOT = (1.78246739e-07, -5.07371576e-06, 5.25056777e-05, -2.02961947e-04, -1.26097413e-04,
             1.63141356e-03, 7.8855187e-03, -1.77091488e-02, -0.24901468, 0.794744453)
# fmt: on


def _is_jax_float32(x: Real) -> bool:
    return namespace(x) is not np and getattr(x, "dtype", None) == np.float32


def _special(x: Real) -> ModuleType:
    if namespace(x) is np:
        import scipy.special

        return scipy.special
    import jax.scipy.special

    return jax.scipy.special


def _log(x: Real) -> Real:
    """Return ln x for a positive, normal float32, at half the cost of a logarithm of any x."""
    return _with_derivative()(x)


@cache
def _with_derivative() -> Callable[[Real], Real]:
    """Give the logarithm its derivative, which JAX cannot find through operations on bits."""
    import jax

    log = jax.custom_jvp(_log_by_bits)
    log.defjvps(lambda change, _, x: change / x)
    return log


def _log_by_bits(x: Real) -> Real:
    bits = namespace(x).asarray(x).view(np.int32)
    mantissa = ((bits & 0x7FFFFF) | 0x3F800000).view(np.float32)
    return ((bits >> 23) - 127).astype(np.float32) * math.log(2) + polynomial(_LOG, mantissa - 1.5)


def density(z: Real) -> Real:
    """Return the standard normal density φ(z)."""
    return namespace(z).exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


def cdf(z: Real) -> Real:
    """Return the standard normal distribution function Φ(z)."""
    return _special(z).ndtr(z)


def cdf_above_zero(z: Real) -> Real:
    """Return Φ(z) for z ≥ 0, where float32 can take it from erf at a third of the cost."""
    return (1 + _special(z).erf(z * math.sqrt(0.5))) / 2 if _is_jax_float32(z) else cdf(z)


@traced_once()
def quantile(u: Real) -> Real:
    """Return Φ⁻¹(u). In float32 its relative error is below 5e-7 for u in [2⁻²⁴, 1 − 2⁻²⁴]."""
    if not _is_jax_float32(u):
        return _special(u).ndtri(u)
    w = -_log(4 * u * (1 - u))
    return (2 * u - 1) * polynomial(QUANTILE_ABOVE, w) / polynomial(QUANTILE_BELOW, w)


@traced_once()
def loss(z: Real) -> Real:
    """Return the loss function L(z) = E[max(ε − z, 0)] for z ≥ 0, to 3e-7 in float32."""
    xp = namespace(z)
    if _is_jax_float32(z):
        return polynomial(LOSS_ROOT, xp.minimum(z, 6.0)) ** 4
    z = xp.minimum(z, 30.0)
    return density(z) - z * cdf(-z)


def upper_tail(z: Real) -> Real:
    """Return 1 − Φ(z) for z ≥ 0. It is −L′(z), which in float32 is cheap and good to 2e-5."""
    if not _is_jax_float32(z):
        return cdf(-z)
    z = namespace(z).minimum(z, 6.0)
    return -4 * polynomial(LOSS_ROOT, z) ** 3 * polynomial(tuple(np.polyder(LOSS_ROOT).tolist()), z)

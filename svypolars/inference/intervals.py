"""Standard errors and confidence intervals."""

from __future__ import annotations

import numpy as np
from scipy import special

from svypolars.errors import warn
from svypolars.inference.arrays import Array, ratio
from svypolars.inference.distributions import t_critical

PROPORTION_INTERVALS = ("logit", "korn_graubard", "wilson", "wald")


def standard_errors(variances: Array) -> Array:
    """Square roots. An unbiased variance can be negative; it is reported as unknown, not cut to 0."""
    if (negative := variances < 0).any():
        warn(
            f"{negative.sum():,} estimated variance(s) are negative, so their standard errors are null. "
            "This can happen with superpopulation and joint-probability variances in small samples."
        )
    return np.sqrt(np.where(negative, np.nan, variances))


def t_interval(estimate: Array, error: Array, df: Array | float, confidence: float) -> tuple[Array, Array]:
    """The symmetric interval."""
    half = t_critical(confidence, df) * error
    return estimate - half, estimate + half


def proportion_interval(
    method: str, share: Array, error: Array, df: Array, n: Array, confidence: float
) -> tuple[Array, Array]:
    """One of the `PROPORTION_INTERVALS`. At a share of 0 or 1 the effective size is the count `n`."""
    if method == "wald":
        return t_interval(share, error, df, confidence)
    t = np.where(np.isnan(error), np.nan, t_critical(confidence, df))
    spread = share * (1 - share)
    inside = spread > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        if method == "logit":
            half = t * np.where(inside, error / spread, 0.0)
            return special.expit(special.logit(share) - half), special.expit(special.logit(share) + half)
        size = np.where(inside, ratio(spread, error**2), n)
        if method == "wilson":
            centre = (share + t**2 / (2 * size)) / (1 + t**2 / size)
            half = t * np.sqrt(spread / size + t**2 / (4 * size**2)) / (1 + t**2 / size)
            low, high = np.maximum(centre - half, 0.0), np.minimum(centre + half, 1.0)
        else:
            size = size * (t_critical(confidence, n - 1) / t) ** 2
            cases, tail = size * share, (1 - confidence) / 2
            low = np.where(share == 0, 0 * size, special.betaincinv(cases, size - cases + 1, tail))
            high = np.where(share == 1, 1 + 0 * size, special.betaincinv(cases + 1, size - cases, 1 - tail))
    exact = inside & (error == 0) & ~np.isnan(t)
    return np.where(exact, share, low), np.where(exact, share, high)

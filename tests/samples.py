"""Simulated samples and comparisons that the tests share."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import special

import svypolars as sv

ROOT = Path(__file__).parents[1]
DESIGN = {"weights": "w", "strata": "h", "psu": "c"}


def clustered(seed=0, strata=10, psus=2, size=20):
    """`y` is normal, `b` binary and `m` a count; `g` and `k` are classes. PSU labels restart in each stratum."""
    rng = np.random.default_rng(seed)
    n = strata * psus * size
    unit = np.arange(n) // size
    x, z, v = rng.normal(size=(3, n))
    effect = rng.normal(0, 0.5, strata * psus)[unit]
    return pl.DataFrame(
        {
            "h": unit // psus,
            "c": unit % psus,
            "w": rng.uniform(5, 25, n),
            "x": x + effect,
            "z": z,
            "v": v,
            "g": rng.choice(["a", "b", "c"], n),
            "k": rng.integers(1, 3, n),
            "y": 3 + x + 0.3 * z + effect + rng.normal(size=n),
            "b": (rng.random(n) < special.expit(0.6 * x + 0.3 * z + effect)).astype(int),
            "m": rng.poisson(np.exp(0.5 + 0.3 * x)),
        }
    )


def design(data, **changes):
    return sv.design(data, **DESIGN | changes)


def with_replicates(frame, count=12, seed=1):
    """Adds columns r1, r2, ... of positive replicate weights."""
    factors = np.random.default_rng(seed).uniform(0.3, 1.7, (count, frame.height))
    return frame.with_columns((pl.col("w") * factor).alias(f"r{r}") for r, factor in enumerate(factors, 1))


def replicated(data, **changes):
    return sv.replicate_design(data, **{"weights": "w", "replicates": r"^r\d+$", "method": "sdr"} | changes)


def long_if(condition):
    """The marks of a case that is left to the long run if the condition holds."""
    return [pytest.mark.long] if condition else []


def short_and_long(short, long):
    """The sizes of a test: one for every run, and one for the long run."""
    return [short, pytest.param(long, marks=pytest.mark.long)]


def same(left, right, rtol=1e-8):
    assert_frame_equal(left, right, rel_tol=rtol, abs_tol=1e-12)


def close(left, right, rtol=1e-8):
    np.testing.assert_allclose(np.asarray(left, dtype=float), np.asarray(right, dtype=float), rtol=rtol, atol=1e-13)


def between_psus(frame, values):
    """The with-replacement covariance of the total of `values`, written out plainly."""
    values = np.asarray(values, dtype=float).reshape(frame.height, -1)
    h, c, covariance = frame["h"].to_numpy(), frame["c"].to_numpy(), 0.0
    for stratum in np.unique(h):
        totals = np.array([values[(h == stratum) & (c == psu)].sum(axis=0) for psu in np.unique(c[h == stratum])])
        covariance = covariance + len(totals) * np.cov(totals.T)
    return covariance

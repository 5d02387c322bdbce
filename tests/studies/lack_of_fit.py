"""The size and the power of the test of lack of fit. The power is from a fifth as many samples.

python -m tests.studies.lack_of_fit [--runs 1000]
"""

import argparse
import warnings

import numpy as np
import polars as pl
from scipy import special

import svypolars as sv
from tests.studies.running import in_parallel, markdown, percent

# The strata, each of two PSUs; the spread of the PSUs' log sizes; the intercept; and what is then done to the design.
SURVEYS = {
    "15 strata": (15, 0.0, 0.0, lambda d: d),
    "15 strata, unequal PSUs": (15, 0.8, 0.0, lambda d: d),
    "15 strata, outcome of 8%": (15, 0.0, -2.8, lambda d: d),
    "50 strata, Fay's half-samples": (50, 0.4, 0.0, lambda d: d.to_replicates("fay")),
}


def sample(rng, strata, spread, intercept):
    """About 2,000 rows, alike within a PSU. `b` follows a logistic model exactly, and `bent` has a square too."""
    sizes = rng.lognormal(0, spread, 2 * strata)
    psu = np.repeat(np.arange(2 * strata), 2 + np.round(sizes / sizes.sum() * 2_000).astype(int))
    x, z, noise = 0.3 * rng.normal(size=(3, 2 * strata))[:, psu] + 0.91**0.5 * rng.normal(size=(3, len(psu)))
    latent = intercept + 0.8 * x + 0.4 * z + special.logit(special.ndtr(noise))
    rows = {"h": psu // 2, "c": psu, "w": rng.lognormal(0, 0.5, len(psu))}
    rows |= {"x": x, "z": z, "b": latent > 0, "bent": latent + 0.3 * (x * x - 1) > 0}
    return sv.design(pl.DataFrame(rows), weights="w", strata="h", psu="c")


def rejects(d, response):
    return d.glm(f"{response} ~ x + z", family="binomial").lack_of_fit_test().p_value < 0.05


def simulate(task):
    name, runs = task
    rng, (*shape, then) = np.random.default_rng([*SURVEYS].index(name)), SURVEYS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sv.SurveyWarning)
        size, power = (
            np.mean([rejects(then(sample(rng, *shape)), response) for _ in range(count)])
            for response, count in (("b", runs), ("bent", runs // 5))
        )
    return pl.DataFrame({"Design": name, "Size": size, "Power": power})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1_000)
    shares = pl.concat(in_parallel(simulate, [(name, parser.parse_args().runs) for name in SURVEYS]))
    print(markdown(shares.with_columns(percent(pl.col(pl.Float64)))))


if __name__ == "__main__":
    main()

"""Bias, standard errors and efficiency of the semiparametric fit under every selection scheme.

python -m tests.studies.selection [--runs 400]

Each run draws a new population and samples it by strata. Prints the table of docs/response-dependent-sampling.md.
"""

import argparse
import sys

import numpy as np
import polars as pl
from scipy import special

import svypolars as sv
from tests.studies.running import in_parallel, markdown, percent


def covariates(rng, n):
    return pl.DataFrame({"x": rng.normal(size=n), "s": rng.integers(0, 2, n)})


def chance(rng, index):
    return (rng.random(len(index)) < special.expit(np.asarray(index))).astype(int)


def binary(rng, n=8_000):
    """`screen` is a cheap test that tends to agree with y."""
    rows = covariates(rng, n).with_row_index("unit")
    y = chance(rng, -3 + rows["x"] + 0.5 * rows["s"])
    return rows.with_columns(y=y, screen=chance(rng, -3 + 4 * y + 0.3 * rows["x"].to_numpy())), [-3, 1, 0.5]


def gaussian(rng, n=8_000):
    rows = covariates(rng, n).with_row_index("unit")
    return rows.with_columns(y=pl.col("x") + 0.5 * pl.col("s") + rng.normal(size=n)), [0, 1, 0.5, 0]


def two_responses(rng, n=8_000):
    """Logistic margins and an odds ratio of e."""
    rows = covariates(rng, n).with_row_index("unit")
    p, q = special.expit(-3 + rows["x"] + 0.5 * rows["s"]).to_numpy(), special.expit(-1 + 0.5 * rows["x"]).to_numpy()
    a = 1 + (p + q) * (np.e - 1)
    both = (a - np.sqrt(a**2 - 4 * np.e * (np.e - 1) * p * q)) / (2 * (np.e - 1))
    y = rng.random(n) < p
    other = rng.random(n) < np.where(y, both / p, (q - both) / (1 - p))
    return rows.with_columns(y=y.astype(int), other=other.astype(int)), [-3, 1, 0.5, -1, 0.5, 1]


def families(rng, n=5_000):
    """Two to four members, who share `s` and an intercept. A family with cases may be `listed` in a register."""
    unit = np.repeat(np.arange(n), rng.integers(2, 5, n))
    rows = covariates(rng, len(unit)).with_columns(unit=unit, s=rng.integers(0, 2, n)[unit])
    y = chance(rng, -3.5 + rows["x"] + 0.5 * rows["s"] + rng.normal(0, 1.5, n)[unit])
    cases = np.bincount(unit, y).astype(int)
    listed = rng.random(n) < np.array([0, 0.6, 1])[np.minimum(cases, 2)]
    rows = rows.with_columns(y=y, cases=cases[unit], listed=listed[unit].astype(int))
    return rows.with_columns(proband=pl.col("unit").is_first_distinct().cast(int)), [-3.5, 1, 0.5, np.log(1.5)]


ONE, TWO = {"formula": "y ~ x + s"}, {"formula": ["y ~ x + s", "other ~ x"], "dependence": sv.OddsRatio()}
FAMILY = {**ONE, "dependence": sv.RandomIntercept()}
ANY_CASE, BAND = pl.col("cases") > 0, (pl.col("y") > -2).cast(int) + (pl.col("y") > 2.5)
# The population, the model, the stratum of a row, and the scheme.
SCHEMES = {
    "response": (binary, ONE, pl.col("y"), sv.ByResponse()),
    "response, within s": (binary, ONE, pl.col("y") + 2 * pl.col("s"), sv.ByResponse(within="s")),
    "one of two responses": (two_responses, TWO, pl.col("y"), sv.ByResponse("y")),
    "both responses": (two_responses, TWO, pl.col("y") + 2 * pl.col("other"), sv.ByResponse()),
    "cuts": (gaussian, {**ONE, "family": "gaussian"}, BAND, sv.ByCuts([-2, 2.5])),
    "proband": (families, FAMILY, pl.col("y").first().over("unit"), sv.ByProband("proband")),
    "any case": (families, FAMILY, ANY_CASE, sv.ByAnyCase()),
    "any case, within s": (families, FAMILY, ANY_CASE + 2 * pl.col("s"), sv.ByAnyCase(within="s")),
    "case count": (families, FAMILY, pl.col("cases").clip(0, 2), sv.ByCaseCount()),
    "case probability, fixed": (families, FAMILY, pl.col("listed"), sv.ByCaseProbability("listed", [0, 0.6, 1])),
    "case probability, estimated": (families, FAMILY, pl.col("listed"), sv.ByCaseProbability("listed", [0, None, 1])),
    "stratum model": (binary, ONE, pl.col("screen"), sv.ByModel("screen ~ y + x")),
}


def sampled(rng, population, stratum, units=600):
    """Equally many units from each stratum, or all of a small one."""
    rows = population.with_columns(stratum=stratum)
    frame = (
        rows.select("unit", "stratum")
        .unique(maintain_order=True)
        .sample(fraction=1, shuffle=True, seed=rng.integers(2**31))
    )
    frame = frame.with_columns(size=pl.len().over("stratum"))
    chosen = frame.filter(pl.int_range(pl.len()).over("stratum") < units // frame["stratum"].n_unique())
    rows = rows.join(chosen.drop("stratum"), on="unit", maintain_order="left")
    return sv.design(rows, strata="stratum", psu="unit", population="size")


def simulate(task):
    name, runs = task
    populate, model, stratum, selection = SCHEMES[name]
    rng, found = np.random.default_rng(list(SCHEMES).index(name)), []
    for _ in range(runs):
        population, truth = populate(rng)
        try:
            fits = sampled(rng, population, stratum).semiparametric(**model, selection=selection).efficiency()
        except sv.SurveyError as error:
            print(f"{name}: {error}", file=sys.stderr)
        else:
            found.append(fits.with_columns(scheme=pl.lit(name), truth=np.array(truth, dtype=float)))
    return pl.concat(found)


def summary(runs):
    """By parameter. `bias` is in standard deviations, and `honesty` is the mean standard error over the true one."""
    error, weighted = pl.col("estimate") - pl.col("truth"), pl.col("weighted_estimate") - pl.col("truth")
    return runs.group_by("scheme", "term", maintain_order=True).agg(
        runs=pl.len(),
        bias=error.mean() / error.std(),
        honesty=pl.mean("std_error") / error.std(),
        coverage=(error.abs() < 1.96 * pl.col("std_error")).mean(),
        efficiency=weighted.var() / error.var(),
        weighted_coverage=(weighted.abs() < 1.96 * pl.col("weighted_std_error")).mean(),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    found = summary(pl.concat(in_parallel(simulate, [(name, parser.parse_args().runs) for name in SCHEMES])))

    def span(name):
        return pl.format("{} to {}", pl.min(name).round(2), pl.max(name).round(2)).alias(name)

    covered = percent(pl.mean("coverage", "weighted_coverage"))
    columns = pl.first("runs"), span("bias"), span("honesty"), covered, span("efficiency")
    print(markdown(found.group_by("scheme", maintain_order=True).agg(columns)))


if __name__ == "__main__":
    main()

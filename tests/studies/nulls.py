"""Simulations under the null, for the combinations that no identity checks.

python -m tests.studies.nulls [--runs 1000]

Prints the tables of the docs that name this command.
"""

import argparse
import warnings

import numpy as np
import polars as pl
from scipy import special

import svypolars as sv
from tests.studies import selection
from tests.studies.running import in_parallel, markdown, percent
from tests.studies.superpopulation import MEANS, STRATA


def counts(rows, name):
    return dict(rows.group_by(name).agg(pl.sum("count")).rows())


# Each takes a design and the rows that its totals come from, where `count` is how many people a row stands for.
ADJUSTMENTS = {
    "none": lambda d, _: d,
    "`adjust_nonresponse`": lambda d, _: d.adjust_nonresponse("responded", by="g"),
    "`poststratify`": lambda d, known: d.poststratify("g", counts(known, "g")),
    "`rake`": lambda d, known: d.rake({name: counts(known, name) for name in "gk"}),
    "`calibrate`": lambda d, known: d.calibrate(
        "x", {"Intercept": known["count"].sum(), "x": known["count"].dot(known["x"])}
    ),
    "`trim`": lambda d, _: d.trim(upper=5.5),
    "nonresponse, then raking": lambda d, known: ADJUSTMENTS["`rake`"](
        d.adjust_nonresponse("responded", by="g"), known
    ),
}
SCHEMES = {
    "strata and PSUs": lambda d: d,
    "BRR": lambda d: d.to_replicates("brr"),
    "Fay's BRR": lambda d: d.to_replicates("fay"),
    "jackknife": lambda d: d.to_replicates("jackknife"),
    "bootstrap": lambda d: d.to_replicates("bootstrap", count=100, seed=1),
}


def people(rng, n):
    rows = pl.DataFrame({name: rng.normal(size=n) for name in ("x", "e", "n1", "n2", "n3")})
    g = (rows["x"].to_numpy() + rng.normal(size=n) > 0) + (rng.random(n) < 0.3).astype(int)
    return rows.with_columns(g=g, k=rng.integers(0, 2, n), responded=rng.random(n) < 0.7 + 0.1 * g)


def paired(rng):
    """32 strata of two PSUs of 10 rows. The weights are unrelated to the residuals, and y to n1, n2 and n3."""
    psu = np.repeat(np.arange(64), 10)
    rows = people(rng, 640).with_columns(h=psu // 2, c=psu, w=rng.uniform(1, 7, 640))
    rows = rows.with_columns(y=pl.col("x") + pl.col("e") + rng.normal(0, 0.5, 64)[psu])
    rows = rows.with_columns(b=rng.random(640) < special.expit(rows["y"].to_numpy() / 2))
    return sv.design(rows.with_columns(pl.col("n1") + rng.normal(0, 0.5, 64)[psu]), weights="w", strata="h", psu="c")


def weights_test(rng, name):
    """The known totals are far from the sample's, so the adjustments move the weights."""
    known = people(rng, 2_000).with_columns(count=(1 + pl.col("g") + pl.col("k")) * 0.6)
    d = ADJUSTMENTS[name](paired(rng), known)
    designs = {"linearized": d, "BRR": d.to_replicates("brr")}
    return {f"weights test, {kind}": each.weights_test("y ~ x").p_value < 0.05 for kind, each in designs.items()}


def of_new_population(rng, name, size=2_000):
    """A sixth to a half of each stratum of a new population, whose own totals are the known ones."""
    h = np.sort(rng.integers(0, STRATA, size))
    known = people(rng, size).with_columns(h=h, count=1, N=np.bincount(h)[h], y=pl.col("x") + pl.col("e") + MEANS[h])
    rows = known.filter(pl.int_range(pl.len()).over("h") < pl.col("N") / (2 + pl.col("h") % 5))
    # The weights are unrelated to y, so trimming leaves the mean unbiased, only if the strata are too.
    rows = rows.with_columns(pl.col("y") - MEANS[rows["h"]] * (name == "`trim`"))
    return ADJUSTMENTS[name](sv.design(rows, strata="h", population="N"), known), known


def superpopulation(rng, name):
    d, _ = of_new_population(rng, name)
    found = {kind: d.with_variance(kind).mean("y").row(0, named=True) for kind in ("design", "superpopulation")}
    return {f"`{kind}`": row["conf_low"] < 0 < row["conf_high"] for kind, row in found.items()}


def fay(rng, name):
    table = SCHEMES[name](paired(rng)).glm("y ~ x").score_test("n1 + n2 + n3").tidy(["fay_1", "fay_2", "fay_3"])
    return {f"`{method}`": p < 0.05 for method, p in table.select("method", "p_value").rows()}


def response_dependent(rng, name):
    populate, model, stratum, scheme = selection.SCHEMES[name]
    population = populate(rng)[0]
    d = selection.sampled(rng, population.with_columns(noise=rng.normal(size=population.height)), stratum)
    tests = {
        "`semiparametric`, score": d.semiparametric(**model, selection=scheme).score_test("noise"),
        "`weighted_ml`, score": d.weighted_ml(**model).score_test("noise"),
        "`weighted_ml`, likelihood ratio": d.weighted_ml(**model | {"formula": "y ~ x + s + noise"}).lr_test("noise"),
    }
    return {label: test.p_value < 0.05 for label, test in tests.items()}


STUDIES = {
    weights_test: ("adjustment", list(ADJUSTMENTS)),
    superpopulation: ("adjustment", list(ADJUSTMENTS)),
    fay: ("design", list(SCHEMES)),
    response_dependent: ("scheme", ["response", "cuts"]),
}


def simulate(task):
    """The share of runs that reject, or that cover."""
    study, name, runs = task
    heading, names = STUDIES[study]
    rng = np.random.default_rng(names.index(name))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sv.SurveyWarning)
        return pl.DataFrame([study(rng, name) for _ in range(runs)]).select(
            pl.lit(name).alias(heading), pl.all().mean()
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1_000)
    for study, (_, names) in STUDIES.items():
        found = pl.concat(in_parallel(simulate, [(study, name, parser.parse_args().runs) for name in names]))
        print(markdown(found.with_columns(percent(pl.col(pl.Float64)))))


if __name__ == "__main__":
    main()

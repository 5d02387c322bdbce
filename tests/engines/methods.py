"""One call of each kind of method, for holding an engine to the results of an in-memory Polars frame."""

import polars as pl

import svypolars as sv
from tests.samples import clustered, design, replicated, with_replicates

ROWS = with_replicates(clustered(strata=6), count=4).with_columns(
    lasted=pl.duration(hours=pl.col("m") * 12),
    cluster_weight=pl.col("h") + 1,
    cluster_1=pl.col("w") * (0.8 + 0.4 * (pl.col("h") % 2)),
    cluster_2=pl.col("w") * (0.8 + 0.2 * (pl.col("h") % 3)),
    y=pl.when(pl.col("v") < 1.8).then("y"),
    g=pl.col("g").replace("c", "it's {c} \\ $"),
)


def logistic(d):
    return d.glm("b ~ x", family="binomial")


def cycles(d):
    """They differ in a column's type, in their filters and in their adjustments."""
    first = d.with_labels({"k": {1: "One", 2: "Two"}, "m": {"missing": [0]}}).poststratify("k", {1: 900, 2: 800})
    combined = sv.combine({"then": first, "now": d.with_columns(m=sv.sql("m / 2")).filter(sv.sql("z > -1"))})
    return combined.group_by("k", "cycle").estimate(sv.mean("m")).tidy()


METHODS = {
    "groups": lambda data: design(data).filter(sv.sql("z > -1")).group_by("g").agg(sv.mean("y"), sv.proportion("k")),
    "cycles": lambda data: cycles(design(data)),
    "quantile": lambda data: design(data).quantile("y"),
    "rows as units": lambda data: design(data, psu=None, population=900).mean("y"),
    "superpopulation": lambda data: design(data, population=9).with_variance("superpopulation").ratio("y", "m"),
    "replicates": lambda data: replicated(data).group_by("k").mean("y"),
    "calibration": lambda data: design(data).calibrate("~ z", {"Intercept": 4000, "z": 0}).mean("y"),
    "poststratified jackknife": lambda data: design(data).poststratify("k", {1: 5, 2: 6}).to_replicates().total("y"),
    "weighting": lambda data: (
        design(data)
        .adjust_nonresponse(sv.sql("v < 1"), model="~ z")
        .rake({"k": {1: 45, 2: 55}, "b": {0: 1, 1: 1}}, shares=True, bounds=(0.5, 2))
        .trim(upper_quantile=0.9, by="k")
        .mean("y")
    ),
    "weighting on replicates": lambda data: (
        replicated(data).weight_to(design(ROWS), "~ z", method="propensity").trim(upper_quantile=0.9).mean("y")
    ),
    "score test": lambda data: logistic(design(data)).score_test("z + g").tidy(),
    "order": lambda data: (
        replicated(data).standardize("k", {1: 1, 2: 2}).group_by("b").agg(sv.gini("m"), sv.poverty_rate("y"))
    ),
    "order on replicates": lambda data: (
        replicated(data)
        .group_by("k")
        .agg(
            sv.lorenz("m", 0.6),
            sv.concentration("m", "b"),
            sv.median("y", interval="replicates"),
            sv.atkinson("m", 0.5),
        )
    ),
    "ranks": lambda data: design(data).rank_test("m", by="g").tidy(),
    "margins": lambda data: design(data).glm("y ~ rcs(x, 3) + g").slopes("x", by="k").tidy(),
    "measures": lambda data: logistic(design(data)).measures(),
    "concordance": lambda data: design(data).cox("Surv(m, b) ~ g").measures(),
    "subgroups": lambda data: logistic(design(data)).subgroups("x", by="g").tidy(),
    "lack of fit": lambda data: logistic(design(data)).lack_of_fit_test(3).tidy(),
    "counts": lambda data: (
        design(data)
        .with_columns(visits=sv.sql("m * m"))
        .negative_binomial("visits ~ k")
        .attributable_fraction({"k": 1})
        .tidy()
    ),
    "refits": lambda data: replicated(data).glm("y ~ x").tidy(),
    "banner": lambda data: (
        design(data, psu=None).poststratify("k", {1: 5, 2: 6}).banner(["g", sv.mean("y")], by="b", letters=0.4).tidy()
    ),
    "table 1": lambda data: design(data).summary_table(["y", "g"], by="k").tidy(),
    "table test": lambda data: design(data).independence_test("g", "k").tidy(),
    "likelihood": lambda data: design(data).weighted_ml("b ~ x").tidy(),
    "two levels": lambda data: (
        replicated(data, replicates=["cluster_1", "cluster_2"])
        .mixed("y ~ z + (1 | h)", cluster_weights="cluster_weight")
        .random_effects()
    ),
    "random intercept": lambda data: (
        design(data, weights=None, population=5)
        .weighted_ml("y ~ z", family="gaussian", dependence=sv.RandomIntercept())
        .tidy()
    ),
    "semiparametric": lambda data: (
        sv.design(data, strata="b", population=900).semiparametric("b ~ x").score_test("z").tidy()
    ),
    "cox": lambda data: design(data).cox("Surv(lasted, b) ~ x + strata(g)").margins({"x": 1}, times=1).tidy(),
    "survival": lambda data: design(data, psu=None).group_by("k").survival("lasted", "b"),
    "imputations": lambda data: (
        replicated(data).with_imputations(u=["x", "z"]).filter(sv.sql("u > -1")).glm("b ~ u", family="binomial").tidy()
    ),
    "second phase": lambda data: (
        design(data, population=9).second_phase(sv.sql("v > 0"), "b").calibrate("~ z", "first_phase").mean("x")
    ),
    "drawn PSUs": lambda data: sv.draw(data, 3, psu="h", seed=1).mean("x"),
    "drawn rows": lambda data: sv.draw(data, 30, "k", size="w", seed=1).total("w").select("estimate", "n"),
    "ordinal": lambda data: design(data).ordinal("k ~ x + g", link="probit").tidy(),
    "multinomial": lambda data: replicated(data).group_by("k").multinomial("g ~ x").tidy(),
    "own equations": lambda data: design(data).estimating_equations(["y - centre"], start={"centre": 0}).tidy(),
}

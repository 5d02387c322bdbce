"""Random pipelines at the edges of the data, and the signs of false certainty in what they give.

python -m tests.oracles.certainty [--count 100] [--first 0] [--calls NAME ...] [--variance bias-reduced]

No outcome depends on a group or a covariate, so every null hypothesis is true. No stratum is a census, and no call asks
for what the weighting fixes. So no error may be 0, no interval may lack width, and no p-value may be tiny.
"""

import argparse
import warnings
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import special, stats

import svypolars as sv
from tests.oracles.drawing import pick

STRATA, PSU_ROWS = 10, 8
TINY = 1e-6
ROUNDING = 1e-9
# The rows of the group "edge". Each stratum has two PSUs.
EDGES = {
    "one row": [3],
    "two rows of one PSU": [3, 4],
    "a whole PSU": range(PSU_ROWS),
    "two rows of one stratum": [3, PSU_ROWS + 3],
    "two rows of two strata": [3, 2 * PSU_ROWS + 3],
    "five rows": range(3, 5 * PSU_ROWS, PSU_ROWS),
    "forty rows": range(0, 2 * STRATA * PSU_ROWS, 4),
}
IN_ONE_PSU = ("one row", "two rows of one PSU", "a whole PSU")
OUTCOMES = {
    "continuous": lambda y: y,
    "heaped": np.ceil,
    "top-coded": lambda y: np.minimum(y, 2.3),
    "constant": lambda y: 0 * y + 2.7,
    "mostly 0": lambda y: y * (y > 7),
}
VARIANCES = {
    "linearized": lambda rows: declared(rows),
    "without replacement": lambda rows: declared(rows, population=9),
    "superpopulation": lambda rows: declared(rows, population=9).with_variance("superpopulation"),
    "bias-reduced": lambda rows: declared(rows).with_variance("bias_reduced"),
    "jackknife": lambda rows: declared(rows).to_replicates("jackknife"),
    "half-samples": lambda rows: declared(rows).to_replicates("brr"),
    "bootstrap": lambda rows: declared(rows).to_replicates("bootstrap", count=30, seed=1),
    "supplied": lambda rows: exported(declared(rows).to_replicates("fay")),
}
ADJUSTMENTS = {
    "none": lambda d: d,
    "post-stratified": lambda d: d.poststratify("k", {0: 1100, 1: 1300}),
    "calibrated": lambda d: d.calibrate("a", {"Intercept": 2400, "a": 100}),
    "nonresponse": lambda d: d.adjust_nonresponse("responded", by="k"),
    "trimmed": lambda d: d.trim(upper=22),
}


def declared(rows, **options):
    return sv.design(rows, weights="w", strata="h", psu="c", **options)


def exported(d):
    return sv.replicate_design(d.frame().collect(), **d.replicate_options())


@dataclass
class Case:
    edge: str
    outcome: str
    share: float
    variance: str
    adjustment: str
    imputed: bool
    rows: pl.DataFrame

    def __str__(self):
        parts = [self.edge, self.outcome, f"share {self.share}", self.variance, self.adjustment]
        return ", ".join(parts + ["imputed"] * self.imputed)

    def design(self):
        d = VARIANCES[self.variance](self.rows)
        if self.imputed:
            d = d.with_imputations(y=["y", "y_1", "y_2"], b=["b", "b_1", "b_2"])
        return ADJUSTMENTS[self.adjustment](d)


def draw(seed):
    """`y` is not negative, `b` is 1 with probability `share`, and `o` has three levels. All are alike within a PSU."""
    rng, n = np.random.default_rng(seed), 2 * STRATA * PSU_ROWS
    edge, outcome, share = [*EDGES][seed % len(EDGES)], pick(rng, "continuous", *OUTCOMES), pick(rng, 0.4, 0.02)
    psu, inside = np.arange(n) // PSU_ROWS, np.isin(np.arange(n), EDGES[edge])
    rows = {"h": psu // 2, "c": psu % 2, "w": rng.uniform(5, 25, n), "k": rng.integers(0, 2, n)}
    rows |= {"x": rng.normal(size=n), "a": rng.normal(size=n), "responded": inside | (rng.random(n) < 0.85)}
    # The edge is the first level, and so the reference, half of the time.
    rows["g"] = np.where(inside, "edge", rng.choice([pick(rng, "big", "main"), "other"], n))
    effects, noise = rng.normal(0, 0.6, (4, psu.max() + 1))[:, psu], rng.normal(0, 0.8, (4, n))
    for suffix in ("", "_1", "_2"):
        y, b, *_ = effects + np.where(rng.random(n) < 0.2 * bool(suffix), rng.normal(0, 0.8, (4, n)), noise)
        rows |= {f"y{suffix}": OUTCOMES[outcome](np.exp(0.7 + 0.7 * y)), f"b{suffix}": 1 * (special.ndtr(b) < share)}
    rows["o"] = np.searchsorted([-0.5, 0.5], effects[2] + noise[2])
    rows["time"] = pick(rng, np.ceil, np.array)(np.exp(1 + effects[3] + noise[3]))
    variance, adjustment = pick(rng, "linearized", *VARIANCES), pick(rng, "none", "none", *ADJUSTMENTS)
    adjustment = "none" if variance == "superpopulation" else adjustment
    return Case(edge, outcome, share, variance, adjustment, bool(rng.random() < 0.2), pl.DataFrame(rows))


def of_edge(table):
    """The rows that are about the group "edge", or set another against it."""
    table = table if isinstance(table, pl.DataFrame) else table.tidy()
    labels = [name for name in ("g", "term", "level", "reference") if name in table.columns]
    return table.filter(pl.any_horizontal(pl.col(labels).cast(pl.String).str.contains("edge")))


def alone(d):
    return d.filter(g="edge")


def binomial(d, terms):
    return d.glm(f"b ~ {terms}", family="binomial")


def estimate_only(table):
    """For what has no null hypothesis that is true."""
    return table.drop("p_value")


def slopes_of(fit):
    return fit.tidy().filter(pl.col("term").str.contains(r"^(x|g\[)"))


AT_EDGE = pl.DataFrame({"g": ["edge"], "x": [0.5]})
STATISTICS = {
    "mean": sv.mean("y", "b"),
    "ratio": sv.ratio("y", "time"),
    "proportion": sv.proportion("b", levels="all"),
    "other intervals of a share": sv.proportion("b", levels="all", interval="wald"),
    "variance": sv.variance("y"),
    "std": sv.std("y"),
    "geometric mean": sv.geometric_mean("y"),
    "correlation": sv.correlation("x", "y"),
    "quantiles": sv.quantile("y", [0, 0.02, 0.5, 0.95, 1]),
    "gini": sv.gini("y"),
    "poverty rate": sv.poverty_rate("y"),
    "share ratio": sv.quantile_share_ratio("y"),
    "survival": sv.survival("time", "b", at=[0.1, 3, 10, 1000]),
    "survival quantiles": sv.survival("time", "b", quantiles=[0.1, 0.5, 0.9]),
}
TOTALS = {"total": sv.total("y", "b"), "count": sv.count()}

# Each gives a table or a test. These rest on the outcomes of the edge, so have no error if that lies in one PSU.
ABOUT_THE_EDGE = {
    **{f"{name} of the edge": lambda d, _, asked=asked: alone(d).agg(asked) for name, asked in STATISTICS.items()},
    **{
        f"comparison of {name}": lambda d, _, asked=STATISTICS[name]: of_edge(
            d.group_by("g").estimate(asked).compare("g")
        )
        for name in ("mean", "proportion", "quantiles", "gini", "std", "survival")
    },
    "ratio of means": lambda d, _: of_edge(d.group_by("g").estimate(sv.mean("y", "b")).compare("g", how="ratio")),
    "contrast": lambda d, _: d.group_by("g").estimate(sv.mean("y")).contrast({"edge": 1, "other": -1}),
    "transform": lambda d, _: d.group_by("g").estimate(sv.mean("b")).transform("edge - other"),
    "t test": lambda d, _: d.with_columns(is_edge=pl.col("g") == "edge").t_test("y", by="is_edge"),
    "t test of shares": lambda d, _: d.with_columns(is_edge=pl.col("g") == "edge").t_test("b", by="is_edge"),
    "rank test": lambda d, _: d.rank_test("y", by="g"),
    "means test": lambda d, case: alone(d).means_test({"b": case.share}),
    "goodness of fit": lambda d, case: alone(d).goodness_of_fit_test("b", [1 - case.share, case.share]),
    "linear coefficient": lambda d, _: of_edge(d.glm("y ~ g")),
    "logistic coefficient": lambda d, _: of_edge(binomial(d, "g")),
    "wald test": lambda d, _: d.glm("y ~ g + x").wald_test("g"),
    "likelihood-ratio test": lambda d, _: binomial(d, "g").lr_test("g"),
    "margin": lambda d, _: of_edge(d.glm("y ~ g + x").margins("g")),
    "logistic margin": lambda d, _: of_edge(binomial(d, "g").margins("g")),
    "difference of margins": lambda d, _: of_edge(d.glm("y ~ g").margins("g").compare("g")),
    "prediction": lambda d, _: d.glm("y ~ g + x").predict(AT_EDGE),
    "logistic prediction": lambda d, _: binomial(d, "g").predict(AT_EDGE),
    "ordinal prediction": lambda d, _: d.ordinal("o ~ g").predict(AT_EDGE),
    "cox prediction": lambda d, _: d.cox("Surv(time, b) ~ g").survival(AT_EDGE, at=[0.1, 3]),
    "fit of the edge": lambda d, _: slopes_of(alone(d).glm("y ~ x")),
    "table of shares": lambda d, _: of_edge(d.crosstab("g", "b", normalize="rows")),
    "table 1": lambda d, _: d.summary_table(["y"], by="g", kinds={"y": "mean"}).tidy().select("p_value"),
    "table 1 of medians": lambda d, _: d.summary_table(["y"], by="g", kinds={"y": "median"}).tidy().select("p_value"),
}
OTHERS = {
    **{name: lambda d, _, asked=asked: d.group_by("g").agg(asked) for name, asked in (STATISTICS | TOTALS).items()},
    "standardized mean": lambda d, _: d.standardize("k", {0: 1, 1: 1}).group_by("g").mean("y", "b"),
    "ratio mean": lambda d, _: alone(d).ratio_mean("y", "time", 4),
    "share of the edge": lambda d, _: d.group_by("o").proportion("g", levels="all"),
    "replicated function": lambda d, _: alone(d).replicated(lambda c, w: np.average(c["y"], weights=w), ["y"]),
    "independence": lambda d, _: d.independence_test("g", "b"),
    "log-rank test": lambda d, _: d.logrank_test("time", "b", "g"),
    "weights test": lambda d, _: d.weights_test("y ~ g"),
    "score test": lambda d, _: d.glm("y ~ x").score_test("g"),
    "logistic score test": lambda d, _: binomial(d, "x").score_test("g"),
    "score interval": lambda d, _: d.glm("y ~ 1").score_interval("x"),
    "score scan": lambda d, _: d.glm("y ~ 1").score_scan(["x", "g"]),
    "anova": lambda d, _: d.glm("y ~ g * x").anova(),
    "linear fit": lambda d, _: slopes_of(d.glm("y ~ g * x")),
    "intercept": lambda d, _: estimate_only(d.glm("y ~ g").tidy()),
    "poisson fit": lambda d, _: slopes_of(d.glm("y ~ g + x", family="poisson")),
    "logistic fit": lambda d, _: slopes_of(binomial(d, "g + x")),
    "ordinal fit": lambda d, _: slopes_of(d.ordinal("o ~ g")),
    "multinomial fit": lambda d, _: slopes_of(d.multinomial("o ~ g")),
    "cox fit": lambda d, _: slopes_of(d.cox("Surv(time, b) ~ g")),
    "nonlinear fit": lambda d, _: estimate_only(
        alone(d).nonlinear("y ~ exp(p + s * x)", start={"p": 1, "s": 0}).tidy()
    ),
    "own equations": lambda d, _: estimate_only(alone(d).estimating_equations(["y - mu"], ["y"], {"mu": 1}).tidy()),
    "weighted likelihood": lambda d, _: slopes_of(d.weighted_ml("b ~ g")),
    "grouped fits": lambda d, _: slopes_of(d.group_by("g").glm("y ~ x")),
    "slopes by group": lambda d, _: d.glm("y ~ g * x").slopes("x", by="g"),
    "adjusted curves": lambda d, _: d.cox("Surv(time, b) ~ g").margins("g", times=[0.1, 3]),
    "cross-tabulation": lambda d, _: d.crosstab("g", "b"),
    "counts of a table": lambda d, _: d.crosstab("g", "b").counts(),
    "cells of table 1": lambda d, _: d.summary_table(["y", "b"], by="g", kinds={"y": "mean"}),
    "regression table": lambda d, _: slopes_of(sv.regression_table({"fit": d.glm("y ~ g")})).drop_nulls("df"),
}
# These come last, since a call's place chooses its seeds in the tests.
BY_GROUP = {
    "rate": lambda d, _: d.group_by("g").agg(sv.rate("b", "time")),
    "subtotals": lambda d, _: d.cube("g", "o").mean("y", "b"),
    "comparison with the overall": lambda d, _: d.rollup("g").estimate(sv.mean("y", "b")).compare("g", pairs="overall"),
    "odds ratios": lambda d, _: d.group_by("g").estimate(sv.mean("b")).compare("g", how="odds_ratio", pairs="all"),
    "classes of equal weight": lambda d, _: d.qcut("x", 3, name="third").rollup("g", "third").mean("y"),
    "t tests by group": lambda d, _: d.rollup("g").t_test("y", by="k"),
    "independence by group": lambda d, _: d.group_by("g").independence_test("o", "b"),
    "score tests by group": lambda d, _: d.group_by("g").glm("y ~ 1").score_test("x"),
    "wald tests by group": lambda d, _: d.rollup("g").glm("y ~ x + a").wald_test("x + a"),
    "subgroups": lambda d, _: d.glm("y ~ x").subgroups("x", by="g").tidy().drop("level"),
    "inequality": lambda d, _: d.group_by("g").agg(sv.generalized_entropy("y", 2), sv.concentration("y", "x")),
    "attributable fractions": lambda d, _: binomial(d, "g + x").attributable_fraction("g"),
}
CALLS = ABOUT_THE_EDGE | OTHERS | BY_GROUP


def deep_in_a_heap(case, row):
    """Whether a sign test would put a quantile at this very value too. An interval of no width is then earned."""
    if row.get("statistic") not in ("quantile", "median"):
        return False
    y, p = case.rows.filter(g=row.get("g", "edge"))["y"], float(row["level"] or 0.5)
    below, up_to = (y < row["estimate"]).sum(), (y <= row["estimate"]).sum()
    return stats.binom.cdf(below, len(y), p) < 0.25 and stats.binom.sf(up_to - 1, len(y), p) < 0.25


def signs(case, name, row):
    """What is too certain in one row of a result. A share of 0 or 1 has an error of 0, beside a bound of its own."""
    error, low, high, p = (row.get(column) for column in ("std_error", "conf_low", "conf_high", "p_value"))
    no_width = None not in (low, high) and high - low <= ROUNDING
    if not deep_in_a_heap(case, row):
        if no_width:
            yield "an interval of no width"
        elif error is not None and error <= ROUNDING and None in (low, high) and row["estimate"] not in (0, 1):
            yield "an error of 0"
    if p is not None and p < TINY:
        yield "a tiny p-value"
    if name in ABOUT_THE_EDGE and case.edge in IN_ONE_PSU and (p is not None or None not in (low, high)):
        yield "an interval or a p-value from one PSU"


def rows_of(result):
    if isinstance(result, sv.HypothesisTest):
        return [{"p_value": result.p_value}, *result.components().to_dicts() * (result.p_value is not None)]
    if isinstance(result, sv.GroupedTest):
        return [row | {"g": key} for key in result for row in rows_of(result[key])]
    return (result if isinstance(result, pl.DataFrame) else result.tidy()).to_dicts()


def false_certainties(name, seed, variance=None):
    """Each sign with its row, or None if the package refuses the call."""
    case = replace(draw(seed), variance=variance) if variance else draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", sv.SurveyWarning)
        try:
            rows = rows_of(CALLS[name](case.design(), case))
        except sv.SurveyError:
            return None
    return [f"seed {seed} ({case}): {sign} in {row}" for row in rows for sign in signs(case, name, row)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=CALLS, metavar="NAME")
    parser.add_argument("--variance", choices=VARIANCES, help="by default each seed draws one")
    args, failures = parser.parse_args(), 0
    for name in args.calls:
        for seed in range(args.first, args.first + args.count):
            for sign in (false_certainties(name, seed, args.variance) or [])[:1]:
                print(f"{name}, {sign}", flush=True)
                failures += 1
    print(f"{failures} of {args.count * len(args.calls)} results are falsely certain")
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()

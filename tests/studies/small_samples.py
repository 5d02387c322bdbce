"""Every kind of method with 12 to 60 unequal PSUs, by default and with the bias-reduced variance.

python -m tests.studies.small_samples [--runs 1000]
"""

import argparse
import warnings

import numpy as np
import polars as pl
from scipy import special

import svypolars as sv
from tests.samples import design
from tests.studies.running import in_parallel, markdown, percent
from tests.studies.surveys import CLUSTERING, Survey, psus_of

SURVEYS = {
    "12 PSUs, no strata": Survey(strata=1, psus=12, sizes=1.0),
    "24, in pairs": Survey(strata=12, sizes=1.0),
    "60, in fours": Survey(strata=15, psus=4, sizes=1.0),
}
TERMS = " + ".join(f"x{j}" for j in range(8))
SPREAD = 0.6
GINI = 2 * special.ndtr(SPREAD / 2**0.5) - 1
"""That of a log-normal variable whose logarithm has the standard deviation SPREAD."""


def sample(rng, survey):
    """A twentieth of y's variance lies between PSUs. `u` is a skewed trait of the PSU, and no term has any effect."""
    psu = psus_of(rng, survey)
    n, count = len(psu), psu.max() + 1

    def normal(between):
        return rng.normal(0, between**0.5, count)[psu] + rng.normal(0, (1 - between) ** 0.5, n)

    y = normal(0.05)
    rows = {"h": psu // survey.psus, "c": psu, "w": rng.lognormal(0, 0.4, n), "y": y, "b": y > 0}
    rows |= {"income": np.exp(SPREAD * y), "time": np.ceil(12 * special.ndtr(y)), "event": rng.random(n) < 0.6}
    rows |= {"g": rng.integers(0, 3, n), "k": rng.integers(0, 2, n), "u": rng.lognormal(0, 1, count)[psu]}
    rows |= {"inside": rng.random(n) < np.minimum(rng.lognormal(-2, 1.2, count), 1)[psu], "treated": normal(0.6) > 0}
    return design(pl.DataFrame(rows | {f"x{j}": normal(share) for j, share in enumerate(CLUSTERING[:8])}))


def covers(table, truth=0.0):
    """Of the last row. An interval that is not given does not cover."""
    low, high = table.select("conf_low", "conf_high").row(-1)
    return low is not None and low <= truth <= high


def outcomes(d):
    raked = d.rake({"g": {0: 600, 1: 600, 2: 600}, "k": {0: 900, 1: 900}}).filter("inside")
    margins, full = (
        d.glm("b ~ treated + x0", family="binomial").margins("treated"),
        d.glm(f"b ~ {TERMS}", family="binomial"),
    )
    return {
        "mean of a concentrated domain, after raking": covers(raked.mean("y")),
        "the same, standardized": covers(d.filter("inside").standardize("k", {0: 0.6, 1: 0.4}).mean("y")),
        "Gini": covers(d.gini("income"), GINI),
        "margin of a clustered treatment": covers(margins.tidy(), 0.5),
        "difference of its margins": covers(margins.compare("treated")),
        "Cox coefficient of a PSU's trait": covers(d.cox("Surv(time, event) ~ u").tidy()),
        "size of the Wald test of 8 terms": full.wald_test(TERMS).p_value < 0.05,
        "size of the likelihood-ratio test": full.lr_test(TERMS).p_value < 0.05,
    }


def simulate(task):
    name, runs = task
    rng, rows = np.random.default_rng(list(SURVEYS).index(name)), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sv.SurveyWarning)
        for _ in range(runs):
            d = sample(rng, SURVEYS[name])
            for kind in ("design", "bias_reduced"):
                rows += [(what, kind, bool(found)) for what, found in outcomes(d.with_variance(kind)).items()]
    table = pl.DataFrame(rows, schema=["what", "kind", "rate"], orient="row")
    return table.group_by("what", "kind", maintain_order=True).agg(pl.mean("rate"), survey=pl.lit(name))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1_000)
    rates = pl.concat(in_parallel(simulate, [(name, parser.parse_args().runs) for name in SURVEYS]))
    cells = rates.group_by("what", "survey", maintain_order=True).agg(percent(pl.col("rate")).str.join(" → "))
    print(markdown(cells.pivot("survey", index="what")))


if __name__ == "__main__":
    main()

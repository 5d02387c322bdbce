"""Coverage and squared error of small-area estimates, from a survey's own grouped estimates.

python -m tests.studies.areas [--runs 60]
"""

import argparse
import warnings

import numpy as np
import polars as pl
from scipy import special

import svypolars as sv
from tests.studies.running import in_parallel, markdown, percent

AREAS, SAMPLED = 70, 60
# The response, whether rows come in PSUs of 4, and the options.
SETTINGS = {
    "mean": ("y", False, {}),
    "mean, smoothed": ("y", False, {"smooth": True}),
    "mean, smoothed and benchmarked": ("y", False, {"smooth": True}),
    "mean in PSUs": ("y", True, {}),
    "mean in PSUs, smoothed": ("y", True, {"smooth": True}),
    "share, arcsine": ("poor", False, {"scale": "arcsine"}),
    "share, arcsine, smoothed": ("poor", False, {"scale": "arcsine", "smooth": True}),
    "share in PSUs, arcsine, smoothed": ("poor", True, {"scale": "arcsine", "smooth": True}),
}


def survey(rng, in_psus):
    """The areas with their true values, and 4 to 60 rows from most of them. A fifth of the people are poor."""
    x, psus = rng.normal(size=AREAS), np.rint(np.geomspace(1, 15, SAMPLED)).astype(int)
    means, psu = 0.3 * x + rng.normal(0, 0.25, AREAS), np.repeat(np.arange(psus.sum()), 4)
    area, shared = np.repeat(np.arange(SAMPLED), 4 * psus), 0.1 * in_psus
    y = means[area] + rng.normal(0, shared**0.5, psus.sum())[psu] + rng.normal(0, (1 - shared) ** 0.5, len(psu))
    rows = pl.DataFrame({"area": area, "psu": psu, "w": rng.uniform(50, 150, len(psu)), "y": y, "poor": y < -0.9})
    people = np.r_[psus, np.ones(AREAS - SAMPLED)] * 400
    truth = {"y": means, "poor": special.ndtr(-0.9 - means)}
    d = sv.design(rows.cast({"poor": float}), weights="w", psu="psu" if in_psus else None)
    return d, pl.DataFrame({"area": range(AREAS), "x": x, "people": people}), truth


def one_run(seed, settings=SETTINGS):
    rng, rows = np.random.default_rng(seed), []
    surveys = [survey(rng, in_psus) for in_psus in (False, True)]
    for setting, (response, in_psus, options) in settings.items():
        d, areas, truths = surveys[in_psus]
        with warnings.catch_warnings(action="ignore", category=sv.SurveyWarning):
            fit = sv.fay_herriot(d.group_by("area").mean(response), "estimate ~ x", areas=areas, **options)
        if "benchmarked" in setting:
            fit = fit.benchmark(mean=d.mean(response), size="people")
        table, truth = fit.predict(), truths[response]
        covers = ((table["conf_low"] <= pl.Series(truth)) & (table["conf_high"] >= pl.Series(truth))).to_numpy()
        squares = [np.square(table[name].to_numpy() - truth)[:SAMPLED].mean() for name in ("estimate", "direct")]
        rows.append((setting, covers[:SAMPLED].mean(), covers[SAMPLED:].mean(), *squares))
    return rows


def summary(runs):
    names = ["setting", "coverage", "coverage without a sample", "modelled", "direct"]
    table = pl.DataFrame([row for run in runs for row in run], names, orient="row")
    share = (pl.col("modelled") / pl.col("direct")).round(2).alias("squared error, over the direct estimates'")
    return table.group_by("setting", maintain_order=True).mean().select(*names[:3], share)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    table = summary(in_parallel(one_run, range(parser.parse_args().runs)))
    print(markdown(table.with_columns(percent(pl.col("^coverage.*$")))))


if __name__ == "__main__":
    main()

"""Bias and coverage of two-level fits, when clusters and rows are both drawn with chances that follow their errors.

python -m tests.studies.two_levels [--bias-runs 40] [--coverage-runs 2000]
"""

import argparse
import warnings
from functools import partial

import numpy as np
import polars as pl

import svypolars as sv
from tests.studies.running import in_parallel, markdown, percent

COEFFICIENTS, BETWEEN = np.array([0.5, 0.5, -0.5]), 0.5
# The family, and about how many rows are drawn from each cluster.
SETTINGS = {
    "linear, 5 rows": ("gaussian", 5),
    "linear, 20 rows": ("gaussian", 20),
    "logistic, 20 rows": ("binomial", 20),
}
FOR_COVERAGE = dict([*SETTINGS.items()][1:]) | {"logistic, 60 rows": ("binomial", 60)}
SCALINGS = ("unweighted", "none", "size", "effective")


def sample(rng, family, rows):
    """About 120 of 800 clusters. A positive effect doubles the chance of one, and a positive error that of a row."""
    effects = rng.normal(0, np.sqrt(BETWEEN), 800)
    chances = np.where(effects > 0, 0.2, 0.1)
    cluster = np.repeat(np.flatnonzero(rng.random(800) < chances), round(rows / 0.3))
    x, z = rng.normal(size=len(cluster)), rng.normal(size=800)[cluster]
    errors = (rng.normal if family == "gaussian" else rng.logistic)(size=len(cluster))
    y, within = COEFFICIENTS @ [1 + 0 * x, x, z] + effects[cluster] + errors, np.where(errors > 0, 0.4, 0.2)
    columns = {"cluster": cluster, "x": x, "z": z, "y": y if family == "gaussian" else y > 0}
    weights = {"cluster_weight": 1 / chances[cluster], "weight": 1 / (chances[cluster] * within)}
    return pl.DataFrame(columns | weights).filter(rng.random(len(cluster)) < within)


def one_run(seed, settings=SETTINGS, scalings=SCALINGS):
    rng, rows = np.random.default_rng(seed), []
    for setting, (family, size) in settings.items():
        data = sample(rng, family, size)
        for scaling in scalings:
            options = {} if scaling == "unweighted" else {"cluster_weights": "cluster_weight", "scaling": scaling}
            d = sv.design(data, weights="weight" if options else None, psu="cluster")
            with warnings.catch_warnings(action="ignore", category=sv.SurveyWarning):
                fit = d.mixed("y ~ x + z + (1 | cluster)", family=family, **options)
            estimates = [*fit.tidy().to_dicts(), fit.variances().row(0, named=True)]
            for row, truth in zip(estimates, [*COEFFICIENTS, BETWEEN], strict=True):
                covers = row["conf_low"] is not None and row["conf_low"] <= truth <= row["conf_high"]
                rows.append((setting, scaling, row["term"], row["estimate"] - truth, bool(covers)))
    return rows


def summary(runs):
    table = pl.DataFrame(
        [row for run in runs for row in run], ["model", "scaling", "term", "error", "covers"], orient="row"
    )
    return table.group_by("model", "scaling", "term", maintain_order=True).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bias-runs", type=int, default=40)
    parser.add_argument("--coverage-runs", type=int, default=2_000)
    args = parser.parse_args()
    bias = summary(in_parallel(one_run, range(args.bias_runs))).with_columns(pl.col("error").round(2) + 0.0)
    print(markdown(bias.pivot("term", index=["model", "scaling"], values="error")), flush=True)
    studies = (partial(one_run, settings=dict([setting]), scalings=["size"]) for setting in FOR_COVERAGE.items())
    runs = (run for study in studies for run in in_parallel(study, range(args.coverage_runs)))
    coverage = summary(runs).with_columns(percent(pl.col("covers")))
    print(markdown(coverage.pivot("term", index="model", values="covers")))


if __name__ == "__main__":
    main()

"""Coverage of 95% intervals after the steps of weighting that are themselves estimated.

python -m tests.studies.propensity [--runs 1000] [--variance linearized|jackknife]
"""

import argparse
import warnings

import numpy as np
import polars as pl
from scipy import special

import svypolars as sv
from tests.samples import design
from tests.studies.running import in_parallel, markdown, percent

PSUS, SIZE, CHUNK = 60, 20, 50
EFFECT = 0.5


def survey(rng, shift=0.0):
    """Pairs of PSUs. x is normal with variance 1, and a tenth of that lies between PSUs. E y = 0 without a `shift`."""
    psu = np.arange(PSUS * SIZE) // SIZE
    x = shift + rng.normal(0, 0.1**0.5, PSUS)[psu] + rng.normal(0, 0.9**0.5, len(psu))
    y = x + rng.normal(0, 0.15, PSUS)[psu] + rng.normal(0, 0.6, len(psu))
    rows = {"h": psu // 2, "c": psu, "w": rng.lognormal(3, 0.3, len(psu)), "x": x, "y": y}
    treated = rng.random(len(psu)) < special.expit(0.6 * x - 0.3)
    responded = rng.random(len(psu)) < special.expit(0.6 * x + 0.5)
    return pl.DataFrame(rows | {"responded": responded, "treated": treated, "outcome": y + EFFECT * treated})


def intervals(rng, variance):
    """Each table has one estimate, and the true value beside it."""
    rows, panel = survey(rng), design(survey(rng, 0.5))
    d = reference = design(rows)
    if variance == "jackknife":
        d, panel = d.to_replicates(), panel.to_replicates()
    yield "response model", d.adjust_nonresponse("responded", model="x").mean("y"), 0
    yield "response model, 10 classes", d.adjust_nonresponse("responded", model="x", classes=10).mean("y"), 0
    for target in ("all", "treated", "overlap"):
        means = d.weight_treatment("treated ~ x", target=target).group_by("treated").estimate(sv.mean("outcome"))
        yield f"treatment, {target}", means.compare("treated"), EFFECT
    for method in ("linear", "raking", "propensity"):
        yield f"`weight_to`, {method}", panel.weight_to(reference, "x", method=method).mean("y"), 0
    totals = {"Intercept": rows["w"].sum(), "x": rows["w"].dot(rows["x"])}
    yield "the reference's totals taken as exact", panel.calibrate("x", totals).mean("y"), 0


def simulate(task):
    seed, variance = task
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sv.SurveyWarning)
        return [
            (name, table["conf_low"].item() <= truth <= table["conf_high"].item())
            for _ in range(CHUNK)
            for name, table, truth in intervals(rng, variance)
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1_000)
    parser.add_argument("--variance", choices=["linearized", "jackknife"], default="linearized")
    args = parser.parse_args()
    chunks = in_parallel(simulate, [(seed, args.variance) for seed in range(args.runs // CHUNK)])
    rows = pl.DataFrame([row for chunk in chunks for row in chunk], ["step", args.variance], orient="row")
    print(markdown(rows.group_by("step", maintain_order=True).agg(percent(pl.col(args.variance).mean()))))


if __name__ == "__main__":
    main()

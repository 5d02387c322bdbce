"""`weight_to`: the variance has a part for each of the two samples."""

import numpy as np
import polars as pl
import pytest

import svypolars as sv
from tests.oracles.weighting import WeightTo
from tests.samples import between_psus, close, clustered, design, same

PANEL = clustered(7, strata=4, psus=3, size=15).with_columns(a=pl.col("x") + 0.4)
REFERENCE = clustered(8, strata=5, size=15).with_columns(a="x").drop("y")
METHODS = ["linear", "raking", "propensity"]


def numerical_variance(frame, estimate):
    """From the estimate's derivative in each PSU's weights."""
    unit, w = (frame["h"] * 10 + frame["c"]).to_numpy(), frame["w"].to_numpy()
    slopes = np.zeros(len(w))
    for psu in np.unique(unit):
        up, down = (estimate(w * (1 + step * (unit == psu))) for step in (1e-4, -1e-4))
        slopes[np.argmax(unit == psu)] = (up - down) / 2e-4
    return between_psus(frame, slopes)


@pytest.mark.parametrize("method", METHODS)
def test_both_samples_errors_count(on, method):
    panel, reference = (
        {"a": rows["a"].to_numpy(), "k": rows["k"].to_numpy(), "w": rows["w"].to_numpy()} for rows in (PANEL, REFERENCE)
    )

    def total(ours=panel["w"], theirs=reference["w"]):
        return ours * WeightTo(method, reference | {"w": theirs}).factors(panel, 1, ours) @ PANEL["y"].to_numpy()

    variance = numerical_variance(PANEL, total) + numerical_variance(REFERENCE, lambda w: total(theirs=w))
    table = design(on(PANEL)).weight_to(design(on(REFERENCE)), "~ a + C(k)", method=method).total("y")
    close(table.select("estimate", pl.col("std_error") ** 2, "df").row(0), [total(), variance, 5], 1e-6)


@pytest.mark.parametrize("method", ["linear", "raking"])
@pytest.mark.parametrize("replicates", [None, "jackknife", "bootstrap", "sdr"])
def test_the_calibrated_totals_have_the_references_covariance(method, replicates):
    d, reference = design(PANEL), design(REFERENCE).to_replicates("fay")
    d = d.to_replicates(replicates, center="replicate_mean") if replicates else d
    ours, theirs = (
        each.estimate(sv.count(), sv.total("a")) for each in (d.weight_to(reference, "a + g", method=method), reference)
    )
    close(ours.vcov, theirs.vcov, 1e-7)


def test_replicates_of_a_propensity_come_near_linearization():
    d = design(PANEL).weight_to(design(REFERENCE), "~ a + g", method="propensity")
    bootstrap = d.to_replicates("bootstrap", count=600, seed=1)
    close(bootstrap.agg(sv.mean("y"), sv.count())["std_error"], d.agg(sv.mean("y"), sv.count())["std_error"], 0.1)


@pytest.mark.parametrize("method", ["raking", "propensity"])
def test_levels_match_by_their_text_and_splines_share_their_knots(method):
    recoded = REFERENCE.with_columns(pl.col("g").cast(pl.Enum([*"cab"])), pl.col("k").cast(pl.String))
    same(*(design(PANEL).weight_to(design(rows), "g + C(k)", method=method).mean("y") for rows in (REFERENCE, recoded)))
    # Together, a natural spline's columns span the line.
    close(
        design(PANEL).weight_to(design(REFERENCE), "ns(a, 3)").mean("a")["estimate"],
        design(REFERENCE).mean("a")["estimate"],
    )


@pytest.mark.parametrize("method", ["linear", "propensity"])
def test_the_references_imputations_are_pooled(method):
    rows = REFERENCE.with_columns(a1="x", a2=pl.col("x") + 0.3).drop("a")
    references = [design(rows).with_imputations(a=["a1", "a2"]), *(design(rows.rename({a: "a"})) for a in ("a1", "a2"))]
    pooled, *each = (design(PANEL).weight_to(reference, "a", method=method).mean("y") for reference in references)
    each = pl.concat(each)
    wanted = each["estimate"].mean(), (each["std_error"] ** 2).mean() + 1.5 * each["estimate"].var()
    close(pooled.select("estimate", pl.col("std_error") ** 2).row(0), wanted, 0.05)


def test_other_variances_count_the_reference_too():
    d = design(PANEL, population=6).weight_to(design(REFERENCE), "~ a")
    wanted = design(REFERENCE).mean("a")["std_error"].item()
    assert d.with_variance("bias_reduced").mean("a")["std_error"].item() == pytest.approx(wanted)
    assert d.with_variance("superpopulation").mean("a")["std_error"].item() > wanted


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (
            design(REFERENCE).filter(sv.sql("g <> 'c'")),
            "'g' has the level.s. 'c' in the sample, but not in the reference",
        ),
        (
            design(REFERENCE.with_columns(pl.when(h=0).then(pl.lit("d")).otherwise("g").alias("g"))),
            "'d' in the reference",
        ),
        (design(REFERENCE.drop("a")), "In the reference: There is no column 'a'"),
        (design(REFERENCE.with_columns(pl.col("a").cast(pl.String))), "a number in one survey and a category"),
        (design(REFERENCE.with_columns(a=pl.when(h=0).then("a"))), "reference's variable 'a' is missing"),
        (design(REFERENCE).group_by("g"), "without groups"),
        (REFERENCE, "must be a design"),
    ],
)
def test_a_reference_that_does_not_suit_is_refused(reference, message):
    with pytest.raises(sv.SurveyError, match=message):
        design(PANEL).weight_to(reference, "~ a + g").count()


def test_a_part_of_the_reference_that_the_sample_hardly_reaches_is_warned_of():
    far = design(REFERENCE.with_columns(pl.col("a") - 2))
    with pytest.warns(sv.SurveyWarning, match="among the reference's rows, that is near 0"):
        design(PANEL).weight_to(far, "~ a", method="propensity").count()


def test_too_few_replicates_cannot_carry_the_references_error():
    with pytest.raises(sv.SurveyError, match="3 replicates cannot carry"):
        design(PANEL).weight_to(design(REFERENCE), "~ a + g").to_replicates("bootstrap", count=3, seed=1).count()

"""Rates over exposure and over a known population."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import svypolars as sv
from svypolars.cli.main import main
from tests.samples import ROOT, between_psus, close, design

PEOPLE = pl.DataFrame({"g": [*"aabbcc"], "k": [1, 2] * 3, "people": [900, 1500, 2000, 700, 1100, 1300]})
PUBLISHED = ROOT.parent / "shared/reference/data"


def published(name):
    if not (paths := [*PUBLISHED.glob(f"{name}.*")]):
        pytest.skip("The published data are not here.")
    return sv.scan(paths[0]).collect()


def test_one_frame_of_populations_serves_groups_and_subtotals(on, people):
    d = design(on(people)).rollup("g")
    rates, totals = d.rate("m", population=PEOPLE, per=100), d.total("m", interval="log")
    for name in ("estimate", "std_error", "conf_low", "conf_high"):
        close(rates[name], 100 * totals[name] / pl.Series([2400, 2700, 2400, 7500]))


def test_without_events_each_row_is_one(people):
    d = design(people)
    close(d.rate(population=50)["std_error"], d.count()["std_error"] / 50)
    by_dict = d.group_by("k").rate(population={1: 10, 2: 20})
    close(by_dict["estimate"], d.group_by("k").count()["estimate"] / pl.Series([10, 20]))


def test_a_standardized_rate_weighs_each_class_by_its_share(on, people):
    rows = people.join(PEOPLE, on=["g", "k"]).with_columns(share=pl.col("k").replace_strict({1: 0.3, 2: 0.7}))
    parts = rows.select(
        (pl.col("w") * pl.col("m") * pl.col("share") / pl.col("people") * (pl.col("g") == g)).alias(g) for g in "abc"
    )
    d = design(on(people)).standardize("k", {1: 3, 2: 7}).group_by("g")
    for each in (d, d.to_replicates("jackknife")):
        rates = each.estimate(sv.rate("m", population=PEOPLE))
        close(rates.tidy()["estimate"], parts.sum().row(0))
        close(rates.vcov, between_psus(rows, parts.to_numpy()))


def test_a_class_without_rows_has_a_rate_of_zero_and_a_warning(people):
    d = design(people).filter(k=1).standardize("k", {1: 3, 2: 7})
    with pytest.warns(sv.SurveyWarning, match="counts as 0"):
        rate = d.rate("m", population={1: 100, 2: 200})
    close(rate["estimate"], design(people).filter(k=1).total("m")["estimate"] * 0.003)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.filter(k=1).rate(population=PEOPLE), "'k' is '2', of whom the domain has no rows"),
        (lambda d: d.group_by("b").rate(population=PEOPLE), "not given by 'b'"),
        (lambda d: d.group_by("g", "k").rate(population=PEOPLE[1:]), r"\('a', 1\): the population has no size"),
    ],
)
def test_a_population_that_does_not_match_the_domain_is_named(people, call, message):
    with pytest.warns(sv.SurveyWarning, match=message) as caught:
        call(design(people))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.rate("m"), "either a column of exposure or a population"),
        (lambda d: d.rate("m", "w", population=5), "not both"),
        (lambda d: d.rate("m", "x"), "cannot be negative"),
        (lambda d: d.rate("x", population=5), "cannot be negative"),
        (lambda d: d.rate("m", population=0), "above 0"),
        (lambda d: d.rate("m", population={"a": 5}), "there are none"),
        (lambda d: d.rate("m", population=PEOPLE[2:]), "no one whose 'g' is 'a'"),
        (lambda d: d.rate("m", population=PEOPLE.rename({"g": "gg"})), "no column 'gg'"),
        (lambda d: d.standardize("b", {0: 1, 1: 1}).rate("m", population=PEOPLE), "Give it by 'b'"),
    ],
)
def test_a_rate_refuses(people, call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(design(people))


def test_a_rate_is_flagged_by_its_events(people):
    d = design(people.with_columns(rare=(pl.int_range(pl.len()) % 100 == 0) * 2))
    flagged = d.agg(sv.rate(["m", "rare"], "w"), sv.rate("rare", population=9), reliability="nchs")
    assert flagged["reliability_reason"].to_list() == [None, "fewer than 10 events", "fewer than 10 events"]
    assert flagged["reliability"].to_list() == ["ok", "suppress", "suppress"]


def test_imputed_events_are_pooled(people):
    d = design(people).group_by("g").with_imputations(events=["m", "b"])
    close(
        d.rate("events", population=PEOPLE)["std_error"], d.total("events")["std_error"] / pl.Series([2400, 2700, 2400])
    )


def test_jobs_and_flags_take_either_denominator(people, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people.write_parquet("rows.parquet")
    PEOPLE.write_csv("people.csv")
    Path("job.toml").write_text(
        'version = 1\n[input]\npath = "rows.parquet"\n[design]\nweights = "w"\n'
        '[analyses.rows]\nmethod = "estimate"\nrate = true\npopulation = "people.csv"\nby = "g"\noutput = "rows.csv"\n'
    )
    flags = ["estimate", "rows.parquet", "--weights", "w", "--rate"]
    assert main(["run", "job.toml"]) == main([*flags, "b/m", "-o", "exposure.csv"]) == 0
    assert main([*flags, "m", "--own-population", "people.csv", "-o", "known.csv"]) == 0
    d = sv.design(people, weights="w")
    expected = d.group_by("g").rate(population=PEOPLE), d.rate("b", "m"), d.rate("m", population=7500)
    for name, table in zip(("rows", "exposure", "known"), expected, strict=True):
        close(pl.read_csv(f"{name}.csv")["estimate"], table["estimate"])


def test_the_visit_rates_that_nchs_prints_for_2019():
    rows = published("namcs2019")
    ages = ["Under 15 years", "15-24 years", "25-44 years", "45-64 years", "65-74 years", "75 years and over"]
    sizes = dict(zip(ages, [60_526_656, 41_718_700, 85_599_410, 82_562_049, 31_260_202, 21_519_680], strict=True))
    d = sv.design(rows, weights="PATWT", strata="CSTRATM", psu="CPSUM").group_by("AGER")
    rates = d.rate(population=sizes, per=100, reliability="nchs").sort(pl.col("AGER").cast(pl.Enum(ages)))
    np.testing.assert_allclose(rates["estimate"], [195, 156, 199, 375, 662, 776], atol=0.55)
    np.testing.assert_allclose(rates["std_error"], [23, 17, 16, 28, 46, 70], atol=0.55)
    assert set(rates["reliability"]) == {"ok"}


def test_the_total_fertility_rates_that_dhs_prints():
    women = published("dhs_women_births").join(pl.DataFrame({"age": range(15, 50, 5)}), how="cross")
    first = pl.max_horizontal(pl.col("v008") - 36, pl.col("v011") + 12 * pl.col("age"))
    end = pl.min_horizontal("v008", pl.col("v011") + 12 * (pl.col("age") + 5))
    births = pl.sum_horizontal(pl.col("^b3_.*$").is_between(first, end, closed="left"))
    rows = women.with_columns(births=births, years=(end - first).clip(0) / 12)
    d = sv.design(rows, weights="v005", strata="v022", psu="v021").standardize(
        "age", dict.fromkeys(range(15, 50, 5), 1)
    )
    assert d.rollup("v025").rate("births", "years", per=35)["estimate"].round(3).to_list() == [4.573, 3.197, 4.011]

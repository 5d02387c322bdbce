import numpy as np
import polars as pl
import pytest

import svypolars as sv
from tests.samples import close, clustered, design, same

ROWS = clustered(9).with_columns(responded=pl.col("v") + 0.4 * pl.col("z") < 0.7)
SHARES = {"g": {"a": 50, "b": 30, "c": 20}, "k": {1: 40, 2: 60}}


def raked(rows):
    return design(rows).adjust_nonresponse("responded", model="~ z").rake(SHARES, shares=True)


def test_each_step_has_its_rows_design_effect_and_ranges(on):
    steps = raked(on(ROWS)).trim(upper=45).weighting_report().tidy()
    chain = [
        design(ROWS),
        design(ROWS).adjust_nonresponse("responded", model="~ z"),
        raked(ROWS),
        raked(ROWS).trim(upper=45),
    ]
    weights = [d.frame().collect()["final_weight"].to_numpy() for d in chain]
    for row, before, after in zip(steps.rows(named=True)[1:], weights, weights[1:], strict=False):
        kept, factors = after[after != 0], after[after != 0] / before[after != 0]
        effective = kept.sum() ** 2 / (kept @ kept)
        wanted = [
            len(kept),
            kept.sum(),
            len(kept) / effective,
            effective,
            kept.min(),
            kept.max(),
            factors.min(),
            factors.max(),
        ]
        close([*row.values()][2:], wanted)
    assert steps["n"][0] == 400


def test_targets_stand_beside_the_unweighted_starting_and_final_shares(on):
    targets = raked(on(ROWS)).trim(upper=45).weighting_report().tidy("targets")
    rows = ROWS.filter("responded")
    close(targets["target"], [0.5, 0.3, 0.2, 0.4, 0.6])
    for column, d in {
        "unweighted": sv.design(rows),
        "starting": design(rows),
        "final": raked(ROWS).trim(upper=45),
    }.items():
        close(targets[column], d.proportion("g", "k")["estimate"])


def test_it_says_which_step_has_undone_a_margin_or_the_total():
    trimmed = raked(ROWS).trim(upper=45).normalize()
    assert "of g, k were met by raking (step 2), but are undone by trimming (step 3)" in " ".join(
        str(trimmed.weighting_report()).split()
    )
    again = trimmed.rake(SHARES, shares=True).weighting_report()
    assert "undone" not in str(again)
    assert again.tidy("targets")["step"].to_list() == [5] * 5
    assert "undone the total of step 1" in str(
        design(ROWS).poststratify("k", {1: 5, 2: 7}).trim(upper=0.03, keep_total=False).weighting_report()
    )


def test_calibration_shows_every_level_and_each_mean():
    targets = design(ROWS).calibrate("~ g + z", {"g": SHARES["g"], "z": 10}).weighting_report().tidy("targets")
    assert targets.select("variable", "level").rows() == [("g", "a"), ("g", "b"), ("g", "c"), ("z", None)]
    close(targets["final"], [0.5, 0.3, 0.2, 0.1])


def test_standardized_differences_are_those_of_the_weighted_means():
    d = design(ROWS)
    weighted = d.weight_treatment("b ~ x")
    spread = np.sqrt(np.mean([np.cov(rows["x"], aweights=rows["w"], ddof=0) for _, rows in ROWS.group_by("b")]))
    gaps = [np.diff(each.group_by("b").mean("x")["estimate"]).item() / spread for each in (d, weighted, weighted)]
    close(weighted.weighting_report().tidy("balance").row(0)[2:], gaps)
    reference = design(ROWS.with_columns(pl.col("z") + 0.5))
    before, after, _ = d.weight_to(reference, "z").weighting_report().tidy("balance").row(0)[2:]
    close([before, after], [-0.5 / np.sqrt(np.cov(ROWS["z"], aweights=ROWS["w"], ddof=0)), 0])
    respondents, everyone = (each.mean("z")["estimate"].item() for each in (d.filter("responded"), d))
    close(raked(ROWS).weighting_report().tidy("balance")["before"], [2 * before * (everyone - respondents)])


def test_imputations_are_averaged_and_replicates_play_no_part():
    d = design(ROWS).with_imputations(u=["z", "x"]).adjust_nonresponse("responded", model="~ u")
    each = [design(ROWS).adjust_nonresponse("responded", model=name).weighting_report().tidy() for name in "zx"]
    close(d.weighting_report().tidy()["kish_deff"], (each[0]["kish_deff"] + each[1]["kish_deff"]) / 2)
    same(d.to_replicates().weighting_report().tidy(), d.weighting_report().tidy())


def test_it_saves_and_draws_with_the_labels_words(tmp_path):
    report = raked(ROWS).with_labels({"k": {1: "<Public>", 2: "Private"}}).weighting_report()
    report.save(tmp_path / "report.html")
    assert "&lt;Public&gt;" in (tmp_path / "report.html").read_text()
    assert "k: Private" in sv.plot_balance(report).to_json()
    with pytest.raises(sv.SurveyError, match="no balance to draw"):
        sv.plot_balance(design(ROWS).weighting_report())

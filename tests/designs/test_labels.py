"""A labelled design shows words, takes codes, and gives the numbers that it would without labels."""

import json
import pickle

import polars as pl
import pytest

import svypolars as sv
from tests.samples import close, clustered, design, same

SCALE = {1: "Poor", 2: "Fair", 3: "Good", 10: "Excellent", 98: "Don't know", 99: "Refused"}
ANSWERS = ["Poor", "Fair", "Good", "Excellent"]
LABELS = {
    "q": {"question": "How is your health?", "values": SCALE, "missing": [98, 99]},
    "k": {"question": "School", "values": {1: "State", 2: "Private"}},
    "b": {0: "No", 1: "Yes"},
    "y": "Score",
}
ROWS = clustered().with_columns(q=pl.Series([1, 2, 3, 10, 98, 3, 99, 10, 2, 1, 3] * 37)[:400])
CLEAN = ROWS.with_columns(q=pl.when(pl.col("q") < 98).then("q"))
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "df", "n"]


@pytest.fixture
def d():
    return design(ROWS).with_labels(LABELS)


def test_estimates_show_words_in_the_codes_order(on):
    table = design(on(ROWS)).with_labels(LABELS).group_by("k").proportion("q")
    assert table["k"].to_list() == ["State"] * 4 + ["Private"] * 4
    assert table["k"].dtype == pl.Enum(["State", "Private"])
    assert table["level"].to_list() == ANSWERS * 2
    assert table.select("term", "label").unique().rows() == [("q", "How is your health?")]
    same(table[NUMBERS], design(CLEAN).group_by("k").proportion("q")[NUMBERS])


def test_the_data_keep_their_codes(on):
    d, high = design(on(ROWS)).with_labels(LABELS), sv.sql("q >= 3")
    same(d.filter(high, k=2).mean("q")[NUMBERS], design(CLEAN).filter(high, k=2).mean("q")[NUMBERS])


@pytest.mark.parametrize(
    ("options", "levels"),
    [
        ({"keep": "don’t know"}, [*ANSWERS, "Don't know"]),
        ({"keep": {"q": [99]}}, [*ANSWERS, "Refused"]),
        ({"keep": True}, [*ANSWERS, "Don't know", "Refused"]),
        ({"leave_out": ["Fair"]}, ["Poor", "Good", "Excellent"]),
        ({"leave_out": {"q": 10}, "keep": [98]}, ["Poor", "Fair", "Good", "Don't know"]),
    ],
)
def test_answers_are_kept_or_left_out(on, options, levels):
    table = design(on(ROWS)).with_labels(LABELS, **options).proportion("q", levels="all")
    assert table["level"].to_list() == levels
    assert table["n"][0] == ROWS["q"].is_in([code for code, word in SCALE.items() if word in levels]).sum()


def test_one_code_of_a_missing_range_can_be_kept():
    labels = {"q": {"values": SCALE, "missing_ranges": [[90, None]]}}
    assert design(ROWS).with_labels(labels).proportion("q")["level"].to_list() == ANSWERS
    kept = design(ROWS).with_labels(labels, keep="Refused")
    assert kept.proportion("q", levels="all")["level"].to_list() == [*ANSWERS, "Refused"]


def test_more_answers_can_be_left_out_later(d):
    assert d.with_labels(leave_out="Poor").proportion("q")["level"].to_list() == ANSWERS[1:]


@pytest.mark.parametrize("call", [lambda d: d.mean("q"), lambda d: d.glm("y ~ q"), lambda d: d.t_test("q", by="k")])
def test_a_kept_code_is_not_averaged_in_silence(call):
    kept = design(ROWS).with_labels(LABELS, keep="Don't know")
    with pytest.warns(sv.SurveyWarning, match=r"98 \(Don't know\)") as caught:
        call(kept)
    assert len(caught) == 1
    call(kept.filter(sv.sql("q < 98")))


def test_codes_that_are_already_null_cannot_be_kept():
    with pytest.warns(sv.SurveyWarning, match="keep_missing=True"):
        design(CLEAN).with_labels(LABELS, keep=True)


def test_a_column_that_weighting_has_used_keeps_its_missing_codes():
    with pytest.warns(sv.SurveyWarning, match="'q' keeps its missing codes"):
        design(ROWS).poststratify("q", dict.fromkeys(SCALE, 100)).with_labels(LABELS)
    design(ROWS).poststratify("k", {1: 5, 2: 5}).with_labels({"k": {"missing": [9]}})


def test_a_recoded_column_loses_its_labels_and_a_copy_keeps_them(d):
    changed = d.with_columns(q=sv.sql("11 - q"), copy="q", twin=pl.col("q"))
    levels = changed.proportion("q", "copy", "twin")["level"].to_list()
    assert levels == ["1", "8", "9", "10", *ANSWERS, *ANSWERS]
    assert d.agg(sv.proportion("k").alias("Kind")).select("level", "label").row(0) == ("State", "Kind")


def test_codes_without_a_label_or_with_the_same_one_stay_apart():
    labelled = design(CLEAN).with_labels({"q": {1: "Low", 2: "Low", 10: "3"}})
    words = ["Low (1)", "Low (2)", "3 (no label)", "3"]
    assert labelled.proportion("q")["level"].to_list() == words
    assert labelled.group_by("q").count()["q"].to_list() == [*words, None]


@pytest.mark.parametrize(
    "column",
    [
        pl.col("q").cast(pl.String),
        pl.col("q").cast(pl.Float32),
        pl.col("q").replace_strict(SCALE),
        pl.col("q").replace_strict(SCALE, return_dtype=pl.Enum([*SCALE.values()])),
    ],
    ids=["codes as text", "floats", "words", "an Enum of words"],
)
def test_any_form_of_the_codes_gives_the_same_table(on, column, d):
    same(design(on(ROWS.with_columns(column))).with_labels(LABELS).proportion("q", levels="all"), d.proportion("q"))


def test_a_boolean_column_takes_the_labels_of_0_and_1():
    labelled = design(ROWS.with_columns(pl.col("b") == 1)).with_labels({"B": {0: "No", 1: "Yes"}})
    assert labelled.proportion("b")["level"].to_list() == ["No", "Yes"]


def test_comparisons_take_codes_or_words(d):
    estimates = d.rollup("k").estimate(sv.mean("y"))
    assert estimates.tidy().columns[-2:] == ["label", "grouping"]
    same(by_code := estimates.compare("k", reference=2), estimates.compare("k", reference="Private"))
    assert by_code.select("k", "reference").row(0) == ("State", "Private")
    for weights in ({1: 1, 2: -1}, {"State": 1, "Private": -1}):
        close(estimates.contrast(weights)["estimate"], by_code["estimate"])
    assert "y: Score\nk: School" in str(estimates)


def test_fits_and_their_tests_print_words_and_keep_their_names(d):
    fit = d.glm("b ~ C(q) * C(k, ref='Private') + y", family="binomial")
    for text in ("b = Yes (against No)", "q[T.Excellent]:k[T.State]", "q: How is your health?"):
        assert text in str(fit)
        assert text in str(pickle.loads(pickle.dumps(fit)))
    assert str(fit).count("k[T.State]") == 4
    assert fit.tidy().filter(term="q[T.10]")["label"].item() == "q[T.Excellent]"
    assert fit.tidy().filter(term="y")["label"].item() == "Score"
    assert "Wald test of q[T.Fair], for b = Yes" in str(fit.wald_test("q[T.2]"))
    assert "Poor|Fair" in str(d.ordinal("q ~ x"))
    assert "in the order Poor, Fair, Good, Excellent" in str(d.ordinal("q ~ x"))


def test_a_response_with_several_levels_has_their_words(d):
    fit = d.multinomial("q ~ C(k)")
    assert fit.tidy()["level"].unique(maintain_order=True).to_list() == ANSWERS[1:]
    assert fit.margins("k").tidy().select("k", "level").rows()[3:5] == [("State", "Excellent"), ("Private", "Poor")]
    assert fit.slopes("k").tidy()["level"].to_list() == fit.predict(pl.DataFrame({"k": [1]}))["level"].to_list()
    assert fit.slopes("k").tidy()["level"].to_list() == ANSWERS


def test_tests_print_words(d):
    assert "k[Private] - k[State]" in str(d.t_test("y", by="k"))
    assert "q[Fair]:k[Private]" in str(d.independence_test("q", "k"))
    assert "y: Score" in str(d.t_test("y", by="k"))
    by_word = d.goodness_of_fit_test("k", {"State": 0.4, "Private": 0.6})
    assert by_word.p_value == d.goodness_of_fit_test("k", {1: 0.4, 2: 0.6}).p_value


def test_grouped_results_show_words_and_take_either_key(d):
    fits, tests = d.group_by("k").glm("y ~ x"), d.group_by("k").t_test("y", by="b")
    assert fits["Private"] is fits[2]
    for table in (fits.glance(), fits.wald_test("x").tidy("f"), fits.slopes("x").tidy(), tests.tidy("f")):
        assert table["k"].to_list() == ["State", "Private"]
    assert "Private" in str(fits)
    assert "k: School" in str(tests)


def test_labels_go_with_replicates_adjustments_and_imputations(on):
    def analysed(d):
        d = d.to_replicates().poststratify("k", {1: 2000, 2: 4000}).with_imputations(score=["y", "x"])
        return d.group_by("q").mean("score"), d.group_by("k").glm("score ~ C(q)").margins("q").tidy()

    for shown, plain in zip(analysed(design(on(ROWS)).with_labels(LABELS)), analysed(design(CLEAN)), strict=True):
        same(shown[NUMBERS], plain[NUMBERS])
        assert shown["q"].to_list()[:4] == ANSWERS
    assert shown["k"].to_list() == ["State"] * 4 + ["Private"] * 4


def test_an_imputed_name_has_its_missing_codes_left_out():
    imputed = design(ROWS.with_columns(other=pl.col("q").reverse())).with_imputations(health=["q", "other"])
    assert imputed.with_labels({"health": LABELS["q"]}).proportion("health")["level"].to_list() == ANSWERS


def test_labels_come_back_from_json_and_from_their_codebook():
    labels = sv.read_labels({**LABELS, "m": {"missing_ranges": [[None, -1], [90, 99]]}})
    assert sv.read_labels(json.loads(json.dumps(labels.to_dict(), allow_nan=False))) == labels
    assert sv.read_labels(labels.tidy()) == labels


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        ({"qq": "Health"}, {}, "no such column. Did you mean 'q'"),
        (LABELS, {"leave_out": "Dont no"}, 'Did you mean "Don\'t know"'),
        (LABELS, {"leave_out": {"q": "Dont no"}}, "no answer of 'q'"),
        (LABELS, {"keep": 98, "leave_out": "Don't know"}, "both name the code 98 in 'q'"),
        (LABELS, {"leave_out": {"h": 1}}, "design depends on 'h'"),
        ({"q": {"value": SCALE}}, {}, "Did you mean 'values'"),
        ({"q": {1: 2}}, {}, "must be text"),
        ({"q": {"missing_ranges": [[9, 1]]}}, {}, "least and a greatest"),
        (pl.DataFrame({"variable": ["q", "q"], "code": [1, 1], "label": ["A", "B"]}), {}, "two labels"),
        (pl.DataFrame({"a": [1]}), {}, "needs the columns"),
        (None, {}, "needs labels"),
    ],
)
def test_faulty_labels_are_named(labels, options, message):
    with pytest.raises(sv.SurveyError, match=message):
        design(ROWS).with_labels(labels, **options)


def test_a_misspelt_name_among_others_is_a_warning():
    with pytest.warns(sv.SurveyWarning, match="'kk' are not used"):
        design(ROWS).with_labels({"y": "Score", "kk": "School"})

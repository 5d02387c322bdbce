import numpy as np
import polars as pl
import pytest

from tests.samples import close
from tests.studies import recommendation, size_and_power
from tests.studies.recommendation import FEW, MANY, OTHER
from tests.studies.running import DOCS


@pytest.fixture(scope="module")
def counts():
    return pl.read_csv(DOCS / "size-and-power.csv")


@pytest.mark.parametrize(("f", "q", "case"), [(8, 5, FEW), (8, 10, MANY), (32, 10, FEW), (64, 25, MANY)])
def test_the_library_recommends_what_the_study_chose(counts, f, q, case):
    rng, chosen = np.random.default_rng(0), recommendation.chosen(counts)
    d = size_and_power.sample(rng, f, "unequal", "common", size_and_power.signal("null", q))
    null = d.glm("b ~ z", family="binomial")
    tests = {name: test() for name, test in size_and_power.tests_of(d, null, q, "common").items()}
    score = tests.pop("score")
    assert score.recommended == chosen[case]
    assert {test.recommended for test in tests.values()} == {chosen[OTHER]}


def test_a_scan_uses_the_procedure_of_each_candidate_s_own_test():
    d = size_and_power.sample(np.random.default_rng(1), 8, "equal", "common", size_and_power.signal("null", 2))
    d = d.with_columns(few=pl.col("x1").round().clip(-1, 1), many=(3 * pl.col("x2")).round().clip(-5, 5))
    fit, terms = d.glm("b ~ z", family="binomial"), ["C(few)", "C(many)"]
    tests = [fit.score_test(term) for term in terms]
    assert [test.recommended for test in tests] == ["rao_scott_adjusted", "bonferroni"]
    close(fit.score_scan(terms)["p_value"], [test.p_value for test in tests], 1e-6)


def test_the_docs_show_the_stored_counts(counts):
    assert recommendation.tables(counts) in (DOCS / "choosing-a-test.md").read_text(encoding="utf-8")
    missed = recommendation.missed_cells(counts).select("test", "f", "q", "effects", "outcome", "rate")
    assert missed.rows() == [("score", 8, 25, "equal", "rare", pytest.approx(0.0315))]


@pytest.mark.filterwarnings("ignore::svypolars.SurveyWarning")
def test_a_short_study_finds_the_chi_square_far_too_liberal_and_the_recommended_test_not(monkeypatch):
    monkeypatch.setitem(size_and_power.RUNS, "null", (150, 1, 1))
    rows = size_and_power.run_setting((0, 1, 16, "unequal", "common", "null"))
    found = pl.DataFrame(rows, schema=size_and_power.COUNTS, orient="row").filter(test="score", q=10)
    size = dict(found.select("method", pl.col("rejected") / pl.col("runs")).rows())
    assert size["chisq"] > 0.4
    assert 0 < size["rao_scott_adjusted"] < 0.1

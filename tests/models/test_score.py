import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from scipy import stats

import svypolars as sv
from tests.samples import close, clustered, design, replicated, same, with_replicates

INVARIANT = ["chisq", "f", "naive", "rao_scott_1", "rao_scott_2", "rao_scott_f", "rao_scott_adjusted", "mixture"]


def logistic(d, formula="b ~ x", **options):
    return d.glm(formula, family="binomial", **options)


def test_the_leprosy_example(on, leprosy):
    fit = logistic(sv.design(on(leprosy), weights="weight", strata=["age", "leprosy"]), "leprosy ~ I((age + 7.5)^-2)")
    test = fit.score_test("scar")
    found = [*fit.coef, test.components()["estimate"].item(), test.vcov.item(), test.tidy("chisq")["statistic"].item()]
    close(found, [-4.6327, -426.95, -32.663, 99.138, 10.762], 5e-5)
    assert round(leprosy.filter(leprosy=0)["weight"].sum()) == 61310


def test_whole_weights_give_the_paper_s_printed_figures(leprosy):
    d = sv.design(leprosy.with_columns(pl.col("weight").floor()), weights="weight", strata=["age", "leprosy"])
    test = logistic(d, "leprosy ~ I((age + 7.5)^-2)").score_test("scar")
    found = [test.components()["estimate"].item(), test.vcov.item(), test.tidy("chisq")["statistic"].item()]
    close(found, [-32.61, 99.10, 10.73], 6e-4)


@pytest.mark.sampled
@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("refit", [None, "full", "one_step"])
def test_the_score_test_is_invariant(on, people, link, refit):
    def table(rows, null="b ~ x + z", added="v + g"):
        d = design(on(rows)) if refit is None else design(on(rows)).to_replicates()
        return logistic(d, null, link=link).score_test(added, refit=refit).tidy(INVARIANT)

    expected = table(people)
    same(table(people, null="b ~ I(3 * x - z + 5) + I(z / 7)"), expected, 1e-6)
    same(table(people, added="I(100 - 4 * v + 2 * x + (g == 'b')) + C(g, ref='c')"), expected, 1e-6)
    same(table(people.sample(fraction=1, shuffle=True, seed=1)), expected, 1e-6)
    same(table(people.with_columns(pl.col("w") * 1234.5)), expected, 1e-6)


def test_a_null_value_is_an_offset(on, people):
    d = design(on(people))
    expected = logistic(d, "b ~ x + offset(0.3 * z)").score_test("z + v").tidy()
    same(logistic(d).score_test("z + v", null={"z": 0.3}).tidy(), expected, 1e-7)


def test_nulls_in_an_added_column_refit_the_null_model(on, people):
    rows = people.with_columns(z=pl.when(pl.col("v") < 1).then("z"))
    expected = logistic(design(rows).filter(pl.col("v") < 1)).score_test("z").tidy()
    same(logistic(design(on(rows))).score_test("z").tidy(), expected, 1e-7)


def test_a_separating_term_can_be_tested_since_it_is_never_fitted(people):
    assert logistic(design(people)).score_test("I(b * k == 1)").p_value < 1e-4


def test_one_step_refits_are_near_full_ones_and_exact_for_least_squares(on, people):
    d = design(on(people)).to_replicates()
    close(*(logistic(d).score_test("z", refit=refit).vcov for refit in ("one_step", "full")), 0.02)
    close(*(d.glm("y ~ x").score_test("z + v", refit=refit).vcov for refit in ("one_step", "full")))


@pytest.mark.sampled
@pytest.mark.parametrize("term", ["z", "v"])
def test_the_interval_s_ends_are_where_the_test_just_rejects(on, people, term):
    d = design(on(people))
    _, estimate, low, high, _ = logistic(d, "b ~ x + z").score_interval(term, confidence=0.9).row(0)
    null = logistic(d, "b ~ x" if term == "z" else "b ~ x + z")
    close([null.score_test(term, null=end).p_value for end in (low, high)], [0.1, 0.1], 1e-6)
    close(estimate, logistic(d, "b ~ x + z" + " + v" * (term == "v")).coef[-1], 1e-6)


def test_an_interval_that_the_data_cannot_bound_is_infinite():
    # As the slope runs off, the statistic tends to a limit that two degrees of freedom cannot reject.
    rows = clustered(strata=2).with_columns(x=pl.col("x") * (pl.col("h") + pl.col("c") == 0))
    found = design(rows).glm("y ~ x + z").score_interval("x", confidence=0.999).row(0, named=True)
    assert np.isinf([found["conf_low"], found["conf_high"]]).any()
    assert np.isfinite(found["estimate"])


@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["linearized", "replicates", "one_step", "calibrated", "superpopulation"])
def test_a_scan_gives_what_each_score_test_gives(on, people, kind):
    rows = with_replicates(people).with_columns(
        patchy=pl.when(pl.col("v") < 1).then("y"), far=pl.col("v") + 1e7, gappy=pl.col("g").replace("c", None)
    )
    d = {
        "linearized": design,
        "replicates": replicated,
        "one_step": lambda data: design(data).to_replicates(),
        "calibrated": lambda data: design(data).poststratify("k", {1: 10, 2: 12}),
        "superpopulation": lambda data: design(data, population=6).with_variance(kind),
    }[kind](on(rows))
    fit = logistic(d, link="probit", refit="one_step" if kind == "one_step" else "full")
    candidates = ["z", "patchy", "far", "g", "gappy", "x:z", "C(k)"]
    found, tests = fit.score_scan(candidates), [fit.score_test(term) for term in candidates]
    close(found["p_value"], [test.p_value for test in tests], 1e-5)
    assert found["n"].to_list() == [test.n for test in tests]
    close(found["p_benjamini_hochberg"], stats.false_discovery_control(found["p_value"]))


def test_a_scan_s_passes_do_not_grow_with_its_candidates(people):
    noise = np.random.default_rng(0).normal(size=(300, people.height))
    d = design(people.with_columns(pl.Series(f"s{j}", values) for j, values in enumerate(noise)).lazy())
    few, many = (
        d.explain(lambda d, pattern=pattern: logistic(d).score_scan(cs.matches(pattern))).count("-- Pass")
        for pattern in (r"^s\d$", "^s")
    )
    assert few == many


def test_a_candidate_that_cannot_be_tested_harms_no_other(people):
    with pytest.warns(sv.SurveyWarning, match="No test of 'x', 'w'"):
        found = logistic(design(people.with_columns(w=pl.lit(2.0)))).score_scan(["x", "z", "w"])
    assert found["p_value"].is_null().to_list() == [True, False, True]
    assert found["p_holm"][1] == found["p_value"][1]

import numpy as np
import polars as pl
import pytest
from scipy import stats

import svypolars as sv
from svypolars.inference.distributions import mixture_tail
from svypolars.inference.hypothesis_test import HypothesisTest, hypothesis
from svypolars.inference.multiplicity import benjamini_hochberg, holm
from svypolars.inference.procedures import fay_outcome
from svypolars.inference.vector import Estimated
from tests.samples import close, clustered, design

TAILS = [0.999, 0.9, 0.5, 0.05, 1e-3, 1e-6, 1e-10, 1e-15]


@pytest.mark.parametrize("q", [1, 2, 5, 30, 400])
def test_the_mixture_of_equal_eigenvalues_is_a_chi_square(q):
    found = [mixture_tail(2.5 * stats.chi2.isf(p, q), np.full(q, 2.5)) for p in TAILS]
    np.testing.assert_allclose(found, TAILS, rtol=1e-6)


@pytest.mark.parametrize("values", [[3, 1], [5, 2, 1, 0.5], [100, 1, 0.01], [1.3, 1.2, 1.1, 1.0, 0.9]])
def test_the_mixture_of_paired_eigenvalues_is_a_sum_of_exponentials(values):
    shares = [np.prod([a / (a - b) for b in values if b != a]) for a in values]
    points = np.geomspace(1, 110, 25) * values[0]
    exact = [sum(share * np.exp(-x / (2 * a)) for share, a in zip(shares, values, strict=True)) for x in points]
    assert exact[-1] < 1e-15
    np.testing.assert_allclose([mixture_tail(x, np.repeat(values, 2) * 1.0) for x in points], exact, rtol=1e-6)


def test_the_figures_that_graubard_and_korn_print():
    tested = Estimated([*map(str, range(30))], np.full(30, (813.0 / 30) ** 0.5), np.eye(30), 31)
    test = hypothesis(tested, np.eye(30), 31, None)
    assert round(HypothesisTest("", test, 0).tidy("f")["p_value"].item(), 2) == 0.43
    assert round(fay_outcome(25.28, 30 * 1.05, 139.69, 30).statistic, 3) == -0.497


def test_adjusted_p_values():
    p = np.array([0.01, 0.04, np.nan, 0.03, 0.005])
    close(holm(p), [0.03, 0.06, np.nan, 0.06, 0.02])
    close(np.delete(benjamini_hochberg(p), 2), stats.false_discovery_control(np.delete(p, 2)))


@pytest.mark.parametrize(("strata", "why"), [(3, r"more terms \(5\) than degrees of freedom \(3\)"), (10, "singular")])
def test_without_an_invertible_covariance_the_other_procedures_answer(on, strata, why):
    # Strata from the fourth on are sampled whole, so they add degrees of freedom but no variance.
    d = design(
        on(clustered(strata=strata).with_columns(N=pl.when(pl.col("h") < 3).then(50).otherwise(2))), population="N"
    )
    test = d.glm("y ~ x").score_test("z + v + g + k")
    with pytest.warns(sv.SurveyWarning, match=f"No result for 'chisq', 'f': .*{why}"):
        table = test.tidy()
    assert table.filter(table["p_value"].is_null())["method"].to_list() == ["chisq", "f"]
    assert 0 < test.p_value < 1


def test_the_procedures_follow_their_definitions(people):
    test = design(people).glm("b ~ x", family="binomial").score_test("z + g")
    found = {row[0]: row[1:5] for row in test.tidy().rows()}
    theta, values, f, q = test.components()["estimate"].to_numpy(), test.eigenvalues, 10, 3
    wald, naive, total, squares = (
        theta @ np.linalg.solve(test.vcov, theta),
        found["naive"][0],
        values.sum(),
        values @ values,
    )
    nu, adjusted = total**2 / squares, min(q, ((f + 1) * total**2 - 2 * squares) / (f * squares - total**2))
    expected = {
        "chisq": stats.chi2.sf(wald, q),
        "f": stats.f.sf(wald * (f - q + 1) / (f * q), q, f - q + 1),
        "rao_scott_1": stats.chi2.sf(naive / values.mean(), q),
        "rao_scott_2": stats.chi2.sf(naive * nu / total, nu),
        "rao_scott_f": stats.f.sf(naive / total, nu, nu * f),
        "rao_scott_adjusted": stats.f.sf(naive / total, adjusted, adjusted * f),
        "bonferroni": min(1, 2 * q * stats.t.sf(np.max(np.abs(theta) / np.diag(test.vcov) ** 0.5), f)),
    }
    close([found[name][3] for name in expected], list(expected.values()))


def test_grouped_bonferroni_does_not_depend_on_a_factor_s_coding(on, people):
    fit = design(on(people)).glm("y ~ x + z")
    first, second = (fit.score_test(f"v + C(g, ref='{level}')").tidy(["bonferroni_grouped"]) for level in "ac")
    close(first["p_value"], second["p_value"])
    close(first["p_value"], min(1, 2 * min(fit.score_test(term).tidy("f")["p_value"].item() for term in "vg")))


@pytest.mark.parametrize("method", ["fay", "jackknife"])
def test_fay_s_mean_is_the_sum_of_the_design_effects_for_a_fixed_metric(people, method):
    # For totals over a fixed divisor Q is exactly quadratic in the weights, so Fay's mean and variance are exact.
    rows = people.with_columns(w=pl.lit(3.0))
    half, other = (
        d.quadratic_test(["x", "z", "v"], lambda m: m, np.eye(3)).tidy(["fay_2", "fay_3"])["statistic"]
        for d in (design(rows), design(rows).to_replicates(method))
    )
    means = design(rows).estimate(sv.mean("x", "z", "v"))
    m, v = means.tidy()["estimate"].to_numpy(), means.vcov
    expected = (np.sqrt(m @ m) - np.sqrt(np.trace(v))) * 2 * np.sqrt(m @ m) / np.sqrt(2 * m @ v @ m)
    close([*half, *other], [expected] * 4, 1e-7)

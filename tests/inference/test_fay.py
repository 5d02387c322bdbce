"""Naive statistics and Fay's procedures, against Graubard and Korn's section 2.3 written out for any Q(w)."""

import numpy as np
import polars as pl
import pytest
from scipy import special

from tests.samples import close, clustered, design, replicated, with_replicates
from tests.studies import nulls

ROWS = with_replicates(clustered(strata=6, psus=2, size=30))
X, N = np.column_stack([np.ones(360), ROWS.select("x", "z", "v")]), 360
# A design, and the multiplier of each of its replicates.
SCHEMES = {
    "brr": (lambda: design(ROWS).to_replicates("brr"), 1 / 8),
    "fay": (lambda: design(ROWS).to_replicates("fay", rho=0.3), 1 / 8 / 0.49),
    "jackknife": (lambda: design(ROWS).to_replicates("jackknife"), 1 / 2),
    "bootstrap": (lambda: design(ROWS).to_replicates("bootstrap", count=10, seed=1), 1 / 9),
    "supplied": (lambda: replicated(ROWS), 4 / 12),
    "poststratified": (lambda: design(ROWS).poststratify("k", {1: 900, 2: 3000}).to_replicates("brr"), 1 / 8),
}


def fitted(family, x, w):
    """The coefficients, information, deviance and dispersion of a Gaussian or logistic fit."""
    y, beta = ROWS["y" if family == "gaussian" else "b"].to_numpy(), np.zeros(x.shape[1])
    for _ in range(12):
        mean = x @ beta if family == "gaussian" else special.expit(x @ beta)
        information = (x.T * w * (1 if family == "gaussian" else mean * (1 - mean))) @ x
        beta = beta + np.linalg.solve(information, (w * (y - mean)) @ x)
    if family == "gaussian":
        return beta, information, w @ (y - mean) ** 2, w @ (y - mean) ** 2 / (N - x.shape[1])
    return beta, information, -2 * w @ np.log(np.where(y, mean, 1 - mean)), w.mean()


def wald_test(family, w):
    beta, information, _, dispersion = fitted(family, X, w)
    return beta[2:] @ np.linalg.solve(np.linalg.inv(information)[2:, 2:], beta[2:]) / dispersion


def lr_test(family, w):
    _, _, deviance, dispersion = fitted(family, X, w)
    return (fitted(family, X[:, :2], w)[2] - deviance) / dispersion


def weights_of(scheme):
    """The full weights, and those of each replicate."""
    weights = SCHEMES[scheme][0]().frame().collect()
    sets = weights.select(pl.col(r"^r\d+$" if scheme == "supplied" else "^replicate_.*$"))
    return weights["final_weight"].to_numpy(), sets.to_numpy().T


def follows_the_definition(test, scheme, statistic):
    (w, sets), multiplier = weights_of(scheme), SCHEMES[scheme][1]
    q = statistic(w)
    up, down, own, mirror = (
        np.array([statistic(w + shift * (each - w)) for each in sets]) - q for shift in (0.05, -0.05, 1, -1)
    )
    mean, wide = multiplier * (up + down).sum() / 0.005, multiplier * np.square(own - mirror).sum() / 8
    moments = [(mean, multiplier * (up @ up + down @ down) / 0.01), (mean, wide), (test.eigenvalues.sum(), wide)]
    expected = [(np.sqrt(q) - np.sqrt(max(mean, 0))) / np.sqrt(variance / (4 * q)) for mean, variance in moments]
    close(test.tidy(["naive", "fay_1", "fay_2", "fay_3"])["statistic"], [q, *expected], 1e-4)


@pytest.mark.sampled
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("statistic", [wald_test, lr_test])
def test_fay_s_procedures_follow_their_definition(scheme, family, statistic):
    fit = SCHEMES[scheme][0]().glm(f"{'y' if family == 'gaussian' else 'b'} ~ x + z + v", family=family)
    follows_the_definition(getattr(fit, statistic.__name__)("z + v"), scheme, lambda w: statistic(family, w))


@pytest.mark.parametrize("scheme", ["brr", "fay", "jackknife", "bootstrap", "supplied"])
def test_fay_s_procedures_resample_every_part_of_the_weights_test(scheme):
    full = ROWS["w"].to_numpy()

    def statistic(w):
        copies = w / full
        (weighted, once, _, _), (plain, unweighted, squares, _) = (fitted("gaussian", X, each) for each in (w, copies))
        bread, gap = np.linalg.inv(once), weighted - plain
        explained = gap @ np.linalg.solve(bread @ (X.T * w * full) @ X @ bread - np.linalg.inv(unweighted), gap)
        return explained * (N - 2 * X.shape[1]) / (squares - explained)

    follows_the_definition(SCHEMES[scheme][0]().weights_test("y ~ x + z + v"), scheme, statistic)


def test_a_logistic_weights_test_is_on_the_scale_of_the_binomial_variance():
    w, (plain, information, _, _) = ROWS["w"].to_numpy(), fitted("binomial", X, np.ones(N))
    gap, variance = fitted("binomial", X, w)[0] - plain, special.expit(X @ plain) * special.expit(-X @ plain)
    bread = np.linalg.inv((X.T * w * variance) @ X)
    expected = gap @ np.linalg.solve(bread @ (X.T * w**2 * variance) @ X @ bread - np.linalg.inv(information), gap)
    close(design(ROWS).weights_test("b ~ x + z + v", family="binomial").tidy("naive")["statistic"], expected, 1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("study", "name"),
    [(nulls.weights_test, "`poststratify`"), (nulls.weights_test, "`calibrate`"), (nulls.fay, "jackknife")],
)
def test_a_short_study_under_the_null(study, name):
    assert max(nulls.simulate((study, name, 60)).row(0)[1:]) <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / 60)

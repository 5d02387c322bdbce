import itertools

import numpy as np
import polars as pl
import pytest
from scipy import stats

import svypolars as sv
from tests.samples import close, clustered, design

ROWS = clustered(strata=4, psus=5, size=6).filter(pl.col("c") < pl.col("h") + 2).with_columns(pl.col("m").clip(0, 2))
NAMES = ["x", "z", "v", "y", "m"]


def by_pairs(rows, values, unit="c", fraction=lambda k: 0):
    """ν° as it is defined, for white influence values."""
    h, c = rows["h"].to_numpy(), np.arange(rows.height) if unit is None else rows[unit].to_numpy()
    pairs = []
    for stratum in np.unique(h):
        psus = np.unique(c[h == stratum])
        for i, j in itertools.combinations(psus, 2):
            gap = values[(h == stratum) & (c == i)].sum(0) - values[(h == stratum) & (c == j)].sum(0)
            pairs.append(({(stratum, i), (stratum, j)}, gap * np.sqrt((1 - fraction(len(psus))) / (len(psus) - 1))))
    d, apart = np.array([own for _, own in pairs]), np.array([[not a & b for a, _ in pairs] for b, _ in pairs])
    lengths = np.square(d).sum(axis=1)
    return (lengths @ apart @ lengths) / (np.square(d @ d.T) * apart).sum()


def left_out(test):
    return test.tidy().row(-1, named=True)


def plain_test(d):
    return d.quadratic_test(NAMES, lambda means: means, np.diag([1, 1, 1, 4, 1]))


def influence(rows, inside=1):
    w, y = rows["w"].to_numpy() * inside, rows.select(NAMES).to_numpy()
    return w[:, None] * (y - np.average(y, axis=0, weights=w)) * [1, 1, 1, 2, 1]


@pytest.mark.sampled
@pytest.mark.parametrize("unit", ["c", None])
@pytest.mark.parametrize("population", [None, 40])
def test_it_is_the_sum_over_pairs_that_share_no_psu(on, unit, population):
    d = design(on(ROWS), psu=unit, population=population).filter(sv.sql("k = 1"))
    test, values = plain_test(d), influence(ROWS, ROWS["k"].to_numpy() == 1)
    row, nu = left_out(test), by_pairs(ROWS, values, unit, lambda k: k / (population or np.inf))
    assert row["method"] == "rao_scott_leave_out"
    assert 1 < nu < 5
    close(
        [row["df"], row["p_value"]],
        [nu, stats.f.sf(test.tidy("rao_scott_f")["statistic"][0], nu, row["df_denominator"])],
        1e-6,
    )


@pytest.mark.parametrize("unit", ["c", None])
def test_it_takes_the_residuals_of_an_adjustment(unit):
    totals = dict(ROWS.group_by("g").agg(pl.sum("w")).rows())
    centred = ROWS.with_columns(pl.col(NAMES) - (pl.col(NAMES) * pl.col("w")).sum().over("g") / pl.sum("w").over("g"))
    close(
        left_out(plain_test(design(ROWS, psu=unit).poststratify("g", totals)))["df"],
        by_pairs(ROWS, influence(centred), unit),
        1e-6,
    )


@pytest.mark.parametrize("method", ["jackknife", "brr", "fay", "bootstrap", "supplied pairs"])
def test_replicates_give_back_their_psus(method):
    # Every PSU has the same weight, so means are linear in the replicates' factors.
    rows = (clustered(strata=9) if method != "bootstrap" else clustered(strata=4, psus=4)).with_columns(w=pl.lit(2.0))
    d = design(rows).to_replicates(method.replace("supplied pairs", "jackknife"), seed=1)
    d = sv.replicate_design(d.frame(), **d.replicate_options()) if method == "supplied pairs" else d
    table = plain_test(d).tidy(["rao_scott_leave_out", "rao_scott_adjusted"])
    expected = min(by_pairs(rows, influence(rows)), 5)
    close(table["df"][0], max(expected, table["df"][1]) if method == "supplied pairs" else expected, 1e-6)


def test_without_two_pairs_it_is_the_adjusted_test():
    test = plain_test(design(ROWS.filter(h=1)))
    assert test.tidy("rao_scott_leave_out").row(0)[1:5] == test.tidy("rao_scott_adjusted").row(0)[1:5]


@pytest.mark.parametrize(
    "call",
    [
        lambda d, g: d.glm("b ~ x", family="binomial").score_test(f"z + v + {g}"),
        lambda d, g: d.glm(f"y ~ z + v + {g}").wald_test("z + v + g"),
        lambda d, g: d.ordinal(f"m ~ z + v + {g}").lr_test("z + v + g"),
        lambda d, g: d.cox("Surv(m, b) ~ x").score_test(f"z + v + {g}"),
        lambda d, g: d.weights_test(f"y ~ z + {g}"),
    ],
)
def test_it_does_not_depend_on_the_coding_and_agrees_with_small_steps_of_replicates(call):
    d = design(clustered(strata=12).with_columns(pl.col("m").clip(0, 2)))
    first, second, third = (
        left_out(call(*pair))["df"]
        for pair in ((d, "g"), (d, "C(g, ref='c')"), (d.to_replicates("fay", rho=0.99), "g"))
    )
    close(first, second, 1e-6)
    close(first, third, 0.02)
    assert first != call(d, "g").tidy("rao_scott_adjusted")["df"].item() or first == 4

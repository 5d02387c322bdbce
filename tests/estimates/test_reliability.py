"""NCHS's verdicts on many small groups, of which some lie close to each side of each limit."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import svypolars as sv


def groups_of(sizes, df):
    """Rows with unequal weights, numbered within each group."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    rows = pl.DataFrame({"group": group, "w": np.random.default_rng(0).uniform(10, 25, len(group))})
    return sv.design(rows.with_columns(place=pl.int_range(pl.len()).over("group")), weights="w", df=df)


def lies_on_both_sides(values, limit):
    return all(((side * (values / limit - 1) > 0) & (np.abs(values / limit - 1) < 0.02)).any() for side in (-1, 1))


def reasons(table):
    return table.select(pl.col("reliability", "reliability_reason").fill_null("")).rows()


def test_a_share_is_judged_by_its_size_and_the_width_of_its_interval():
    rng = np.random.default_rng(1)
    sizes = np.exp(rng.uniform(np.log(27), np.log(330), 900)).astype(int)
    cases = rng.integers(2, 17, len(sizes))
    cases = pl.Series(np.where(rng.random(len(sizes)) < 0.5, cases, sizes - cases))
    d = groups_of(sizes, df=40).with_columns(case=pl.col("place") < pl.lit(cases).gather(pl.col("group")))
    table = d.group_by("group").agg(sv.mean("case"), reliability="nchs")
    p, error, n = table.select("estimate", "std_error", "n").to_numpy().T
    effective = p * (1 - p) / error**2
    size = np.minimum(effective * (stats.t.ppf(0.975, n - 1) / stats.t.ppf(0.975, 40)) ** 2, n)
    width = stats.beta.ppf(0.975, size * p + 1, size * (1 - p)) - stats.beta.ppf(0.025, size * p, size * (1 - p) + 1)
    rules = {
        ("suppress", "fewer than 30 rows"): n < 30,
        ("suppress", "effective sample size under 30"): effective < 30,
        ("suppress", "interval at least 30 points wide"): width >= 0.3,
        ("suppress", "interval wider than 130% of the estimate"): (width > 0.05) & (width > 1.3 * p),
        ("ok", "its complement is unreliable"): (width > 0.05) & (width > 1.3 * (1 - p)),
        ("ok", ""): n > 0,
    }
    assert reasons(table) == [[*rules][first] for first in np.argmax([*rules.values()], axis=0)]
    for share in (p, 1 - p):
        assert lies_on_both_sides((width / share)[(width > 0.05) & (width < 0.3) & (effective > 30)], 1.3)
        assert lies_on_both_sides(width[width > 1.3 * share], 0.05)
    assert lies_on_both_sides(width[effective > 30], 0.3)
    assert lies_on_both_sides(effective[n >= 30], 30)


@pytest.mark.parametrize("df", [7, 8])
def test_a_count_is_judged_by_its_size_and_the_width_of_its_interval(df):
    d = groups_of(np.tile(np.arange(9, 14), 40), df)
    table = d.group_by("group").agg(sv.count(), reliability="nchs")
    count, error, n = table.select("estimate", "std_error", "n").to_numpy().T
    kish = count**2 / np.bincount(*d.frame().select("group", pl.col("w") ** 2).collect().get_columns())
    relative_width = 2 * np.sinh(stats.t.ppf(0.975, df) * error / count)
    rules = {
        ("suppress", "fewer than 10 rows"): n < 10,
        ("suppress", "effective sample size under 10"): kish < 10,
        ("suppress", "interval wider than 160% of the estimate"): relative_width > 1.6,
        ("review", "fewer than 8 degrees of freedom") if df < 8 else ("ok", ""): n > 0,
    }
    assert reasons(table) == [[*rules][first] for first in np.argmax([*rules.values()], axis=0)]
    assert df == 8 or lies_on_both_sides(relative_width[kish >= 10], 1.6)

"""Named values are computed once, so a chain that uses each twice stays short on every engine."""

import duckdb
import numpy as np
import polars as pl
import pytest

from svypolars.engines.base import listing_of, sum_of, tracing
from svypolars.engines.choice import engine_for
from svypolars.expressions.tree import Expr, KeyTable, compare, named, substituted

ROWS = pl.DataFrame({"x": np.linspace(0.1, 0.9, 9), "g": [0, 1, 2] * 3})
X, G = Expr("column", value="x"), Expr("column", value="g")


def logistic_map(start, count):
    rate = KeyTable.distinct([G], [ROWS["g"]]).lookup(np.array([2.5, 2.7, 2.9]))
    for _ in range(count):
        start = named(rate * start * (1 - start))
    return start


@pytest.mark.parametrize("source", [ROWS, duckdb.from_arrow(ROWS.to_arrow())], ids=["polars", "duckdb"])
def test_forty_links_that_each_read_the_last_twice_give_a_short_query(source):
    expected = ROWS["x"].to_numpy()
    for _ in range(40):
        expected = np.tile([2.5, 2.7, 2.9], 3) * expected * (1 - expected)
    last = logistic_map(X, 40)
    with tracing() as queries:
        totals = engine_for(source).aggregate("add", [], [sum_of(last)], compare(last, ">", 0.61))
    assert totals[sum_of(last)].item() == pytest.approx(expected[expected > 0.61].sum(), rel=1e-12)
    assert len(listing_of(queries)) < 60_000


def test_long_chains_are_compared_walked_and_changed_in_linear_time():
    first, second = X, X
    for _ in range(60):
        first, second = named(first * (1 - first)), named(second * (1 - second))
    assert first == second
    assert len([*first.walk()]) < 300
    assert {node.value for node in substituted(first, {X: G}).walk() if node.op == "column"} == {"g"}

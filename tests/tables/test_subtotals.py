import pickle

import polars as pl
import pytest

from tests.samples import design, same


@pytest.mark.parametrize("make", [lambda d, name: d.crosstab(name, "b"), lambda d, name: d.summary_table("y", by=name)])
def test_a_column_named_grouping_keeps_its_values(people, make):
    d = design(people.with_columns(grouping=pl.col("g"))).rollup("k")
    same(make(d, "grouping").tidy(), make(d, "g").tidy().rename({"g": "grouping_group"}))


def test_a_crosstab_has_a_test_for_each_group_and_subtotal(people):
    d = design(people)
    table = d.rollup("k").crosstab("g", "b")
    p_values = {
        key: part.independence_test("g", "b").p_value
        for key, part in [(1, d.filter(k=1)), (2, d.filter(k=2)), (..., d)]
    }
    assert table.test().p_value == pytest.approx(p_values)
    assert pickle.loads(pickle.dumps(table)).test().p_value == pytest.approx(p_values)
    assert f"Overall (p = {p_values[...]:.3f})" in str(table)
    assert "F test: p" not in str(table)
    assert "'g' and 'b', within each group of 'k'" in str(table.test())

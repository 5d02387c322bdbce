"""A kernel gives the same as sums in an engine as it does on the rows, or else it is given the rows."""

import numpy as np
import polars as pl
import pytest
from scipy import special

from svypolars.engines.base import tracing
from svypolars.engines.choice import engine_for
from svypolars.engines.folds import Fold
from svypolars.engines.symbolic.arrays import at
from svypolars.engines.symbolic.rows import SummedRows
from svypolars.expressions.tree import ONE, TRUE, Expr, compare
from tests.samples import clustered

X, Z, W, K, GAP = (Expr("column", value=name) for name in ("x", "z", "w", "k", "gap"))
ROWS = clustered(strata=2).with_columns(gap=pl.when(pl.col("z") > 0).then("x").when(pl.col("z") > -1).then(np.nan))
TABLE = np.array([[1.0, 2.0], [3.0, 5.0], [7.0, 11.0]])


def filled(batch):
    values, rows = np.zeros_like(batch[ONE], shape=(2, batch.size)), np.flatnonzero(batch[X] > 0)
    values[1, rows] = batch.take(rows)[Z]
    values[0] += batch[W]
    return values @ values.T


def extremes(batch):
    np.minimum.at(least := np.full(4, np.inf), batch.codes(K), batch[X])
    return np.append(least, [batch[X].max(), batch.stack([X, Z]).max(axis=0).min()])


SUMS = {
    "cross-products": lambda b: (b.stack([ONE, X, Z]) * b[W]) @ b.stack([ONE, X, Z]).T,
    "indicators": lambda b: (levels := (b[K] == np.array([[1], [2]])) * b[W]) @ levels.T,
    "comparisons with NaN": lambda b: np.stack([b[GAP] > 0, b[GAP] <= 1, b[GAP] != b[GAP], b[X] < b[GAP]]).sum(axis=1),
    "a null is NaN": lambda b: np.stack([b[GAP], np.nan_to_num(b[GAP]), np.clip(b[GAP], 0, 1)]).sum(axis=1),
    "by code": lambda b: np.bincount(b.codes(K), at(TABLE, b.codes(K)) @ np.array([1, -2]) * b[W], 3),
    "a mask": lambda b: b[X][b[Z] > 0] @ b[W][b[Z] > 0],
    "no rows in a mask": lambda b: b[X][b[Z] > 99].sum(),
    "assignment": filled,
    "extremes": extremes,
    "a sum that needs another": lambda b: np.square(b[X] - b[X].sum() / max(b[ONE].sum(), 1)).sum(),
    "groups": lambda b: np.array([np.exp(b.take(rows)[X] / (code + 1)).sum() for code, rows in b.split(K)]),
    "values by group": lambda b: b[W] @ b.by_code(K, 2, lambda code, part: part.stack([X, Z][:code]).T * (code + 2)),
    "a triangle": lambda b: np.abs(np.linalg.qr(b.stack([ONE, X + 1e4, Z]).T, mode="r")),
}
NO_SUMS = {
    "a sort": lambda b: np.sort(b[X])[3],
    "a position": lambda b: np.sum(b[X] * (np.arange(b.size) >= 0)),
    "the size": lambda b: np.ones(b.size).sum(),
    "a branch on values": lambda b: np.float64(sum(value > 0 for value in b[X])),
    "the rows themselves": lambda b: b[X],
}


def folded(rows, kernel):
    with tracing() as queries:
        (result,) = rows.fold(Fold.of("try", (X, Z, W, K, GAP, X + 1e4), 5, lambda batch: [kernel(batch)]))
    return result, " ".join(text for _, text in queries)


@pytest.mark.parametrize("name", SUMS)
def test_any_engine_can_run_a_kernel_as_sums(on, name, monkeypatch):
    engine, where = engine_for(on(ROWS)), compare(W, ">", 6)
    expected, _ = folded(engine.rows(where), SUMS[name])
    monkeypatch.setattr(engine, "batches", None)
    np.testing.assert_allclose(folded(SummedRows(engine, where), SUMS[name])[0], expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", NO_SUMS)
def test_any_other_kernel_is_given_the_rows(name):
    engine = engine_for(ROWS)
    expected, _ = folded(engine.rows(TRUE), NO_SUMS[name])
    np.testing.assert_array_equal(folded(SummedRows(engine, TRUE), NO_SUMS[name])[0], expected)


def test_no_rows_give_no_state():
    assert (
        SummedRows(engine_for(ROWS), compare(W, "<", 0)).fold(Fold.of("try", (X,), 1, lambda b: [b[X].sum()])) is None
    )


def test_special_functions_keep_their_digits_on_a_server(server):
    x = np.array([0, 1e-18, -1e-9, 0.3, 0.6, 1 - 1e-9, 1, -1, 2.5, -8, 8, -30, 800, np.inf, -np.inf, np.nan])
    engine = engine_for(server.table(pl.DataFrame({"x": x, "k": np.arange(len(x))})))
    functions = [special.ndtr, special.ndtri, special.expit, special.logit, np.log1p, np.expm1, np.sign, np.trunc]
    functions += [lambda x: np.logaddexp(x, 1.5), lambda x: special.xlogy(x, 3), lambda x: special.rel_entr(x, 0.2)]
    functions += [lambda x: np.minimum(x, 1), lambda x: x**2.5, lambda x: np.abs(x) ** -1.5]

    def kernel(batch):
        return [np.bincount(batch.codes(K), function(batch[X]), len(x)) for function in functions]

    with tracing() as queries, np.errstate(all="ignore"):
        results, expected = engine.rows(TRUE).fold(Fold.of("try", (X, K), 1, kernel)), [f(x) for f in functions]
    assert [purpose for purpose, _ in queries] == ["try"] * len(queries)
    np.testing.assert_allclose(results, expected, rtol=1e-13)

"""Running totals in memory, against their definition."""

import numpy as np
import pytest

from svypolars.engines.polars.ranking import running_totals

LABELS = {
    "distinct": lambda rng, n: rng.normal(size=n),
    "tied": lambda rng, n: rng.integers(-3, 4, n) * 1.0,
    "apart in the last bits": lambda rng, n: rng.choice([-1, 1], n) * (1 + rng.integers(0, 64, n) * 2.0**-52),
    "extreme": lambda rng, n: rng.choice([-np.inf, -1e308, -5e-324, -0.0, 0.0, 5e-324, 1e308, np.inf], n),
    "integers past a double": lambda rng, n: 2**60 + rng.integers(0, 50, n),
}


@pytest.mark.parametrize("groups", [None, 4, 70_000])
@pytest.mark.parametrize("kind", LABELS)
def test_a_row_totals_those_before_it_and_half_its_ties(kind, groups):
    rng = np.random.default_rng(0)
    for size in (0, 1, 2, 255, 256, 700):
        labels, columns = LABELS[kind](rng, size), rng.normal(size=(2, size))
        codes = rng.choice(rng.integers(-1, groups, 6), size) if groups else None
        counted = (labels < labels[:, None]) + (labels == labels[:, None]) / 2
        counted = counted * (codes == codes[:, None]) if groups else counted
        given = labels.copy(), columns.copy()
        np.testing.assert_allclose([*running_totals([*columns], labels, codes)], columns @ counted.T, atol=1e-11)
        np.testing.assert_array_equal(labels, given[0])
        np.testing.assert_array_equal(columns, given[1])

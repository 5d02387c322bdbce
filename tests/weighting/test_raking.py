import polars as pl
import pytest

import svypolars as sv


def test_margins_that_the_empty_cells_cannot_meet_are_refused():
    """The two columns are the same, and their margins differ."""
    d = sv.design(pl.DataFrame({"a": [0, 0, 1, 1], "b": [0, 0, 1, 1]}))
    with pytest.raises(sv.SurveyError, match="did not converge"):
        d.rake({"a": {0: 30, 1: 70}, "b": {0: 60, 1: 40}}).count()

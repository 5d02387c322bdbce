"""Pure array algebra: reference distributions, intervals and test procedures."""

"""Slow, plain statements of the two laws, in NumPy alone, and random pipelines that hold the package to them.

1. The linearized variance is that of the derivative of the whole chain in each sampling unit's weight.
2. The replicate variance is what running the whole chain again on each replicate's weights gives.

The same pipelines hold it to Woodruff's intervals, Rubin's rules, the variance of two phases and the bias-reduced
one, for groups, their subtotals and their combinations.

Only the tests, `pipelines`, `calls` and `certainty` import the package.
"""

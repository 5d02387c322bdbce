"""Slow, plain statements of the two laws, in NumPy alone, and random pipelines that hold the package to them.

1. The linearized variance is that of the derivative of the whole chain in each sampling unit's weight.
2. The replicate variance is what running the whole chain again on each replicate's weights gives.

The same pipelines hold it to Woodruff's intervals, Rubin's rules, the variance of two phases and Bell and McCaffrey's.

Only the tests, `pipelines` and `calls` import the package.
"""

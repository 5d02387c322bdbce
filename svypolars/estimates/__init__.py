"""Means, totals, ratios, proportions and quantiles, and the tests built from them."""

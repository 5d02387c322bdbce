"""Imputations: a view of the table for each, the loop over those, and the pooling of its results."""

"""Regression models: their estimating functions, fits and tests."""

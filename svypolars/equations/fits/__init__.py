"""Fitted models, with their tests and predictions."""

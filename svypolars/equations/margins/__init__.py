"""Weighted means of a fit's predictions: margins and slopes."""

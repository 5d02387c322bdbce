"""Several cycles of a survey, or the waves of a panel, as one design."""

"""Weighted and semiparametric maximum likelihood under response-dependent sampling (Scott and Wild)."""

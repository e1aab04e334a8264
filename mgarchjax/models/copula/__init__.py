"""Univariate margins joined by a copula."""

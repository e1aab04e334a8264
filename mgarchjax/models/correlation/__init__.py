"""Univariate margins joined by a correlation matrix."""

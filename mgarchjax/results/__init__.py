"""Fits and rolling runs, with their tables, risk figures and portfolios."""

"""Multivariate GARCH estimation in JAX."""

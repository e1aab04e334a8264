"""Recursions of the whole covariance matrix."""

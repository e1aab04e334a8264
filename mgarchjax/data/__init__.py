"""Checking and reading returns, and the bundled data."""

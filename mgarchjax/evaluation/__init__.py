"""Losses, comparisons, risk and diagnostics, as functions of arrays."""

"""Reading returns from the files that vendors and spreadsheets write."""

from mgarchjax.data.reading.read import read_returns

__all__ = ["read_returns"]

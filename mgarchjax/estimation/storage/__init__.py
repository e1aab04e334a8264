"""The saved form of a fit, and the parts that rolling results and checkpoints share with it.

docs/storage.md describes the format. Whatever a release has written, every later one must read.
"""

from mgarchjax.estimation.storage.fits import decode_fit, save_fit

__all__ = ["decode_fit", "save_fit"]

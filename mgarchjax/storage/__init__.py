"""Files and checkpoints, as plain records.

docs/storage.md describes the format. Whatever a release has written, every later one must read.
"""

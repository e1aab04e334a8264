"""Immutable descriptions, and how they declare their parameters."""

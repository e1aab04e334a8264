"""The model contract, and the pure scans that run any model."""

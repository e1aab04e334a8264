"""Plans, stages, windows, the global search and inference, for any model."""

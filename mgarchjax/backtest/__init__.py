"""Rolling refits: windows, batches, executors and checkpoints."""

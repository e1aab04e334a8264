"""Run many fits in chunks: on the cores, on GPUs or on a cluster."""

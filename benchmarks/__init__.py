"""Speed, memory and Monte Carlo studies. Run one with `python -m benchmarks.NAME`."""

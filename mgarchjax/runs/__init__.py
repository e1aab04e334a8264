"""Run a fit or a backtest, on this machine or on a cluster."""

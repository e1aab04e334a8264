"""Models of one series, which also serve as margins."""

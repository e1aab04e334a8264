"""What is done with fits: select, compare, test, subsample, and derive properties."""

"""A portfolio's weights, its risk on each date, and tests of that risk, with labels."""

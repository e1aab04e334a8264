"""The estimators beyond plain maximum likelihood, and the choice among them."""
